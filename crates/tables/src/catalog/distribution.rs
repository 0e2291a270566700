//! How a table's rows are shared out among workers, and what a shard can therefore check alone.

use serde::{Deserialize, Serialize};

use super::{Catalog, ForeignKey, IndexDefinition, ReferentialAction, TableDefinition};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Distribution {
    /// By the values of these columns.
    Hashed(Vec<usize>),
    Replicated,
    Random,
    /// At random, until the table gets a primary key.
    Undecided,
}

impl TableDefinition {
    /// `None` if the rows are in this database.
    pub fn distribution(&self) -> Option<&Distribution> {
        self.stored.distribution.as_ref()
    }

    pub fn is_spread(&self) -> bool {
        self.stored.distribution.is_some()
    }

    pub(crate) fn is_replicated(&self) -> bool {
        self.distribution() == Some(&Distribution::Replicated)
    }

    /// Whether one worker has all rows that agree in `columns`.
    pub(crate) fn keeps_together(&self, columns: &[usize]) -> bool {
        match self.distribution() {
            None | Some(Distribution::Replicated) => true,
            Some(Distribution::Hashed(hashed)) => {
                hashed.iter().all(|column| columns.contains(column))
            }
            Some(Distribution::Random | Distribution::Undecided) => false,
        }
    }

    /// Whether this database must see the new keys of the index.
    pub(crate) fn tracks_index(&self, index: &IndexDefinition) -> bool {
        !self.is_spread() || (index.is_unique() && !self.keeps_together(&index.columns))
    }

    pub(crate) fn tracks_key(&self, key: &ForeignKey) -> bool {
        !self.is_spread() || key.is_spread
    }

    /// Whether workers can keep a foreign key of this table. A cascade could move rows between
    /// them, and to them a row that moves has been deleted.
    pub(crate) fn can_leave_to_workers(&self, key: &ForeignKey, parent: &Self) -> bool {
        let only_checks = key.on_delete == key.on_update
            && matches!(
                key.on_delete,
                ReferentialAction::NoAction | ReferentialAction::Restrict
            );
        let referenced = parent
            .index(key.parent_index())
            .map_or(&[][..], |index| &index.columns);
        let is_beside = match (self.distribution(), parent.distribution()) {
            (_, Some(Distribution::Replicated)) => true,
            (Some(Distribution::Hashed(own)), Some(Distribution::Hashed(theirs))) => {
                own.len() == theirs.len()
                    && own.iter().zip(theirs).all(|pair| {
                        key.columns
                            .iter()
                            .zip(referenced)
                            .any(|linked| linked == pair)
                    })
            }
            _ => false,
        };
        only_checks && is_beside
    }
}

impl Catalog {
    /// How a table should lie when it is loaded into a cluster. One that is not spread yet must lie
    /// so that each group of its blends is on one worker, as copies everywhere always do.
    pub fn distribution_for(&self, table: &TableDefinition) -> Option<Distribution> {
        let blends = self.blends_with(table.id());
        let nodes = blends.flat_map(|blend| blend.nodes_of(table.id()));
        let wishes = nodes.map(|(_, node)| match node.parent {
            None => Distribution::Hashed(node.columns.clone()),
            Some(_) => Distribution::Replicated,
        });
        let agreed = |one, other| {
            if one == other {
                one
            } else {
                Distribution::Replicated
            }
        };
        table
            .distribution()
            .cloned()
            .or_else(|| wishes.reduce(agreed))
    }
}
