//! Creates map tables.

use std::sync::Arc;

use plaitdb_functions::SqlType;
use plaitdb_storage::{TableId, TreeId};

use super::{NewTable, Placement};
use crate::catalog::{
    ColumnDefinition, MapDefinition, MapOptions, RelationName, StoredTable, TableDefinition,
};
use crate::session::Step;
use crate::write::Writer;

impl Writer<'_> {
    /// `None` if the name is taken and that is allowed.
    pub fn create_map_table(
        &mut self,
        name: RelationName,
        options: MapOptions,
        if_not_exists: bool,
    ) -> Step<Option<Arc<TableDefinition>>> {
        let columns = [
            ("row_label", SqlType::Text),
            ("column_label", SqlType::Text),
            ("ts", SqlType::BigInt),
            ("value", SqlType::Text),
        ];
        let table = NewTable {
            name,
            placement: Some(Placement::By(vec![columns[0].0.to_owned()])),
            columns: columns
                .map(|(name, sql_type)| {
                    ColumnDefinition {
                        nullable: false,
                        ..ColumnDefinition::new(name, sql_type)
                    }
                    .into()
                })
                .into(),
            constraints: Vec::new(),
            drops_on_commit: false,
        };
        let Some(table) = self.create_table(table, if_not_exists)? else {
            return Ok(None);
        };
        let mut map = MapDefinition {
            options,
            tree_ids: [0; 6],
        };
        for id in &mut map.tree_ids {
            *id = self.store().new_sequence()?.0;
        }
        self.create_map_trees(table.id(), &map)?;
        self.reshape(StoredTable {
            map: Some(map),
            ..table.stored.clone()
        })
        .map(Some)
    }

    pub(super) fn create_map_trees(&mut self, table: TableId, map: &MapDefinition) -> Step<()> {
        for id in map.tree_ids {
            let empty = self.store().build_index()?;
            self.work
                .storage
                .create_index_as(table, TreeId(id), empty)?;
        }
        Ok(())
    }
}
