//! A JSON array with one object a line.

use plaitdb::Result;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::internal::JsonFormatter;

#[derive(Default)]
pub(crate) struct JsonPrinter {
    has_rows: bool,
}

impl JsonPrinter {
    pub(super) fn text_for(&mut self, batch: Option<&RecordBatch>) -> Result<String> {
        let Some(batch) = batch else {
            return Ok(if self.has_rows { "]\n" } else { "[]\n" }.to_owned());
        };
        let (rows, mut out) = (JsonFormatter::of_rows(batch)?, String::new());
        for row in 0..batch.num_rows() {
            out.push_str(if self.has_rows { ",\n " } else { "[" });
            self.has_rows = true;
            rows.write(row, &mut out)?;
        }
        Ok(out)
    }
}
