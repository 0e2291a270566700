//! Where the rows of a plan node are.

use super::{ExchangeExec, Movement, Senders, WorkerSet};
use crate::exprs::Plan;

#[derive(Clone, Debug)]
pub(super) enum Whereabouts {
    Coordinator,
    /// Every worker would give all rows. This is the one to ask.
    Everywhere(WorkerSet),
    /// Each row is on one of these workers, and any other would give none.
    Divided(WorkerSet, Together),
}

/// Rows that agree in all its parts are on one worker. It has no parts if none such is known.
#[derive(Clone, Debug, Default)]
pub(super) struct Together {
    /// For each value, the columns that have it.
    pub parts: Vec<Vec<usize>>,
    /// Whether that worker is the one of their hash, so that other rows can be sent to them.
    pub is_hashed: bool,
}

/// How a node further up would like the rows to lie.
#[derive(Clone)]
pub(super) struct Wish {
    pub columns: Vec<usize>,
    pub needs_hash: bool,
    /// What must move there otherwise.
    pub bytes: f64,
}

impl Wish {
    /// For an input, whose column `source_of` gives for each that it provides.
    pub(super) fn beneath(&self, source_of: impl Fn(usize) -> Option<usize>) -> Option<Self> {
        let columns: Vec<_> = self
            .columns
            .iter()
            .filter_map(|column| source_of(*column))
            .collect();
        (!columns.is_empty()).then_some(Self { columns, ..*self })
    }

    pub(super) fn is_met_by(&self, key: &Together) -> bool {
        key.among(&self.columns).is_some() && (key.is_hashed || !self.needs_hash)
    }
}

impl Together {
    pub(super) fn hashed(columns: &[usize]) -> Self {
        Self {
            is_hashed: true,
            ..Self::unique(columns)
        }
    }

    /// No two rows agree in these, wherever they are.
    pub(super) fn unique(columns: &[usize]) -> Self {
        Self {
            parts: columns.iter().map(|column| vec![*column]).collect(),
            is_hashed: false,
        }
    }

    pub(super) fn is_known(&self) -> bool {
        !self.parts.is_empty() && !self.parts.iter().any(Vec::is_empty)
    }

    /// Like [`Self::among`], if the rows are placed by their hash.
    pub(super) fn hashed_among(&self, columns: &[usize]) -> Option<Vec<usize>> {
        self.among(columns).filter(|_| self.is_hashed)
    }

    /// In a node of `width` columns, each of which is the column that `source_of` gives, if any.
    pub(super) fn through(&self, width: usize, source_of: impl Fn(usize) -> Option<usize>) -> Self {
        let copies = |part: &Vec<usize>| {
            (0..width)
                .filter(|column| source_of(*column).is_some_and(|source| part.contains(&source)))
                .collect()
        };
        Self {
            parts: self.parts.iter().map(copies).collect(),
            is_hashed: self.is_hashed,
        }
    }

    /// For each part of the key, where among `columns` it is, if all are.
    pub(super) fn among(&self, columns: &[usize]) -> Option<Vec<usize>> {
        let positions = self
            .parts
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

    pub(super) fn key(&self) -> Together {
        match &self.whereabouts {
            Whereabouts::Divided(_, key) => key.clone(),
            _ => Together::default(),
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
                whereabouts: Whereabouts::Divided(self.holders(), Together::default()),
            },
            false => self,
        }
    }

    /// `plan` runs where this does, and has rows that are placed by `key`.
    pub(super) fn followed_by(&self, plan: Plan, key: Together) -> Self {
        let whereabouts = match &self.whereabouts {
            Whereabouts::Divided(workers, _) => Whereabouts::Divided(workers.clone(), key),
            other => other.clone(),
        };
        Self { plan, whereabouts }
    }
}
