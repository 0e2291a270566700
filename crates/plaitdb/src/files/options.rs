//! The options of COPY TO.

use plaitdb_formats::{Compression, Format, parse_sign, parse_switch};

use super::find::format_by_name;
use super::{CsvOptions, file_error};
use crate::sql::unsupported;
use crate::{Result, SqlState};

#[derive(Clone, Debug)]
pub(crate) struct ExportOptions {
    pub(super) format: Format,
    pub(super) compression: Option<Compression>,
    pub(super) csv: CsvOptions,
    /// Whether text that a spreadsheet would take for a formula is marked as text.
    pub(super) is_for_spreadsheets: bool,
}

impl ExportOptions {
    /// The format is the one that the options name, or else the one that the file's name shows.
    pub(crate) fn new(
        name: &str,
        options: &[(String, String)],
        is_partitioned: bool,
    ) -> Result<Self> {
        let invalid = |message: String| SqlState::INVALID_PARAMETER_VALUE.error(message);
        let value_of = |option: &str| {
            options
                .iter()
                .find(|(name, _)| name == option)
                .map(|(_, value)| value.as_str())
        };
        let stated = value_of("format")
            .map(|name| {
                Format::named(name)
                    .ok_or_else(|| unsupported(format_args!("COPY format \"{name}\"")))
            })
            .transpose()?;
        let unnamed = || {
            invalid(format!(
                "the name \"{name}\" does not show the file's format"
            ))
            .with_detail("add (FORMAT csv), (FORMAT json) or (FORMAT parquet)")
        };
        let format = stated.or(format_by_name(name)).ok_or_else(unnamed)?;
        let mut export = Self {
            format,
            compression: Compression::of_name(name).0.filter(|_| !is_partitioned),
            csv: CsvOptions {
                delimiter: if format == Format::Tsv { b'\t' } else { b',' },
                quote: b'"',
                escape: b'"',
                null: String::new(),
                // With a stated format the defaults are PostgreSQL's, which has no partitions.
                header: Some(stated.is_none() || is_partitioned),
            },
            is_for_spreadsheets: false,
        };
        let is_csv = matches!(format, Format::Csv | Format::Tsv);
        for (option, value) in options {
            let (sign, switch) = (
                || parse_sign(value).map_err(file_error),
                || parse_switch(option, value).map_err(file_error),
            );
            match option.as_str() {
                "format" => {}
                "compression" if format != Format::Parquet => {
                    let extension = [
                        ("gzip", "gz"),
                        ("zstd", "zst"),
                        ("bzip2", "bz2"),
                        ("xz", "xz"),
                        ("none", ""),
                    ]
                    .into_iter()
                    .find(|(name, _)| value.eq_ignore_ascii_case(name));
                    let (_, extension) = extension.ok_or_else(|| {
                        invalid(format!(
                            "the compression is gzip, zstd, bzip2, xz or none, not \"{value}\""
                        ))
                    })?;
                    export.compression = Compression::of_name(&format!(".{extension}")).0;
                }
                "delimiter" if is_csv => export.csv.delimiter = sign()?,
                "quote" if is_csv => export.csv.quote = sign()?,
                "escape" if is_csv => export.csv.escape = sign()?,
                "null" if is_csv => export.csv.null.clone_from(value),
                "header" if is_csv => export.csv.header = Some(switch()?),
                "spreadsheet" if is_csv => export.is_for_spreadsheets = switch()?,
                "encoding" if value.replace('-', "").eq_ignore_ascii_case("utf8") => {}
                other => {
                    return Err(unsupported(format_args!(
                        "COPY TO option {} for this format",
                        other.to_uppercase()
                    )));
                }
            }
        }
        if value_of("escape").is_none() {
            export.csv.escape = export.csv.quote;
        }
        match format {
            _ if export.csv.delimiter == export.csv.quote
                || export.csv.needs_quotes(&export.csv.null) =>
            {
                Err(invalid(
                    "the delimiter, the quote and the text for NULL must differ".to_owned(),
                ))
            }
            Format::Parquet if export.compression.is_some() => {
                Err(invalid("a Parquet file has its own compression".to_owned()))
            }
            Format::Csv | Format::Tsv | Format::Json | Format::Parquet => Ok(export),
            _ => Err(unsupported("COPY TO in this format")
                .with_detail("the formats are csv, tsv, json and parquet")),
        }
    }

    /// Of a partition's file.
    pub(super) fn file_name(&self) -> String {
        let extension = match self.format {
            Format::Parquet => "parquet",
            Format::Json => "jsonl",
            Format::Tsv => "tsv",
            _ => "csv",
        };
        let compression = self
            .compression
            .map_or("", |compression| match compression {
                Compression::Gzip => ".gz",
                Compression::Zstd => ".zst",
                Compression::Bzip2 => ".bz2",
                Compression::Xz => ".xz",
            });
        format!("data.{extension}{compression}")
    }
}
