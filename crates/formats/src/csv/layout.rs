//! Where a file's rows are, and how a block of them becomes a grid.

use super::{Records, Syntax};
use crate::grid::{Cell, Form, Grid};
use crate::{Block, Error, Result};

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub syntax: Syntax,
    pub null: String,
    /// Where the rows start: the offset in the text, and the line.
    pub start: (u64, u64),
    pub title_lines: u64,
    /// The header's fields as they are written.
    pub header: Option<Vec<String>>,
    /// One for each field of a row.
    pub names: Vec<String>,
    /// The fields from here on may be only the effect of separators at the ends of lines.
    pub least_width: usize,
    pub keeps_empty_rows: bool,
    /// Whether it is all that PostgreSQL would read, and nothing else.
    pub is_strict: bool,
    pub is_fenced: bool,
}

impl Layout {
    pub(crate) fn grid(&self, block: Block) -> Result<Grid> {
        let (first_line, offset, width) = (block.first_line, block.offset, self.names.len());
        let mut text = block.into_text()?;
        let mut grid = Grid {
            first_line,
            offset,
            columns: vec![Vec::new(); width],
            ..Grid::default()
        };
        let (mut records, mut cells) = (Records::new(&text, self.syntax), Vec::new());
        loop {
            let start = records.offset();
            let read = records.read(&mut cells);
            let place = start..records.offset();
            let flaw = match read {
                Ok(false) => break,
                Err(error) => Some(error.in_column(&self.name_of(cells.len() - 1))),
                Ok(true) if cells.len() == 1 && self.is_filler(cells[0], &records) => continue,
                Ok(true) if !self.keeps_empty_rows && cells.iter().all(|cell| cell.is_empty()) => {
                    grid.empty_rows += 1;
                    continue;
                }
                Ok(true) if !(self.least_width..=width).contains(&cells.len()) => {
                    Some(self.wrong_width(cells.len()))
                }
                Ok(true) => None,
            };
            if let Some(error) = flaw {
                grid.flawed.push((place, error));
                continue;
            }
            if grid.rows.len() == 16 {
                let expected = text.len() / (start / 17).max(width);
                grid.columns
                    .iter_mut()
                    .for_each(|column| column.reserve(expected));
            }
            if self.repeats_header(&cells, &records) {
                grid.headers.push(grid.rows.len());
            }
            cells.resize(width, Cell::default());
            for (column, mut cell) in grid.columns.iter_mut().zip(cells.iter().copied()) {
                let may_be_null = cell.range().len() == self.null.len() && cell.form == Form::Bare;
                if may_be_null && records.text_of(cell) == self.null {
                    cell.form = Form::Null;
                }
                column.push(cell);
            }
            grid.rows.push(place);
        }
        let unescaped = records.into_unescaped();
        text.push_str(&unescaped);
        Ok(Grid { text, ..grid })
    }

    /// In a table of one column, a blank line is a NULL.
    fn is_filler(&self, only: Cell, records: &Records) -> bool {
        let text = records.text_of(only).trim_matches([' ', '\t', '\u{1a}']);
        let is_blank = text.is_empty() && self.names.len() > 1 && !self.is_strict;
        !only.is_quoted() && (is_blank || (self.is_fenced && text == "```"))
    }

    fn repeats_header(&self, cells: &[Cell], records: &Records) -> bool {
        self.header.as_ref().is_some_and(|header| {
            let is_same = |(cell, name): (&Cell, &String)| {
                cell.range().len() == name.len() && records.text_of(*cell) == name
            };
            header.len() > 1 && cells.iter().zip(header).all(is_same)
        })
    }

    fn name_of(&self, field: usize) -> String {
        self.names
            .get(field)
            .cloned()
            .unwrap_or_else(|| (field + 1).to_string())
    }

    fn wrong_width(&self, found: usize) -> Error {
        let expected = found.clamp(self.least_width, self.names.len());
        let error = Error::malformed(format!("expected {expected} fields, found {found}"));
        error.in_column(&self.name_of(found.min(expected)))
    }
}
