//! What makes a table a map table. It is a stored format.

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::TreeId;
use serde::{Deserialize, Serialize};

use super::TableDefinition;

/// One of the five structures in which a map table stores maps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MapLayout {
    /// 1: in the order of their arrival.
    Unordered = 1,
    /// 2: by row, column and time.
    #[default]
    ByRow,
    /// 3: by column, time and row.
    ByColumn,
    /// 4: by column, row and time.
    ByColumnAndRow,
    /// 5: by row and value.
    ByRowAndValue,
}

impl TryFrom<u8> for MapLayout {
    type Error = Error;

    fn try_from(number: u8) -> Result<Self, Error> {
        use MapLayout::*;
        let found = [Unordered, ByRow, ByColumn, ByColumnAndRow, ByRowAndValue]
            .into_iter()
            .find(|layout| *layout as u8 == number);
        found.ok_or_else(|| {
            SqlState::INVALID_PARAMETER_VALUE
                .error(format!("a layout is a number from 1 to 5, not {number}"))
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MapOptions {
    pub versions: u32,
    /// Of the maps whose writer names none.
    pub layout: MapLayout,
}

impl Default for MapOptions {
    fn default() -> Self {
        Self {
            versions: 3,
            layout: MapLayout::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MapDefinition {
    #[serde(flatten)]
    pub options: MapOptions,
    /// The directory, layouts 2 to 5, and the order of the rows.
    pub(crate) tree_ids: [u64; 6],
}

impl MapDefinition {
    /// For layout 1, whose maps are in the heap, it is the directory.
    pub(crate) fn tree(&self, layout: MapLayout) -> TreeId {
        TreeId(self.tree_ids[layout as usize - 1])
    }

    /// Has each map of the layouts in which a cell cannot be looked up.
    pub(crate) fn directory(&self) -> TreeId {
        self.tree(MapLayout::Unordered)
    }

    pub(crate) fn row_order(&self) -> TreeId {
        TreeId(self.tree_ids[5])
    }
}

impl TableDefinition {
    pub fn map(&self) -> Option<&MapDefinition> {
        self.stored.map.as_ref()
    }

    pub fn needed_map(&self) -> Result<&MapDefinition, Error> {
        self.map().ok_or_else(|| {
            SqlState::WRONG_OBJECT_TYPE.error(format!("\"{}\" is not a map table", self.name()))
        })
    }

    pub(crate) fn refuse_if_map(&self, what: &str) -> Result<(), Error> {
        match self.map() {
            Some(_) => Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!(
                "map table \"{}\" does not support {what}",
                self.name()
            ))),
            None => Ok(()),
        }
    }
}
