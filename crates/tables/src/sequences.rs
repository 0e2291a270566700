//! The values of sequences. No rollback takes one back, and none is given out twice.
//!
//! What is stored runs a little ahead of what has been given out, so most calls write nothing.
//! A crash skips the values in between; closing does not.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{SequenceId, SequenceWrite, Store};

use crate::catalog::{Catalog, Relation, SequenceDefinition};
use crate::error::SqlResult;

const VALUES_STORED_AHEAD: usize = 32;

/// Where a sequence stands.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Position {
    pub value: i64,
    /// Whether the value has been given out, so that the next one follows it.
    pub is_used: bool,
}

impl Position {
    fn next(self, sequence: &SequenceDefinition) -> Option<Self> {
        let SequenceDefinition {
            minimum,
            maximum,
            increment,
            cycles,
            ..
        } = *sequence;
        let value = self
            .value
            .checked_add(if self.is_used { increment } else { 0 });
        let first = cycles.then_some(if increment > 0 { minimum } else { maximum });
        let value = value
            .filter(|value| (minimum..=maximum).contains(value))
            .or(first)?;
        Some(Self {
            value,
            is_used: true,
        })
    }

    fn encode(self) -> Vec<u8> {
        [&self.value.to_be_bytes()[..], &[self.is_used.into()]].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (value, [is_used]) = bytes.split_first_chunk()? else {
            return None;
        };
        Some(Self {
            value: i64::from_be_bytes(*value),
            is_used: *is_used != 0,
        })
    }
}

struct Counter {
    position: Position,
    /// How many more values the stored position covers.
    stored_ahead: usize,
    /// The increment that those were counted in.
    increment: i64,
    last_write: SequenceWrite,
}

pub(crate) struct Sequences {
    store: Store,
    counters: Mutex<HashMap<SequenceId, Counter>>,
    /// The counters that some transaction has set about replacing.
    replaced: Mutex<HashSet<SequenceId>>,
}

impl Sequences {
    pub(crate) fn new(store: Store) -> Self {
        Self {
            store,
            counters: Mutex::default(),
            replaced: Mutex::default(),
        }
    }

    pub(crate) fn note_replacing(&self, sequence: SequenceId) {
        self.replaced.lock().insert(sequence);
    }

    pub(crate) fn may_be_replaced(&self, sequence: SequenceId) -> bool {
        self.replaced.lock().contains(&sequence)
    }

    fn with_counter<T>(
        &self,
        sequence: &SequenceDefinition,
        work: impl FnOnce(&mut Counter) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut counters = self.counters.lock();
        if let Some(counter) = counters.get_mut(&sequence.id()) {
            return work(counter);
        }
        let position = match self.store.sequence_state(sequence.id()).sql()? {
            None => Position {
                value: sequence.start,
                is_used: false,
            },
            Some(bytes) => Position::decode(&bytes).ok_or_else(|| {
                SqlState::DATA_CORRUPTED.error(format!(
                    "the value of sequence \"{}\" cannot be read",
                    sequence.name
                ))
            })?,
        };
        let counter = Counter {
            position,
            stored_ahead: 0,
            increment: sequence.increment,
            last_write: SequenceWrite::default(),
        };
        work(counters.entry(sequence.id()).or_insert(counter))
    }

    fn write(&self, sequence: SequenceId, position: Position) -> Result<SequenceWrite, Error> {
        self.store
            .set_sequence_state(sequence, Some(&position.encode()))
            .sql()
    }

    /// The next `count` values, and the write that must be durable before anyone learns of them.
    pub(crate) fn take(
        &self,
        sequence: &SequenceDefinition,
        count: usize,
    ) -> Result<(Vec<i64>, SequenceWrite), Error> {
        self.with_counter(sequence, |counter| {
            let following =
                |from: Position| std::iter::successors(from.next(sequence), |at| at.next(sequence));
            let values: Vec<_> = following(counter.position)
                .take(count)
                .map(|at| at.value)
                .collect();
            if values.len() < count {
                let (end, limit) = match sequence.increment > 0 {
                    true => ("maximum", sequence.maximum),
                    false => ("minimum", sequence.minimum),
                };
                let message = format!(
                    "nextval: reached {end} value of sequence \"{}\" ({limit})",
                    sequence.name
                );
                return Err(SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED.error(message));
            }
            let last = values.last().map_or(counter.position, |&value| Position {
                value,
                is_used: true,
            });
            if std::mem::replace(&mut counter.increment, sequence.increment) != sequence.increment {
                counter.stored_ahead = 0;
            }
            if count > counter.stored_ahead {
                let ahead = following(last).take(VALUES_STORED_AHEAD).zip(1..).last();
                let (stored, ahead) = ahead.unwrap_or((last, 0));
                counter.last_write = self.write(sequence.id(), stored)?;
                counter.stored_ahead = ahead + count;
            }
            counter.stored_ahead -= count;
            counter.position = last;
            Ok((values, counter.last_write))
        })
    }

    pub(crate) fn position(&self, sequence: &SequenceDefinition) -> Result<Position, Error> {
        self.with_counter(sequence, |counter| Ok(counter.position))
    }

    pub(crate) fn set(
        &self,
        sequence: &SequenceDefinition,
        position: Position,
    ) -> Result<SequenceWrite, Error> {
        self.with_counter(sequence, |counter| {
            let last_write = self.write(sequence.id(), position)?;
            *counter = Counter {
                position,
                stored_ahead: 0,
                last_write,
                ..*counter
            };
            Ok(last_write)
        })
    }

    /// Stores where each sequence really stands. Failing only skips some values.
    pub(crate) fn settle(&self) {
        for (id, counter) in self.counters.lock().iter_mut() {
            if counter.stored_ahead > 0 && self.write(*id, counter.position).is_ok() {
                counter.stored_ahead = 0;
            }
        }
    }

    /// Removes the values of sequences that no longer exist. No transaction may be open.
    pub(crate) fn sweep(&self, catalog: &Catalog) -> Result<(), Error> {
        let live = catalog.relations().filter_map(|relation| match relation {
            Relation::Sequence(sequence) => Some(sequence.id()),
            _ => None,
        });
        let live: HashSet<_> = live.collect();
        let mut stored = self.store.sequences().sql()?.into_iter();
        stored.try_for_each(|id| match live.contains(&id) {
            true => Ok(()),
            false => self.store.set_sequence_state(id, None).sql().map(drop),
        })
    }
}
