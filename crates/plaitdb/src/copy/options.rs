//! The options of COPY.

use std::path::Path;

use datafusion::sql::sqlparser::ast::{CopyLegacyCsvOption, CopyLegacyOption, CopyOption};

use crate::sql::unsupported;
use crate::{Result, SqlState};

#[derive(Clone, Debug)]
pub(crate) enum FileFormat {
    Csv(CsvOptions),
    Parquet,
}

#[derive(Clone, Debug)]
pub struct CsvOptions {
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    /// Unquoted, this stands for NULL.
    pub null: String,
    /// `None`: write a header, and read the first line as one if it names the columns.
    pub header: Option<bool>,
}

impl FileFormat {
    /// The format is the one that the options name, or else the one that the file's name shows.
    pub(crate) fn choose(
        path: &str,
        mut options: Vec<CopyOption>,
        legacy: Vec<CopyLegacyOption>,
    ) -> Result<Self> {
        for option in legacy {
            options.extend(modernize(option)?);
        }
        let named = options.iter().find_map(|option| match option {
            CopyOption::Format(name) => Some(name.value.to_lowercase()),
            _ => None,
        });
        options.retain(|option| !matches!(option, CopyOption::Format(_)));
        let extension = Path::new(path)
            .extension()
            .map(|extension| extension.to_string_lossy().to_lowercase());
        match (named.as_deref(), extension.as_deref()) {
            // With an explicit format the defaults are PostgreSQL's, which has no header.
            (Some("csv"), _) => CsvOptions::new(b',', Some(false), options).map(Self::Csv),
            (None, Some("csv")) => CsvOptions::new(b',', None, options).map(Self::Csv),
            (None, Some("tsv")) => CsvOptions::new(b'\t', None, options).map(Self::Csv),
            (Some("parquet"), _) | (None, Some("parquet")) => match options.first() {
                Some(option) => Err(unsupported(format_args!("{option} for Parquet"))),
                None => Ok(Self::Parquet),
            },
            (Some(other), _) => Err(unsupported(format_args!("COPY format \"{other}\""))),
            (None, _) => Err(SqlState::INVALID_PARAMETER_VALUE
                .error(format!(
                    "the name \"{path}\" does not show the file's format"
                ))
                .with_detail("add (FORMAT csv) or (FORMAT parquet)")),
        }
    }
}

fn modernize(option: CopyLegacyOption) -> Result<Vec<CopyOption>> {
    let format = |name: &str| CopyOption::Format(name.into());
    Ok(match option {
        CopyLegacyOption::Delimiter(delimiter) => vec![CopyOption::Delimiter(delimiter)],
        CopyLegacyOption::Null(text) => vec![CopyOption::Null(text)],
        CopyLegacyOption::Header => vec![CopyOption::Header(true)],
        CopyLegacyOption::Parquet => vec![format("parquet")],
        CopyLegacyOption::Csv(options) => {
            let modern = options.into_iter().map(|option| match option {
                CopyLegacyCsvOption::Header => Ok(CopyOption::Header(true)),
                CopyLegacyCsvOption::Quote(quote) => Ok(CopyOption::Quote(quote)),
                CopyLegacyCsvOption::Escape(escape) => Ok(CopyOption::Escape(escape)),
                other => Err(unsupported(format_args!("COPY option {other}"))),
            });
            modern.chain([Ok(format("csv"))]).collect::<Result<_>>()?
        }
        other => return Err(unsupported(format_args!("COPY option {other}"))),
    })
}

impl CsvOptions {
    fn new(delimiter: u8, header: Option<bool>, options: Vec<CopyOption>) -> Result<Self> {
        let invalid = |message: &str| SqlState::INVALID_PARAMETER_VALUE.error(message);
        let byte = |character: char| match character {
            '\0' | '\n' | '\r' | '\u{80}'.. => Err(invalid(
                "a delimiter, quote or escape must be one ASCII character that ends no line",
            )),
            _ => Ok(character as u8),
        };
        let mut csv = Self {
            delimiter,
            quote: b'"',
            escape: b'"',
            null: String::new(),
            header,
        };
        let mut escape = None;
        for option in options {
            match option {
                CopyOption::Delimiter(character) => csv.delimiter = byte(character)?,
                CopyOption::Quote(character) => csv.quote = byte(character)?,
                CopyOption::Escape(character) => escape = Some(byte(character)?),
                CopyOption::Null(text) => csv.null = text,
                CopyOption::Header(present) => csv.header = Some(present),
                CopyOption::Encoding(name)
                    if name.replace('-', "").eq_ignore_ascii_case("utf8") => {}
                other => return Err(unsupported(format_args!("COPY option {other}"))),
            }
        }
        csv.escape = escape.unwrap_or(csv.quote);
        if csv.delimiter == csv.quote || csv.needs_quotes(&csv.null) {
            return Err(invalid(
                "the delimiter, the quote and the text for NULL must differ",
            ));
        }
        Ok(csv)
    }

    pub(super) fn needs_quotes(&self, text: &str) -> bool {
        text.bytes()
            .any(|byte| [self.delimiter, self.quote, b'\n', b'\r'].contains(&byte))
    }
}
