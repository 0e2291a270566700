//! Converts a block into a batch, and sets its bad rows aside.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow_array::{Array, ArrayRef, RecordBatch};

use super::plan::FilePlan;
use super::survey::is_total_word;
use super::{TargetColumn, TextTable};
use crate::blocks::count_lines;
use crate::csv::may_hide_rows;
use crate::error::shown;
use crate::grid::{Cell, Grid};
use crate::values::{Kind, Reading, Style};
use crate::{Block, Error, Result};

pub struct Converted {
    pub batch: RecordBatch,
    /// Empty unless the options name a place for them.
    pub bad_rows: Vec<BadRow>,
}

pub struct BadRow {
    pub error: Error,
    pub record: String,
}

/// Rows, each with why it is bad.
type Faults = Vec<(usize, Error)>;

pub(super) fn with_rejects_hint(error: Error) -> Error {
    error.settled_by("rejects", "a file for bad rows, to load the others")
}

impl TextTable {
    /// `block` is one of those of the input at position `file`.
    pub fn convert(&self, file: usize, block: Block) -> Result<Converted> {
        let plan = &self.files[file];
        self.convert_block(plan, block)
            .map_err(|error| error.in_file(&plan.file.input.name))
    }

    fn convert_block(&self, plan: &FilePlan, block: Block) -> Result<Converted> {
        let is_last = block.is_last;
        let mut grid = plan.file.grid(block)?;
        leave_out_odd_rows(plan, &mut grid, is_last)?;
        let mut flawed = std::mem::take(&mut grid.flawed);
        let open_quote = flawed
            .iter()
            .position(|(place, error)| may_hide_rows(&grid.text[place.clone()], error));
        let open_quote = open_quote.and_then(|at| flawed.split_off(at).into_iter().next());
        flawed
            .iter_mut()
            .for_each(|(_, error)| *error = with_rejects_hint(error.clone()));
        let columns = loop {
            let faults = match self.columns(plan, &grid)? {
                Ok(columns) => break columns,
                Err(faults) => faults,
            };
            let rows: Vec<usize> = faults.keys().copied().collect();
            flawed.extend(
                faults
                    .into_iter()
                    .map(|(row, error)| (grid.rows[row].clone(), error)),
            );
            if !self.takes_bad_rows {
                break Vec::new();
            }
            grid.remove(&rows);
        };
        flawed.sort_by_key(|(place, _)| place.start);
        let (mut line, mut counted) = (grid.first_line, 0);
        let mut bad_rows = flawed.into_iter().map(|(place, error)| {
            line += count_lines(
                &grid.text.as_bytes()[std::mem::replace(&mut counted, place.start)..place.start],
            );
            BadRow {
                error: error.at_line(line),
                record: grid.text[place].trim_end_matches(['\r', '\n']).to_owned(),
            }
        });
        if !self.takes_bad_rows
            && let Some(first) = bad_rows.next()
        {
            return Err(first.error);
        }
        if let Some((place, error)) = open_quote {
            return Err(
                error.at_line(grid.first_line + count_lines(&grid.text.as_bytes()[..place.start]))
            );
        }
        let batch = RecordBatch::try_new(self.schema.clone(), columns)
            .map_err(|error| Error::malformed(error.to_string()))?;
        Ok(Converted {
            batch,
            bad_rows: bad_rows.collect(),
        })
    }

    fn columns(
        &self,
        plan: &FilePlan,
        grid: &Grid,
    ) -> Result<Result<Vec<ArrayRef>, BTreeMap<usize, Error>>> {
        let (nulls, mut columns, mut faults) = (
            vec![Cell::default(); grid.rows.len()],
            Vec::new(),
            BTreeMap::new(),
        );
        let cells_of = |field: usize| match plan.file.layout {
            Some(_) => &grid.columns[field],
            None => grid
                .names
                .iter()
                .position(|name| *name == plan.names[field])
                .map_or(&nulls, |own| &grid.columns[own]),
        };
        for (position, (field, source)) in
            self.schema.fields().iter().zip(&plan.sources).enumerate()
        {
            let absent = Reading {
                kind: Kind::Text,
                style: Style::Plain,
                order: None,
            };
            let (cells, reading) = source.map_or((&nulls, absent), |(field, reading)| {
                (cells_of(field), reading)
            });
            let array = match &self.target {
                Some(target) => self.stored(&target.columns[position], reading, grid, cells),
                None if source.is_none() => {
                    Ok(arrow_array::new_null_array(field.data_type(), nulls.len()))
                }
                None => Ok(reading
                    .array(grid, cells)
                    .map_err(|row| misfit(grid, cells, row).in_column(field.name()))?),
            };
            match array {
                Ok(array) => columns.push(array),
                Err(found) => found.into_iter().for_each(|(row, error)| {
                    _ = faults.entry(row).or_insert(error.in_column(field.name()))
                }),
            }
        }
        let is_used = |field: &usize| plan.sources.iter().flatten().any(|(used, _)| used == field);
        let least_width = plan
            .file
            .layout
            .as_ref()
            .map_or(usize::MAX, |layout| layout.least_width);
        for field in (least_width..grid.columns.len()).filter(|field| !is_used(field)) {
            let cells = &grid.columns[field];
            for row in (0..cells.len()).filter(|row| {
                grid.text_of(cells[*row])
                    .is_some_and(|text| !text.trim().is_empty())
            }) {
                if self.target.is_none() {
                    return Err(misfit(grid, cells, row));
                }
                faults.entry(row).or_insert_with(|| {
                    Error::malformed(format!(
                        "expected {least_width} fields, found {}",
                        field + 1
                    ))
                });
            }
        }
        Ok(if faults.is_empty() {
            Ok(columns)
        } else {
            Err(faults)
        })
    }

