//! COMMENT ON.

use std::sync::Arc;

use plaitdb_functions::SqlState;
use serde::{Deserialize, Serialize};

use super::names::undefined_schema;
use crate::catalog::{Edit, Relation, RelationKind, RelationName, Securable};
use crate::session::Step;
use crate::write::Writer;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Commented {
    Schema(String),
    Relation(RelationKind, RelationName),
    Column(RelationName, String),
}

impl Writer<'_> {
    pub(super) fn comment(&mut self, object: Commented, text: Option<String>) -> Step<()> {
        let (kind, name) = match object {
            Commented::Schema(name) => {
                self.lock_owned(&Securable::Schema(name.clone()))?;
                return match self.catalog().has_schema(&name) {
                    true => self.put_comment(Securable::Schema(name), text),
                    false => Err(undefined_schema(&name).into()),
                };
            }
            Commented::Column(relation, column) => {
                return self.comment_column(&relation, &column, text);
            }
            Commented::Relation(kind, name) => (kind, name),
        };
        if let (RelationKind::Index, Some(table)) = (kind, self.catalog().table_of_index(&name)) {
            let mut stored = self.lock_owned_table(table.name())?.stored.clone();
            let index = stored
                .indexes
                .iter_mut()
                .find(|index| index.name == name.name);
            index.ok_or_else(|| name.undefined())?.comment = text;
            return self.save(stored).map(drop);
        }
        self.lock_owned(&Securable::Relation(name.clone()))?;
        match self.catalog().kind_of(&name) == Some(kind) {
            true => self.put_comment(Securable::Relation(name), text),
            false => Err(self.catalog().lacks(&name, kind).into()),
        }
    }

    fn comment_column(
        &mut self,
        relation: &RelationName,
        name: &str,
        text: Option<String>,
    ) -> Step<()> {
        self.lock_owned(&Securable::Relation(relation.clone()))?;
        if let Some(Relation::View(view)) = self.catalog().relation(relation) {
            let mut view = Arc::unwrap_or_clone(view.clone());
            let missing = || {
                SqlState::UNDEFINED_COLUMN.error(format!(
                    "column \"{name}\" of relation \"{relation}\" does not exist"
                ))
            };
            view.columns
                .iter_mut()
                .find(|column| column.name == name)
                .ok_or_else(missing)?
                .comment = text;
            return self.edit(Edit::Put(Relation::View(Arc::new(view))));
        }
        let mut stored = self.lock_table(relation)?.stored.clone();
        let position = stored.position_of(name)?;
        stored.columns[position].comment = text;
        self.save(stored).map(drop)
    }

    pub(super) fn put_comment(&mut self, object: Securable, text: Option<String>) -> Step<()> {
        match self.catalog().comments().get(&object) == text.as_ref() {
            true => Ok(()),
            false => self.edit(Edit::Comment(object, text)),
        }
    }

    /// To a relation's new name, or with none away.
    pub(super) fn move_comment(
        &mut self,
        from: &RelationName,
        to: Option<&RelationName>,
    ) -> Step<()> {
        let from = Securable::Relation(from.clone());
        if let Some(to) = to {
            self.put_comment(
                Securable::Relation(to.clone()),
                self.catalog().comments().get(&from).cloned(),
            )?;
        }
        self.put_comment(from, None)
    }
}
