//! The records of a block, cut into cells.

use std::ops::Range;

use crate::Error;
use crate::blocks::count_lines;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Form {
    #[default]
    Null,
    Bare,
    Quoted,
    /// Text, whatever it looks like.
    JsonString,
    /// An object or an array.
    JsonNested,
}

/// Where a field's text is. What had to be unescaped lies after the block's own text.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cell {
    pub(crate) start: u32,
    pub(crate) end: u32,
    pub(crate) form: Form,
}

impl Cell {
    pub(crate) fn new(range: Range<usize>, form: Form) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            form,
        }
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub(crate) fn is_quoted(self) -> bool {
        self.form == Form::Quoted
    }

    pub(crate) fn is_empty(self) -> bool {
        self.start == self.end
    }
}

#[derive(Debug, Default)]
pub(crate) struct Grid {
    pub text: String,
    pub first_line: u64,
    pub offset: u64,
    pub columns: Vec<Vec<Cell>>,
    /// Of the columns, if each block has its own.
    pub names: Vec<String>,
    /// Where each row is in the text.
    pub rows: Vec<Range<usize>>,
    /// The records that are no rows of the table.
    pub flawed: Vec<(Range<usize>, Error)>,
    /// Rows of nothing but separators, which have been left out.
    pub empty_rows: u64,
    /// The rows that repeat the header.
    pub headers: Vec<usize>,
}

impl Grid {
    #[inline]
    pub(crate) fn text_of(&self, cell: Cell) -> Option<&str> {
        (cell.form != Form::Null).then(|| &self.text[cell.range()])
    }

    pub(crate) fn line_at(&self, at: usize) -> u64 {
        self.first_line + count_lines(&self.text.as_bytes()[..at])
    }

    pub(crate) fn line_of(&self, row: usize) -> u64 {
        self.line_at(self.rows[row].start)
    }

    /// `rows` must be sorted.
    pub(crate) fn remove(&mut self, rows: &[usize]) {
        fn without<T>(items: &mut Vec<T>, rows: &[usize]) {
            let (mut removed, mut positions) = (rows.iter().peekable(), 0..);
            items.retain(|_| {
                positions
                    .next()
                    .is_some_and(|row| removed.next_if(|next| **next == row).is_none())
            });
        }
        if !rows.is_empty() {
            self.columns
                .iter_mut()
                .for_each(|cells| without(cells, rows));
            without(&mut self.rows, rows);
        }
    }
}
