//! What a session does with sequences.

use std::sync::atomic::Ordering::SeqCst;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, SequenceWrite};

use super::Session;
use super::scope::read_only;
use crate::catalog::SequenceDefinition;
use crate::error::SqlResult;
use crate::sequences::Position;

impl Session {
    /// With `will_be_stored`, nobody learns of the values before a commit has made them durable.
    pub fn next_values(
        &self,
        sequence: &SequenceDefinition,
        count: usize,
        will_be_stored: bool,
    ) -> Result<Vec<i64>, Error> {
        self.check_may_write("nextval()")?;
        self.check_current(sequence)?;
        let (values, write) = self.tables.sequences.take(sequence, count)?;
        // A worker's commit does not make the coordinator's log durable.
        if !will_be_stored || self.tables.cluster().is_some() {
            self.make_durable(write)?;
        }
        if let Some(&last) = values.last() {
            self.state.lock().last_value = Some(last);
            self.remember(sequence, last);
        }
        Ok(values)
    }

    pub fn set_value(
        &self,
        sequence: &SequenceDefinition,
        value: i64,
        is_used: bool,
    ) -> Result<(), Error> {
        self.check_may_write("setval()")?;
        self.check_current(sequence)?;
        let SequenceDefinition {
            name,
            minimum,
            maximum,
            ..
        } = sequence;
        if !(*minimum..=*maximum).contains(&value) {
            return Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!(
                "setval: value {value} is out of bounds for sequence \"{name}\" ({minimum}..{maximum})"
            )));
        }
        self.make_durable(
            self.tables
                .sequences
                .set(sequence, Position { value, is_used })?,
        )?;
        if is_used {
            self.remember(sequence, value);
        }
        Ok(())
    }

    /// What this session last got from the sequence, or with `None` from any.
    pub fn last_value(&self, sequence: Option<&SequenceDefinition>) -> Result<i64, Error> {
        let state = self.state.lock();
        let (value, what) = match sequence {
            Some(SequenceDefinition { name, .. }) => (
                state.last_values.get(name).copied(),
                format!("currval of sequence \"{name}\""),
            ),
            None => (state.last_value, "lastval".to_owned()),
        };
        value.ok_or_else(|| {
            SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error(format!("{what} is not yet defined in this session"))
        })
    }

    /// The sequence's last value, and whether that has been given out.
    pub fn sequence_position(&self, sequence: &SequenceDefinition) -> Result<(i64, bool), Error> {
        let Position { value, is_used } = self.tables.sequences.position(sequence)?;
        Ok((value, is_used))
    }

    fn remember(&self, sequence: &SequenceDefinition, value: i64) {
        let last_values = &mut self.state.lock().last_values;
        match last_values.get_mut(&sequence.name) {
            Some(last) => *last = value,
            None => drop(last_values.insert(sequence.name.clone(), value)),
        }
    }

    /// The commit of a transaction that has written will do it, and nothing before that is a promise.
    fn make_durable(&self, write: SequenceWrite) -> Result<(), Error> {
        match self
            .transaction()
            .is_some_and(|open| open.rows_written.load(SeqCst) > 0)
            && self.tables.cluster().is_none()
        {
            true => Ok(()),
            false => self.tables.store().make_durable(write).sql(),
        }
    }

    /// A counter that is being replaced would give values that its successor gives again. A
    /// function cannot wait for a lock, so it fails in a way that asks to be retried.
    fn check_current(&self, sequence: &SequenceDefinition) -> Result<(), Error> {
        if !self.tables.sequences.may_be_replaced(sequence.id()) {
            return Ok(());
        }
        let (open, probe) = (self.transaction(), self.tables.store().begin());
        let locker = open.as_ref().map_or(probe.locker(), |open| &open.locker);
        if locker.try_lock(LockTarget::Name(&sequence.name.quoted()), LockMode::SHARED)
            && self.latest_catalog().sequence(&sequence.name)?.id() == sequence.id()
        {
            return Ok(());
        }
        let message = format!(
            "could not serialize access due to a concurrent change to sequence \"{}\"",
            sequence.name
        );
        Err(SqlState::SERIALIZATION_FAILURE.error(message))
    }

    fn check_may_write(&self, what: &str) -> Result<(), Error> {
        if self.mode().read_only {
            Err(read_only(what))
        } else {
            Ok(())
        }
    }
}
