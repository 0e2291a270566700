//! CSV as PostgreSQL writes it.

use plaitdb_formats::Syntax;

#[derive(Clone, Debug)]
pub struct CsvOptions {
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    /// Unquoted, this stands for NULL.
    pub null: String,
    pub header: Option<bool>,
}

impl CsvOptions {
    pub fn syntax(&self) -> Syntax {
        Syntax {
            delimiter: self.delimiter,
            quote: self.quote,
            escape: self.escape,
            quotes_anywhere: true,
        }
    }

    pub(super) fn needs_quotes(&self, text: &str) -> bool {
        text.bytes()
            .any(|byte| [self.delimiter, self.quote, b'\n', b'\r'].contains(&byte))
    }
}

pub fn append_csv_field(
    line: &mut String,
    index: usize,
    value: Option<&str>,
    options: &CsvOptions,
) {
    line.extend((index > 0).then_some(char::from(options.delimiter)));
    match value {
        None => line.push_str(&options.null),
        // PostgreSQL reads `\.` as the end of the data, and a leading mark would be skipped.
        Some(text)
            if text != options.null
                && text != "\\."
                && !text.starts_with('\u{feff}')
                && !options.needs_quotes(text) =>
        {
            line.push_str(text);
        }
        Some(text) => append_quoted(line, text, options),
    }
}

pub(super) fn append_quoted(line: &mut String, text: &str, options: &CsvOptions) {
    let (quote, escape) = (char::from(options.quote), char::from(options.escape));
    line.push(quote);
    for character in text.chars() {
        line.extend((character == quote || character == escape).then_some(escape));
        line.push(character);
    }
    line.push(quote);
}
