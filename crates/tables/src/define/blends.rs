//! Creates and drops blends, and carries them through changes to their tables.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{LockMode, LockTarget, TableId, TableSchema};

use super::dropping::depended_on;
use super::names::check_name;
use super::{Alteration, NewBlend};
use crate::blend::Outline;
use crate::catalog::{
    Blend, Edit, IndexDefinition, IndexKind, RelationName, Securable, StoredBlend, TableDefinition,
};
use crate::session::Step;
use crate::spread::protocol::Action;
use crate::write::Writer;

impl Writer<'_> {
    /// Blends have names of their own, apart from relations.
    fn lock_blend_name(&self, name: &RelationName) -> Step<Option<Arc<Blend>>> {
        self.lock(
            LockTarget::Name(&format!("blend {}", name.quoted())),
            LockMode::EXCLUSIVE,
        )?;
        Ok(self.catalog().blend(name).cloned())
    }

    pub(super) fn create_blend(&mut self, new: &NewBlend) -> Step<()> {
        check_name(&new.name)?;
        let name = self.lock_owned_table(&new.root)?.name().sibling(&new.name);
        match self.lock_blend_name(&name)? {
            Some(_) if new.if_not_exists => return Ok(()),
            Some(_) => {
                return Err(SqlState::DUPLICATE_OBJECT
                    .error(format!("blend \"{name}\" already exists"))
                    .into());
            }
            None => {}
        }
        // Until its tables are locked, their columns and foreign keys can change.
        let mut locked = Vec::new();
        let outline = loop {
            let outline = new.outline(&self.catalog())?;
            match outline
                .nodes
                .iter()
                .find(|(table, _)| !locked.contains(&table.id()))
            {
                Some((table, _)) => locked.push(self.lock_owned_table(table.name())?.id()),
                None => break outline,
            }
        };
        self.add_blend(StoredBlend {
            name,
            table_id: 0,
            tree_id: 0,
            options: new.options,
            nodes: outline.finish()?,
        })
    }

    /// Gives it its ids, and the indexes that it lacks.
    fn add_blend(&mut self, mut stored: StoredBlend) -> Step<()> {
        (stored.table_id, stored.tree_id) = (
            self.store().new_sequence()?.0,
            self.store().new_sequence()?.0,
        );
        let blend = Blend::new(stored)?;
        for (id, columns) in blend.needed_indexes() {
            let table = self
                .lock_table_by_id(id)?
                .ok_or_else(|| self.statement.conflict("a concurrent DROP TABLE"))?;
            if table.index_on(columns).is_none() {
                let names: Vec<_> = columns
                    .iter()
                    .map(|column| table.columns()[*column].name.clone())
                    .collect();
                self.add_index(
                    &table,
                    None,
                    IndexKind::Plain,
                    super::NewKey::Columns(names),
                )?;
            }
        }
        let entry = serde_json::to_string(&blend.stored)
            .map_err(|cause| SqlState::INTERNAL_ERROR.error(cause.to_string()))?;
        self.tell_workers_of(&blend, Action::AddBlend(entry))?;
        self.store_blend(blend)
    }

    fn tell_workers_of(&self, blend: &Blend, action: Action) -> Step<()> {
        self.catalog()
            .table_by_id(blend.root())
            .map_or(Ok(()), |root| self.ask_every_worker(root, action))
    }

    pub(crate) fn store_blend(&mut self, blend: Arc<Blend>) -> Step<()> {
        self.lock_blend_name(blend.name())?;
        self.work
            .storage
            .create_table_as(blend.id(), Arc::new(TableSchema::new(Vec::new())?))?;
        self.lock_whole_blend(&blend)?;
        let built = self.build_blend(&blend)?;
        self.work
            .storage
            .create_index_as(blend.id(), blend.tree(), built)?;
        self.edit(Edit::PutBlend(blend))
    }

    pub(super) fn drop_named_blend(&mut self, name: &RelationName, if_exists: bool) -> Step<()> {
        let catalog = self.catalog();
        if let Some(root) = catalog
            .blend(name)
            .and_then(|blend| catalog.table_by_id(blend.root()))
        {
            self.lock_owned(&Securable::Relation(root.name().clone()))?;
        }
        match self.lock_blend_name(name)? {
            Some(blend) => {
                let root = self
                    .catalog()
                    .table_by_id(blend.root())
                    .map(|root| Securable::Relation(root.name().clone()));
                root.iter()
                    .try_for_each(|root| self.authorize(|powers| powers.require_owner(root)))?;
                self.drop_blend(blend.id()).map(drop)
            }
            None if if_exists => Ok(()),
            None => Err(SqlState::UNDEFINED_OBJECT
                .error(format!("blend \"{name}\" does not exist"))
                .into()),
        }
    }

    /// Returns false if another transaction has dropped it first.
    pub(crate) fn drop_blend(&mut self, id: TableId) -> Step<bool> {
        let Some(name) = self
            .catalog()
            .blend_by_id(id)
            .map(|blend| blend.name().clone())
        else {
            return Ok(false);
        };
        let Some(blend) = self.lock_blend_name(&name)? else {
            return Ok(false);
        };
        if blend.id() != id {
            return Err(self
                .statement
                .conflict("a concurrent change to a blend")
                .into());
        }
        self.lock_whole_blend(&blend)?;
        self.tell_workers_of(&blend, Action::DropBlend(id))?;
        self.work.storage.drop_table(id)?;
        self.edit(Edit::RemoveBlend(name)).map(|()| true)
    }

    fn drop_dependent_blend(&mut self, blend: &Blend, what: &str, cascade: bool) -> Step<()> {
        match cascade {
            true => self.drop_blend(blend.id()).map(drop),
            false => Err(depended_on(what, &format!("blend {}", blend.name())).into()),
        }
    }

    /// A blend goes with its root, as an index goes with its table.
    pub(super) fn drop_blends_with(
        &mut self,
        table: &TableDefinition,
        dropped: &[RelationName],
        cascade: bool,
    ) -> Step<()> {
        let catalog = self.catalog();
        catalog.blends_with(table.id()).try_for_each(|blend| {
            let loses_root = catalog
                .table_by_id(blend.root())
                .is_none_or(|root| dropped.contains(root.name()));
            self.drop_dependent_blend(
                blend,
                &format!("table {}", table.name()),
                cascade || loses_root,
            )
        })
    }

    /// Those for which no other index would do.
    pub(super) fn drop_blends_needing(
        &mut self,
        table: TableId,
        index: &IndexDefinition,
        cascade: bool,
    ) -> Step<()> {
        let catalog = self.catalog();
        let others = || {
            catalog
                .table_by_id(table)
                .into_iter()
                .flat_map(|table| table.indexes())
                .filter(|other| other.id() != index.id())
        };
        let lacks = |(id, columns): (TableId, &[usize])| {
            id == table && !others().any(|other| other.columns.starts_with(columns))
        };
        let mut needing = catalog
            .blends_with(table)
            .filter(|blend| blend.needed_indexes().any(lacks));
        needing.try_for_each(|blend| {
            self.drop_dependent_blend(blend, &format!("index {}", index.name), cascade)
        })
    }

    /// Drops the blends whose copies the alteration would outdate, and returns what they are to become.
    pub(super) fn detach_blends(
        &mut self,
        table: &TableDefinition,
        alteration: &Alteration,
    ) -> Step<Vec<StoredBlend>> {
        let mut detached = Vec::new();
        for blend in self.catalog().blends_with(table.id()) {
            let (mut stored, mut own) = (
                blend.stored.clone(),
                blend.nodes_of(table.id()).map(|(_, node)| node),
            );
            let is_outdated = match alteration {
                Alteration::AddColumn { .. } => own.any(|node| node.copies_all),
                Alteration::ChangeType { column, .. } => table
                    .position_of(column)
                    .is_ok_and(|column| own.any(|node| node.copies(column))),
                Alteration::DropColumn { name, cascade, .. } => {
                    let Ok(position) = table.position_of(name) else {
                        continue;
                    };
                    if blend
                        .needed_indexes()
                        .any(|(id, columns)| id == table.id() && columns.contains(&position))
                    {
                        self.drop_dependent_blend(
                            blend,
                            &format!("column {name} of table {}", table.name()),
                            *cascade,
                        )?;
                        continue;
                    }
                    forget_column(&mut stored, table.id(), position);
                    true
                }
                _ => false,
            };
            if is_outdated && self.drop_blend(blend.id())? {
                detached.push(stored);
            }
        }
        Ok(detached)
    }

    pub(super) fn reattach_blend(&mut self, stored: StoredBlend) -> Step<()> {
        let outline = Outline::of(&stored.nodes, &self.catalog())
            .ok_or_else(|| self.statement.conflict("a concurrent DROP TABLE"))?;
        let nodes = outline
            .finish()
            .map_err(|error: Error| error.in_context(format!("blend \"{}\"", stored.name)))?;
        self.add_blend(StoredBlend { nodes, ..stored })
    }
}

fn forget_column(blend: &mut StoredBlend, table: TableId, position: usize) {
    let is_of_table: Vec<_> = blend
        .nodes
        .iter()
        .map(|node| node.table() == table)
        .collect();
    let close_gap = |columns: &mut Vec<usize>| {
        columns.retain(|column| *column != position);
        columns
            .iter_mut()
            .filter(|column| **column > position)
            .for_each(|column| *column -= 1);
    };
    for node in &mut blend.nodes {
        if node.table() == table {
            close_gap(&mut node.columns);
            close_gap(&mut node.copied);
        }
        if node.parent.is_some_and(|parent| is_of_table[parent]) {
            close_gap(&mut node.parent_columns);
        }
    }
}
