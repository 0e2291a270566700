//! Aligned columns, as `psql` prints them. Widths come from the first rows, so that the rest can
//! stream; a wider value later widens its column from there on.

use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::Schema;
use plaitdb::{Result, TextFormatter};
use unicode_width::UnicodeWidthStr;

use crate::report::printable;

const ROWS_BEFORE_PRINTING: usize = 1000;

/// One huge value must not pad every row to its length.
const MAX_PADDED_WIDTH: usize = 1000;

/// The lines of one value.
type Cell = Vec<String>;

pub(crate) struct TablePrinter {
    /// Until it is printed.
    header: Option<Vec<Cell>>,
    right_aligned: Vec<bool>,
    widths: Vec<usize>,
    waiting: Vec<Vec<Cell>>,
}

impl TablePrinter {
    pub(super) fn new(schema: &Schema) -> Self {
        let header: Vec<Cell> = schema
            .fields()
            .iter()
            .map(|field| cell(field.name()))
            .collect();
        Self {
            right_aligned: schema
                .fields()
                .iter()
                .map(|field| field.data_type().is_numeric())
                .collect(),
            widths: header.iter().map(width_of).collect(),
            header: Some(header),
            waiting: Vec::new(),
        }
    }

    pub(super) fn text_for(&mut self, batch: Option<&RecordBatch>) -> Result<String> {
        let mut out = String::new();
        if let Some(batch) = batch {
            self.add(batch)?;
            if self.header.is_some() && self.waiting.len() < ROWS_BEFORE_PRINTING {
                return Ok(out);
            }
        }
        if let Some(header) = self.header.take() {
            self.write_row(&header, &mut out);
            let rules: Vec<String> = self
                .widths
                .iter()
                .map(|width| "-".repeat(width + 2))
                .collect();
            out.extend([&rules.join("+"), "\n"]);
        }
        for row in std::mem::take(&mut self.waiting) {
            self.write_row(&row, &mut out);
        }
        Ok(out)
    }

    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let formatters = TextFormatter::for_columns(batch.columns())?;
        for row in 0..batch.num_rows() {
            let mut cells = Vec::new();
            for (formatter, width) in formatters.iter().zip(&mut self.widths) {
                let value = cell(&formatter.text(row)?.unwrap_or_default());
                *width = width_of(&value).max(*width);
                cells.push(value);
            }
            self.waiting.push(cells);
        }
        Ok(())
    }

    /// A `+` after a line says that its value goes on below.
    fn write_row(&self, cells: &[Cell], out: &mut String) {
        for line in 0..cells.iter().map(Vec::len).max().unwrap_or(0) {
            for (index, cell) in cells.iter().enumerate() {
                let text = cell.get(line).map_or("", String::as_str);
                let padding = " ".repeat(self.widths[index].saturating_sub(text.width()));
                let continues = line + 1 < cell.len();
                out.push_str(if index > 0 { "| " } else { " " });
                match (
                    self.right_aligned[index],
                    continues || index + 1 < cells.len(),
                ) {
                    (true, _) => out.extend([&padding, text]),
                    (false, true) => out.extend([text, &padding]),
                    (false, false) => out.push_str(text),
                }
                out.extend(
                    (continues || index + 1 < cells.len()).then_some(if continues {
                        '+'
                    } else {
                        ' '
                    }),
                );
            }
            out.push('\n');
        }
    }
}

fn cell(text: &str) -> Cell {
    text.split('\n').map(printable).collect()
}

fn width_of(cell: &Cell) -> usize {
    cell.iter()
        .map(|line| line.width())
        .max()
        .unwrap_or(0)
        .min(MAX_PADDED_WIDTH)
}
