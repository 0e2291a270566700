//! Creates views, and keeps them working while the relations that they read change.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::LockMode;

use super::names::check_columns;
use crate::catalog::{
    Catalog, Edit, Relation, RelationKind, RelationName, Securable, ViewDefinition, ViewSource,
};
use crate::session::Step;
use crate::write::Writer;

impl Writer<'_> {
    pub(super) fn create_view(&mut self, mut view: ViewDefinition, or_replace: bool) -> Step<()> {
        check_columns(&view.columns)?;
        self.depend_on_enums(&view.columns)?;
        for source in &view.reads {
            if source.current.is_temporary() && !view.name.is_temporary() {
                let message = format!(
                    "view \"{}\" must be temporary, since it reads the temporary \"{}\"",
                    view.name, source.current
                );
                return Err(SqlState::INVALID_TABLE_DEFINITION.error(message).into());
            }
            self.lock_name(&source.current, LockMode::SHARED)?;
            let (now, planned) = (self.catalog(), self.statement.catalog());
            let now = now
                .relation(&source.current)
                .ok_or_else(|| source.current.undefined())?;
            if planned.relation(&source.current).map(Relation::columns) != Some(now.columns()) {
                return Err(self
                    .statement
                    .conflict(format_args!(
                        "a concurrent change to relation \"{}\"",
                        source.current
                    ))
                    .into());
            }
        }
        if or_replace && self.is_taken_for_creation(&view.name)? {
            self.lock_owned(&Securable::Relation(view.name.clone()))?;
            let catalog = self.catalog();
            let Some(Relation::View(old)) = catalog.relation(&view.name) else {
                return Err(view.name.is_not_a(RelationKind::View).into());
            };
            check_replacement(&catalog, old, &view)?;
            for (new, old) in view.columns.iter_mut().zip(&old.columns) {
                new.comment.clone_from(&old.comment);
            }
            if view.columns.len() > old.columns.len() {
                self.rebind_readers(&view.name, |source| source.is_altered = true)?;
            }
        } else {
            self.claim_name(&view.name)?;
            self.own(Securable::Relation(view.name.clone()))?;
        }
        self.edit(Edit::Put(Relation::View(Arc::new(view))))
    }

    /// Changes what each view that reads `relation` knows of it.
    pub(super) fn rebind_readers(
        &mut self,
        relation: &RelationName,
        change: impl Fn(&mut ViewSource),
    ) -> Step<()> {
        for view in self.catalog().readers_of(relation) {
            self.lock_name(&view.name, LockMode::EXCLUSIVE)?;
        }
        for view in self.catalog().readers_of(relation) {
            let mut view = Arc::unwrap_or_clone(view);
            view.reads
                .iter_mut()
                .filter(|source| source.current == *relation)
                .for_each(&change);
            self.edit(Edit::Put(Relation::View(Arc::new(view))))?;
        }
        Ok(())
    }

    pub(super) fn readers_of_column(
        &self,
        table: &RelationName,
        column: &str,
    ) -> Vec<RelationName> {
        let uses = |source: &ViewSource| {
            source.current == *table && source.columns.iter().any(|(_, now)| now == column)
        };
        let views = self.catalog().readers_of(table);
        views
            .iter()
            .filter(|view| view.reads.iter().any(uses))
            .map(|view| view.name.clone())
            .collect()
    }
}

/// Views that read the old one must keep working, and none may come to read itself.
fn check_replacement(
    catalog: &Catalog,
    old: &ViewDefinition,
    new: &ViewDefinition,
) -> Result<(), Error> {
    for (position, column) in old.columns.iter().enumerate() {
        let kept = new.columns.get(position);
        if !kept.is_some_and(|kept| kept.name == column.name && kept.sql_type == column.sql_type) {
            let message = format!(
                "cannot drop, rename or retype column \"{}\" of view \"{}\"",
                column.name, old.name
            );
            return Err(SqlState::INVALID_TABLE_DEFINITION.error(message));
        }
    }
    let (mut readers, mut next) = (vec![new.name.clone()], 0);
    while let Some(name) = readers.get(next) {
        if new.reads.iter().any(|source| source.current == *name) {
            let message = format!("view \"{}\" would read from itself", new.name);
            return Err(SqlState::INVALID_OBJECT_DEFINITION.error(message));
        }
        let mut more = catalog.readers_of(name);
        more.retain(|view| !readers.contains(&view.name));
        readers.extend(more.iter().map(|view| view.name.clone()));
        next += 1;
    }
    Ok(())
}