    fn stored(
        &self,
        column: &TargetColumn,
        reading: Reading,
        grid: &Grid,
        cells: &[Cell],
    ) -> Result<ArrayRef, Faults> {
        let (is_copy, is_strict) = self
            .target
            .as_ref()
            .map_or((true, true), |target| (target.is_copy, target.is_strict));
        let data_type = column.field.data_type();
        let is_quick = matches!(
            reading.kind,
            Kind::Integer | Kind::Decimal { .. } | Kind::Date | Kind::Json
        );
        let quick = is_quick.then(|| reading.array(grid, cells).ok()).flatten();
        let mut faults = Faults::new();
        if quick.is_none() && !is_strict && (reading.kind.is_moment() || !is_copy) {
            for (row, text) in cells
                .iter()
                .enumerate()
                .filter_map(|(row, cell)| Some((row, grid.text_of(*cell)?)))
            {
                if reading.lacks_order(text) {
                    let error = Error::malformed(format!(
                        "the date {} is ambiguous, or in another order than the others",
                        shown(text)
                    ));
                    faults.push((row, error.settled_by("date_order", "dmy, mdy or ymd")));
                } else if let Some(loss) = reading.loss(text).filter(|_| !is_copy) {
                    let error = Error::malformed(format!(
                        "{} would lose {loss} in this column",
                        shown(text)
                    ));
                    faults.push((
                        row,
                        error.with_remedy("change the column's type, or use COPY, which rounds"),
                    ));
                }
            }
        }
        let is_text = is_strict
            || (data_type.is_string() || *data_type == arrow_schema::DataType::BinaryView);
        let values = quick.unwrap_or_else(|| reading.respelled(grid, cells, data_type, is_text));
        let cast = |rows: Range<usize>| (column.cast)(&values.slice(rows.start, rows.len()));
        let mut suspects = match cast(0..values.len()) {
            Ok(array) if faults.is_empty() => return Ok(array),
            Ok(_) => return Err(faults),
            Err(error) => vec![(0..values.len(), error)],
        };
        // Halving finds the few bad values with few casts.
        while let Some((rows, error)) = suspects.pop() {
            let middle = rows.start + rows.len() / 2;
            if rows.len() > 1 {
                suspects.extend(
                    [middle..rows.end, rows.start..middle]
                        .into_iter()
                        .filter_map(|half| Some((half.clone(), cast(half).err()?))),
                );
                continue;
            }
            let is_first_line = grid.first_line == 1
                && grid
                    .rows
                    .get(rows.start)
                    .is_some_and(|place| place.start == 0);
            faults.extend((rows.len() == 1).then(|| {
                (
                    rows.start,
                    if is_first_line {
                        error.settled_by("header", "true if this is the header of a CSV file")
                    } else {
                        error
                    },
                )
            }));
            if !self.takes_bad_rows {
                break;
            }
        }
        match faults.is_empty() {
            true => Ok(values),
            false => Err(faults),
        }
    }
}

fn misfit(grid: &Grid, cells: &[Cell], row: usize) -> Error {
    let text = grid.text_of(cells[row]).unwrap_or_default();
    Error::malformed(format!(
        "{} is unlike the values that were found in this column before",
        shown(text)
    ))
    .at_line(grid.line_of(row))
}

fn leave_out_odd_rows(plan: &FilePlan, grid: &mut Grid, is_last: bool) -> Result<()> {
    let first_value = |row: usize| {
        grid.columns
            .iter()
            .filter_map(|cells| grid.text_of(cells[row]))
            .find(|text| !text.trim().is_empty())
    };
    if let Some(row) = grid
        .rows
        .len()
        .checked_sub(1)
        .filter(|_| is_last && plan.may_have_totals)
        && first_value(row).is_some_and(is_total_word)
    {
        return Err(Error::malformed("the last row could be one of totals")
            .at_line(grid.line_of(row))
            .settled_by("odd_rows", "skip or keep"));
    }
    let mut odd = if plan.drops_headers {
        grid.headers.clone()
    } else {
        Vec::new()
    };
    let row_at = |offset: &u64| {
        grid.rows
            .binary_search_by_key(offset, |place| grid.offset + place.start as u64)
            .ok()
    };
    odd.extend(plan.skipped.iter().filter_map(row_at));
    odd.sort_unstable();
    grid.remove(&odd);
    Ok(())
}
