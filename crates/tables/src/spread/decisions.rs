//! Which transactions of several workers have committed.
//!
//! Only commits are recorded, so one that is unknown has been rolled back. A record goes once all
//! its workers have made the commit durable.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Store, Transaction};

use super::Cluster;
use super::protocol::Request;
use crate::error::SqlResult;
use crate::tables::run_blocking;

/// Begins the keys of the records, which are among the catalog's entries.
const DECISION_TAG: u8 = b'd';

pub(crate) fn is_decision(key: &[u8]) -> bool {
    key.first() == Some(&DECISION_TAG)
}

fn key_of(name: u128) -> Vec<u8> {
    [&[DECISION_TAG][..], &name.to_be_bytes()].concat()
}

enum Phase {
    Voting,
    /// The record is on its way to the disk.
    Deciding(Vec<usize>),
    Committed(Vec<usize>),
}

pub(super) struct Decisions {
    /// Differs for each start of the coordinator, as the ids of transactions do not.
    incarnation: u64,
    known: Mutex<BTreeMap<u128, Phase>>,
}

impl Decisions {
    pub(super) fn load(store: &Store) -> Result<Self, Error> {
        let mut known = BTreeMap::new();
        for (key, value) in store
            .catalog_entries()
            .sql()?
            .into_iter()
            .filter(|(key, _)| is_decision(key))
        {
            let (Ok(name), Ok(workers)) = (key[1..].try_into(), serde_json::from_slice(&value))
            else {
                return Err(SqlState::DATA_CORRUPTED
                    .error("the record of a commit decision cannot be read"));
            };
            known.insert(u128::from_be_bytes(name), Phase::Committed(workers));
        }
        Ok(Self {
            incarnation: rand::random(),
            known: Mutex::new(known),
        })
    }

    /// Returns the name under which workers prepare the transaction.
    pub(super) fn open_vote(&self, transaction: u64) -> u128 {
        let name = u128::from(self.incarnation) << 64 | u128::from(transaction);
        self.known.lock().insert(name, Phase::Voting);
        name
    }

    /// After this, the commit of `own` decides.
    pub(super) fn record(
        &self,
        name: u128,
        workers: Vec<usize>,
        own: &mut Transaction,
    ) -> Result<(), Error> {
        own.put_catalog_entry(
            &key_of(name),
            serde_json::Value::from(workers.clone())
                .to_string()
                .as_bytes(),
        )
        .sql()?;
        let mut known = self.known.lock();
        let phase = known.get_mut(&name).ok_or_else(|| {
            SqlState::CONNECTION_FAILURE.error("a worker lost its connection during the commit, so the transaction has been rolled back")
        })?;
        *phase = Phase::Deciding(workers);
        Ok(())
    }

    pub(super) fn abandon(&self, name: u128) {
        self.known.lock().remove(&name);
    }

    pub(super) fn note_announced(&self, name: u128) {
        if let Some(phase) = self.known.lock().get_mut(&name)
            && let Phase::Deciding(workers) = phase
        {
            *phase = Phase::Committed(std::mem::take(workers));
        }
    }
}

impl Cluster {
    /// Whether a prepared transaction has committed, for a worker that has not heard. Asking ends a
    /// vote that is still open. `None` means to ask again.
    pub fn verdict(&self, name: u128) -> Option<bool> {
        let mut known = self.decisions.known.lock();
        match known.get(&name) {
            Some(Phase::Committed(_)) => Some(true),
            Some(Phase::Deciding(_)) => None,
            Some(Phase::Voting) | None => {
                known.remove(&name);
                Some(false)
            }
        }
    }

    /// How many commits some worker may still ask about.
    pub fn open_decisions(&self) -> usize {
        self.decisions.known.lock().len()
    }

    pub(super) async fn forget_settled(self: &Arc<Self>) -> Result<(), Error> {
        let committed = |(name, phase): (&u128, &Phase)| match phase {
            Phase::Committed(workers) => Some((*name, workers.clone())),
            _ => None,
        };
        let mut settled: Vec<_> = self
            .decisions
            .known
            .lock()
            .iter()
            .filter_map(committed)
            .collect();
        if settled.is_empty() {
            return Ok(());
        }
        // Each has had the commit before this, or else has asked about it before it came back.
        let answers = self.ask_each::<()>(Request::Settle).await;
        settled.retain(|(_, workers)| {
            workers
                .iter()
                .all(|worker| answers.get(*worker).is_some_and(Result::is_ok))
        });
        let cluster = self.clone();
        run_blocking(move || {
            let mut forgetting = cluster.store.begin();
            settled
                .iter()
                .try_for_each(|(name, _)| forgetting.delete_catalog_entry(&key_of(*name)))
                .sql()?;
            forgetting.commit().sql()?;
            settled
                .iter()
                .for_each(|(name, _)| cluster.decisions.abandon(*name));
            Ok(())
        })
        .await
    }
}
