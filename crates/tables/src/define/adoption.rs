//! What a restore puts in place as it was, because SQL could not say it or might now refuse it.

use plaitdb_federation::RemoteTable;
use serde::{Deserialize, Serialize};

use crate::catalog::{Check, RelationName, ViewDefinition};
use crate::session::Step;
use crate::write::Writer;

#[derive(Debug, Serialize, Deserialize)]
pub enum Adoption {
    View(ViewDefinition),
    /// The servers need not be up.
    Attachment(String, Vec<RemoteTable>),
    /// A condition on the current time need no longer hold for old rows.
    Check(RelationName, Check),
    /// Entries of the tree that has the order of a map table's rows.
    RowOrder(RelationName, Vec<(Vec<u8>, Vec<u8>)>),
}

impl Writer<'_> {
    pub fn adopt(&mut self, adoption: Adoption) -> Step<()> {
        self.authorize(|powers| powers.require_superuser("restore a backup"))?;
        match adoption {
            Adoption::View(view) => self.create_view(view, false),
            Adoption::Attachment(name, tables) => self.attach(name, tables),
            Adoption::Check(table, check) => self.save_check(&*self.lock_table(&table)?, check),
            Adoption::RowOrder(table, entries) => {
                let table = self.lock_table(&table)?;
                let tree = table.needed_map()?.row_order();
                for (key, value) in entries {
                    self.work
                        .storage
                        .entry_put(table.id(), tree, &key, &value)?;
                }
                Ok(())
            }
        }
    }
}
