//! Joins one batch to a table, a bounded number of pairs at a time.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BooleanArray, DynComparator, RecordBatch, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_plan::joins::utils::ColumnIndex;

use super::JoinSpec;
use super::index::NO_ROW;
use super::table::JoinTable;
use crate::runtime::batch_of;
use crate::words::test_each;

/// The rows that one side gives to some output rows.
enum Rows<'a> {
    All(&'a RecordBatch),
    At(&'a RecordBatch, UInt32Array),
    Missing,
}

struct Output<'a> {
    len: usize,
    build: Rows<'a>,
    probe: Rows<'a>,
    marks: Option<BooleanBuffer>,
}

impl Output<'_> {
    fn assemble(&self, columns: &[ColumnIndex], schema: &SchemaRef) -> Result<RecordBatch> {
        let column = |(source, field): (&ColumnIndex, &FieldRef)| {
            let rows = match (source.side, &self.marks) {
                (JoinSide::Left, _) => &self.build,
                (JoinSide::Right, _) => &self.probe,
                (JoinSide::None, Some(marks)) => {
                    return Ok(Arc::new(BooleanArray::from(marks.clone())) as ArrayRef);
                }
                (JoinSide::None, None) => &Rows::Missing,
            };
            Ok(match rows {
                Rows::All(batch) => batch.column(source.index).clone(),
                Rows::At(batch, positions) => take(batch.column(source.index), positions, None)?,
                Rows::Missing => new_null_array(field.data_type(), self.len),
            })
        };
        let columns = columns.iter().zip(schema.fields()).map(column);
        batch_of(schema, columns.collect::<Result<_>>()?, self.len)
    }
}

/// Rows of the two sides that match, or may.
#[derive(Default)]
struct Pairs {
    build: Vec<u32>,
    /// Never decreasing.
    probe: Vec<u32>,
}

impl Pairs {
    fn retain(&mut self, keep: impl Fn(usize, u32, u32) -> bool) {
        let mut kept = 0;
        for index in 0..self.build.len() {
            let (build, probe) = (self.build[index], self.probe[index]);
            (self.build[kept], self.probe[kept]) = (build, probe);
            kept += usize::from(keep(index, build, probe));
        }
        self.build.truncate(kept);
        self.probe.truncate(kept);
    }
}

pub(super) struct Probe {
    batch: RecordBatch,
    /// For each row, the next build row to try.
    heads: Vec<u32>,
    comparators: Vec<DynComparator>,
    /// The first row that may have more matches.
    row: usize,
    /// Empty unless the kind of join asks.
    pub(super) matched: Vec<bool>,
    /// Whether the rows that depend on having a match are still to come.
    decides: bool,
}

impl Probe {
    /// `matched` tells what earlier pieces of the build side have matched. With `is_last`, there
    /// will be no more pieces.
    pub(super) fn new(
        spec: &JoinSpec,
        table: &JoinTable,
        batch: RecordBatch,
        mut matched: Vec<bool>,
        is_last: bool,
    ) -> Result<Self> {
        if spec.tracks_probe_rows() {
            matched.resize(batch.num_rows(), false);
        }
        Ok(Self {
            heads: table.look_up(spec, &batch)?,
            comparators: table.comparators(spec, &batch)?,
            batch,
            row: 0,
            matched,
            decides: is_last && spec.tracks_probe_rows(),
        })
    }

    pub(super) fn is_done(&self) -> bool {
        self.row == self.heads.len() && !self.decides
    }

    /// Does some of the work, which may give no rows.
    pub(super) fn step(
        &mut self,
        spec: &JoinSpec,
        table: &JoinTable,
        most_pairs: usize,
    ) -> Result<Option<RecordBatch>> {
        if self.row == self.heads.len() {
            self.decides = false;
            return self.decided_rows(spec);
        }
        let heads_match = self.comparators.is_empty() && spec.filter.is_none();
        let is_unique = table.index.next.is_empty();
        if heads_match && !spec.gives_pairs() {
            self.note_matches(spec, table);
            return Ok(None);
        }
        // An outer join with at most one match leaves the probe's columns as they are.
        let is_whole = self.decides && !self.matched.contains(&true) && table.rows.num_rows() > 0;
        if heads_match && is_unique && spec.kind == JoinType::Right && is_whole {
            return self.extended_rows(spec, table).map(Some);
        }
        let mut pairs = match is_unique {
            true => self.only_pairs(),
            false => self.next_pairs(spec, table, most_pairs),
        };
        for compare in &self.comparators {
            pairs.retain(|_, build, probe| compare(build as usize, probe as usize).is_eq());
        }
        if let Some(filter) = spec.filter.as_ref().filter(|_| !pairs.build.is_empty()) {
            let copy = Pairs {
                build: pairs.build.clone(),
                probe: pairs.probe.clone(),
            };
            let inputs = self
                .paired(table, copy)
                .assemble(filter.column_indices(), filter.schema())?;
            let passed = filter
                .expression()
                .evaluate(&inputs)?
                .into_array(inputs.num_rows())?;
            let passed = as_boolean_array(&passed)?;
            let passed = passed.nulls().map_or_else(
                || passed.values().clone(),
                |known| passed.values() & known.inner(),
            );
            pairs.retain(|index, _, _| passed.value(index));
        }
        if spec.tracks_build_rows() {
            pairs.build.iter().for_each(|row| table.set_matched(*row));
        }
        if spec.tracks_probe_rows() {
            pairs
                .probe
                .iter()
                .for_each(|row| self.matched[*row as usize] = true);
        }
        (spec.gives_pairs() && !pairs.build.is_empty())
            .then(|| {
                self.paired(table, pairs)
                    .assemble(&spec.columns, &spec.schema)
            })
            .transpose()
    }

