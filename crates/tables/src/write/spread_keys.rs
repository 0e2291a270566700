//! Keeps unique keys and foreign keys whose rows may be in different shards.
//!
//! A key is looked up, and locked, on every worker that could have it. So nobody can add it or take
//! it away on one of them unnoticed.

use datafusion::arrow::array::ArrayRef;
use plaitdb_storage::{Keys, LockMode, LockTarget, RowId};

use super::Writer;
use super::keys::Duplicate;
use super::parents::not_present;
use crate::catalog::{ForeignKey, IndexDefinition, TableDefinition};
use crate::index::{EntrySorter, RowPlace};
use crate::session::Step;
use crate::spread::global_id;
use crate::spread::protocol::{Action, Columns, Purpose};

const KEYS_AT_ONCE: usize = 1 << 16;

impl Writer<'_> {
    /// The rows that have some of `keys`, each with its key's position, in the order of those.
    pub(super) fn probe(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
        keys: &Keys,
        purpose: Purpose,
    ) -> Step<Vec<(usize, RowId)>> {
        if !table.is_spread() {
            return self.probe_here(table, index, keys, purpose);
        }
        let cluster = self.cluster()?;
        let mut shares = vec![(Keys::default(), Vec::new()); cluster.network().count()];
        for (position, key) in keys.iter().enumerate() {
            let holders = cluster
                .worker_of_key(table, &index.columns, key)
                .map_or(0..shares.len(), |worker| worker..worker + 1);
            for (keys, positions) in &mut shares[holders] {
                keys.push(key);
                positions.push(position);
            }
        }
        let (mut actions, mut asked) = (Vec::new(), Vec::new());
        for (worker, (keys, positions)) in shares
            .into_iter()
            .enumerate()
            .filter(|(_, (keys, _))| !keys.is_empty())
        {
            actions.push((
                worker,
                Action::Probe {
                    index: index.id(),
                    keys,
                    purpose,
                },
            ));
            asked.push((worker, positions));
        }
        let answers: Vec<Vec<(usize, RowId)>> = match purpose {
            // These lock absent keys exclusively, so two upserts must take them in one order.
            Purpose::Propose { .. } => actions
                .into_iter()
                .map(|action| Ok(self.ask_workers::<Vec<_>>(table, [action])?.concat()))
                .collect::<Step<_>>()?,
            _ => self.ask_workers(table, actions)?,
        };
        let mut found = Vec::new();
        for ((worker, positions), rows) in asked.iter().zip(answers) {
            found
                .extend(rows.into_iter().filter_map(|(key, row)| {
                    Some((*positions.get(key)?, global_id(*worker, row)))
                }));
        }
        found.sort_unstable();
        Ok(found)
    }

    pub(crate) fn probe_here(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
        keys: &Keys,
        purpose: Purpose,
    ) -> Step<Vec<(usize, RowId)>> {
        match purpose {
            Purpose::Look => {}
            Purpose::Propose { updates } => {
                self.lock_proposed_keys(&*self.open(table)?, index, keys.iter(), updates)?
            }
            Purpose::Refer | Purpose::Unique => {
                self.lock(LockTarget::Table(table.id()), LockMode::INTENTION_SHARED)?;
                keys.iter().try_for_each(|key| {
                    self.lock(
                        LockTarget::Key(table.id(), index.id(), key),
                        LockMode::SHARED,
                    )
                })?;
            }
        }
        if purpose == Purpose::Unique && self.outdated_view(table)?.is_some() {
            keys.iter()
                .try_for_each(|key| self.check_key_unchanged(table, index, key))?;
        }
        let (view, mut found) = (self.latest(table.id())?, Vec::new());
        for (position, key) in keys.iter().enumerate() {
            found.extend(view.index_get(index.id(), key)?.map(|row| (position, row)));
        }
        Ok(found)
    }

    /// Gives `check` the distinct keys, many at a time.
    fn in_lots(&self, sorter: EntrySorter, check: impl Fn(&Keys) -> Step<()>) -> Step<()> {
        let mut keys = Keys::default();
        sorter.drain(&self.statement.control, RowId, |key, _, _| -> Step<()> {
            if keys.len() == KEYS_AT_ONCE {
                check(&std::mem::take(&mut keys))?;
            }
            if keys.is_empty() || keys.get(keys.len() - 1) != key {
                keys.push(key);
            }
            Ok(())
        })?;
        check(&keys)
    }

    /// The keys must have entered their own shards' indexes.
    pub(crate) fn check_unique_across_shards(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
        sorter: EntrySorter,
        duplicate: Duplicate,
    ) -> Step<()> {
        self.in_lots(sorter, |keys| {
            let found = self.probe(table, index, keys, Purpose::Unique)?;
            match found.windows(2).find(|pair| pair[0].0 == pair[1].0) {
                Some(pair) => Err(duplicate
                    .error(self.tables(), table, index, keys.get(pair[0].0))
                    .into()),
                None => Ok(()),
            }
        })
    }

    pub(super) fn check_spread_references(
        &self,
        table: &TableDefinition,
        foreign: &ForeignKey,
        sorter: EntrySorter,
    ) -> Step<()> {
        self.lock(
            LockTarget::Table(foreign.parent()),
            LockMode::INTENTION_SHARED,
        )?;
        let catalog = self.catalog();
        let parent = catalog
            .table_by_id(foreign.parent())
            .and_then(|parent| Some((parent, parent.index(foreign.parent_index())?)));
        let (parent, index) = parent.ok_or_else(|| self.statement.altered(table))?;
        self.in_lots(sorter, |keys| {
            let found = self.probe(parent, index, keys, Purpose::Refer)?;
            let absent = (0..keys.len())
                .filter(|key| found.binary_search_by_key(key, |(key, _)| *key).is_err());
            for key in absent.map(|key| keys.get(key)) {
                // A cascade may have changed the rows since.
                if !self
                    .referrers(table, &foreign.columns, &[key].into_iter().collect())?
                    .is_empty()
                {
                    return Err(
                        not_present(table, foreign, &parent.name().to_string(), key)?.into(),
                    );
                }
            }
            Ok(())
        })
    }

    /// The keys without a NULL that all rows have in the columns of `index`.
    pub(crate) fn spread_keys(
        &self,
        table: &TableDefinition,
        index: &IndexDefinition,
    ) -> Step<EntrySorter> {
        let sorter = EntrySorter::new(self.store(), self.tables().limits.memory_bytes);
        self.ask_owners::<()>(table, Action::OpenRows(index.inputs().into_owned()))?;
        for worker in self.cluster()?.owners(table) {
            while let Some(parts) = self.next_rows(table, worker)? {
                let keys = table.keys_of_inputs(self.tables(), index, &parts)?;
                let rows = (0..keys.values.len()).filter(|row| keys.comparable(*row).is_some());
                sorter.push(index, &keys, rows.map(|row| (row, RowPlace::New(RowId(0)))))?;
            }
        }
        Ok(sorter)
    }

    /// What follows an [`Action::OpenRows`].
    pub(crate) fn next_rows(
        &self,
        table: &TableDefinition,
        worker: usize,
    ) -> Step<Option<Vec<ArrayRef>>> {
        let rows: Option<Columns> = self
            .ask_workers(table, [(worker, Action::NextRows)])?
            .pop()
            .flatten();
        Ok(rows.map(|rows| rows.arrays()).transpose()?)
    }
}
