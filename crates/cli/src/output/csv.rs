//! CSV as `psql --csv` prints it: a header, and NULL as an empty field.

use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::{Result, TextFormatter};

pub(crate) struct CsvPrinter {
    /// Until the header is printed.
    schema: Option<SchemaRef>,
}

impl CsvPrinter {
    pub(super) fn new(schema: SchemaRef) -> Self {
        Self {
            schema: Some(schema),
        }
    }

    pub(super) fn text_for(&mut self, batch: Option<&RecordBatch>) -> Result<String> {
        let mut out = String::new();
        if let Some(schema) = self.schema.take() {
            for (index, field) in schema.fields().iter().enumerate() {
                append_field(&mut out, index, field.name());
            }
            out.push('\n');
        }
        let Some(batch) = batch else {
            return Ok(out);
        };
        let formatters = TextFormatter::for_columns(batch.columns())?;
        let mut value = String::new();
        for row in 0..batch.num_rows() {
            for (index, formatter) in formatters.iter().enumerate() {
                value.clear();
                formatter.write(row, &mut value)?;
                append_field(&mut out, index, &value);
            }
            out.push('\n');
        }
        Ok(out)
    }
}

pub(crate) fn append_field(out: &mut String, index: usize, text: &str) {
    out.push_str(if index > 0 { "," } else { "" });
    if text.contains([',', '"', '\n', '\r']) || text == "\\." {
        out.extend(["\"", &text.replace('"', "\"\""), "\""]);
    } else {
        out.push_str(text);
    }
}
