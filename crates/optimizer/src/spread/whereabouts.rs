//! Where the rows of a plan node are.

use super::{ExchangeExec, Movement, Senders, WorkerSet};
use crate::exprs::Plan;

#[derive(Clone, Debug)]
pub(super) enum Whereabouts {
    Coordinator,
    /// Every worker would give all rows. This is the one to ask.
    Everywhere(WorkerSet),
    /// Each row is on one of these workers, and any other would give none.
    Divided(WorkerSet, HashKey),
}

/// For each value that the rows were placed by, the columns that have it. Empty if that is unknown.
#[derive(Clone, Debug, Default)]
pub(super) struct HashKey(pub(super) Vec<Vec<usize>>);

impl HashKey {
    pub(super) fn of(columns: &[usize]) -> Self {
        Self(columns.iter().map(|column| vec![*column]).collect())
    }

    /// In a node of `width` columns, each of which is the column that `source_of` gives, if any.
    pub(super) fn through(&self, width: usize, source_of: impl Fn(usize) -> Option<usize>) -> Self {
        let copies = |part: &Vec<usize>| {
            (0..width)
                .filter(|column| source_of(*column).is_some_and(|source| part.contains(&source)))
                .collect()
        };
        Self(self.0.iter().map(copies).collect())
    }

    /// For each part of the key, where among `columns` it is, if all are.
    pub(super) fn among(&self, columns: &[usize]) -> Option<Vec<usize>> {
        let positions = self
            .0
            .iter()
            .map(|part| columns.iter().position(|column| part.contains(column)));
        positions
            .collect::<Option<Vec<_>>>()
            .filter(|positions| !positions.is_empty())
    }
}

/// A plan, and where it runs.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub plan: Plan,
    pub whereabouts: Whereabouts,
}

impl Part {
    pub(super) fn on_coordinator(plan: Plan) -> Self {
        Self {
            plan,
            whereabouts: Whereabouts::Coordinator,
        }
    }

    pub(super) fn is_on_coordinator(&self) -> bool {
        matches!(self.whereabouts, Whereabouts::Coordinator)
    }

    pub(super) fn is_everywhere(&self) -> bool {
        matches!(self.whereabouts, Whereabouts::Everywhere(_))
    }

    pub(super) fn key(&self) -> HashKey {
        match &self.whereabouts {
            Whereabouts::Divided(_, key) => key.clone(),
            _ => HashKey::default(),
        }
    }

    pub(super) fn holders(&self) -> WorkerSet {
        match &self.whereabouts {
            Whereabouts::Coordinator => WorkerSet::new(),
            Whereabouts::Everywhere(workers) | Whereabouts::Divided(workers, _) => workers.clone(),
        }
    }

    /// Its rows, each sent once.
    pub(super) fn moved(&self, movement: Movement) -> Plan {
        let senders = if self.is_on_coordinator() {
            Senders::Coordinator
        } else {
            Senders::Workers(self.holders())
        };
        ExchangeExec::plan(self.plan.clone(), movement, senders)
    }

    /// With one copy of each row, for a node whose copies would add up or could differ.
    pub(super) fn without_copies(self) -> Self {
        match self.is_everywhere() {
            true => Self {
                plan: self.moved(Movement::Keep),
                whereabouts: Whereabouts::Divided(self.holders(), HashKey::default()),
            },
            false => self,
        }
    }

    /// `plan` runs where this does, and has rows that are placed by `key`.
    pub(super) fn followed_by(&self, plan: Plan, key: HashKey) -> Self {
        let whereabouts = match &self.whereabouts {
            Whereabouts::Divided(workers, _) => Whereabouts::Divided(workers.clone(), key),
            other => other.clone(),
        };
        Self { plan, whereabouts }
    }
}