    fn paired<'a>(&'a self, table: &'a JoinTable, pairs: Pairs) -> Output<'a> {
        let is_each_once = table.index.next.is_empty() && pairs.probe.len() == self.heads.len();
        Output {
            len: pairs.build.len(),
            build: Rows::At(&table.rows, pairs.build.into()),
            probe: match is_each_once {
                true => Rows::All(&self.batch),
                false => Rows::At(&self.batch, pairs.probe.into()),
            },
            marks: None,
        }
    }

    fn only_pairs(&mut self) -> Pairs {
        self.row = self.heads.len();
        let mut pairs = Pairs {
            build: self.heads.clone(),
            probe: (0..self.row as u32).collect(),
        };
        if self.heads.contains(&NO_ROW) {
            pairs.retain(|_, build, _| build != NO_ROW);
        }
        pairs
    }

    fn next_pairs(&mut self, spec: &JoinSpec, table: &JoinTable, most: usize) -> Pairs {
        let next = table.index.next.as_slice();
        let (mut build, mut probe) = (Vec::with_capacity(most), Vec::with_capacity(most));
        // Where one match settles a row, the rest need no trying.
        let settles_probe = !spec.gives_pairs() && spec.tracks_probe_rows();
        let settles_build = !spec.gives_pairs() && spec.tracks_build_rows();
        let mut visits = 0;
        while self.row < self.heads.len() && visits < most {
            let is_settled = settles_probe && self.matched[self.row];
            let mut head = if is_settled {
                NO_ROW
            } else {
                self.heads[self.row]
            };
            while head != NO_ROW && visits < most {
                if !(settles_build && table.is_matched(head)) {
                    build.push(head);
                    probe.push(self.row as u32);
                }
                visits += 1;
                head = next[head as usize];
            }
            self.heads[self.row] = head;
            self.row += usize::from(head == NO_ROW);
        }
        Pairs { build, probe }
    }

    /// For a join that only asks whether there is a match, where each head is one.
    fn note_matches(&mut self, spec: &JoinSpec, table: &JoinTable) {
        self.row = self.heads.len();
        for (matched, head) in self.matched.iter_mut().zip(&self.heads) {
            *matched |= *head != NO_ROW;
        }
        for &head in self.heads.iter().filter(|_| spec.tracks_build_rows()) {
            // Whoever has marked a chain's head marks the rest of it.
            if head != NO_ROW && !table.is_matched(head) {
                let mut row = head;
                while row != NO_ROW {
                    table.set_matched(row);
                    row = table
                        .index
                        .next
                        .get(row as usize)
                        .copied()
                        .unwrap_or(NO_ROW);
                }
            }
        }
    }

    fn extended_rows(&mut self, spec: &JoinSpec, table: &JoinTable) -> Result<RecordBatch> {
        (self.row, self.decides) = (self.heads.len(), false);
        let found = NullBuffer::new(test_each(&self.heads, |head| head != NO_ROW));
        let rows = self
            .heads
            .iter()
            .map(|head| if *head == NO_ROW { 0 } else { *head });
        let rows = UInt32Array::new(rows.collect(), (found.null_count() > 0).then_some(found));
        let output = Output {
            len: rows.len(),
            build: Rows::At(&table.rows, rows),
            probe: Rows::All(&self.batch),
            marks: None,
        };
        output.assemble(&spec.columns, &spec.schema)
    }

    fn decided_rows(&self, spec: &JoinSpec) -> Result<Option<RecordBatch>> {
        let matched = test_each(&self.matched, |matched| matched);
        decided(spec, JoinSide::Right, &self.batch, matched)
    }
}

/// The rows of a stretch of the build side that depend on whether anything has matched them.
pub(super) fn decided_build_rows(
    spec: &JoinSpec,
    table: &JoinTable,
    start: usize,
    len: usize,
) -> Result<Option<RecordBatch>> {
    let matched = BooleanBuffer::collect_bool(len, |row| table.is_matched((start + row) as u32));
    decided(spec, JoinSide::Left, &table.rows.slice(start, len), matched)
}

fn decided(
    spec: &JoinSpec,
    side: JoinSide,
    batch: &RecordBatch,
    matched: BooleanBuffer,
) -> Result<Option<RecordBatch>> {
    use JoinType::*;
    let (wanted, marks) = match spec.kind {
        LeftMark | RightMark => (BooleanBuffer::new_set(matched.len()), Some(matched)),
        LeftSemi | RightSemi => (matched, None),
        _ => (!&matched, None),
    };
    let len = wanted.count_set_bits();
    let rows = match len {
        0 => return Ok(None),
        _ if len == batch.num_rows() => Rows::All(batch),
        _ => Rows::At(
            batch,
            UInt32Array::from_iter_values(wanted.set_indices_u32()),
        ),
    };
    let (build, probe) = match side {
        JoinSide::Left => (rows, Rows::Missing),
        _ => (Rows::Missing, rows),
    };
    let output = Output {
        len,
        build,
        probe,
        marks,
    };
    output.assemble(&spec.columns, &spec.schema).map(Some)
}
