//! Changes to the catalog, which are as transactional as changes to rows.
//!
//! A statement locks the name of what it creates, alters or drops, and after that the table itself.
//! It shares the locks on the names that it comes to depend on.

mod access;
mod adoption;
mod attachments;
mod blends;
mod columns;
mod comments;
mod constraints;
mod dropping;
mod enums;
mod labels;
mod maps;
mod names;
mod paths;
mod relations;
mod retype;
mod shards;
mod views;

use crate::catalog::{ComputedKey, RowExpression};
use plaitdb_functions::EnumType;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use plaitdb_federation::RemoteTable;
use plaitdb_functions::SqlType;
use serde::{Deserialize, Serialize};

pub use access::{AccessChange, UserOptions};
pub use adoption::Adoption;
pub use comments::Commented;
pub(crate) use constraints::are_alike_as_keys;
pub use enums::EnumChange;
pub use paths::{NewBlend, PathJoin};

use crate::catalog::{
    ColumnDefinition, Edit, Identity, IndexKind, MapOptions, ReferentialAction, Relation,
    RelationKind, RelationName, Securable, SequenceOptions, StoredTable, TableDefinition,
    ViewDefinition,
};
use crate::session::Step;
use crate::write::{RowFunction, Writer};

/// A change to the catalog, with every name resolved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Definition {
    CreateSchema {
        name: String,
        if_not_exists: bool,
        owner: Option<String>,
    },
    Access(AccessChange),
    Attach {
        name: String,
        tables: Vec<RemoteTable>,
    },
    Detach {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    CreateBlend(NewBlend),
    CreateEnum {
        name: RelationName,
        labels: Vec<String>,
    },
    AlterEnum(RelationName, EnumChange),
    Comment(Commented, Option<String>),
    CreateMapTable {
        name: RelationName,
        options: MapOptions,
        if_not_exists: bool,
    },
    DropBlends {
        names: Vec<RelationName>,
        if_exists: bool,
    },
    DropSchemas {
        names: Vec<String>,
        if_exists: bool,
        cascade: bool,
    },
    CreateTable {
        table: NewTable,
        if_not_exists: bool,
    },
    CreateView {
        view: ViewDefinition,
        or_replace: bool,
    },
    CreateIndex {
        table: RelationName,
        name: Option<String>,
        key: NewKey,
        is_unique: bool,
        if_not_exists: bool,
    },
    CreateSequence {
        name: RelationName,
        options: SequenceOptions,
        if_not_exists: bool,
    },
    AlterSequence {
        name: RelationName,
        options: SequenceOptions,
        if_exists: bool,
    },
    Drop {
        kind: RelationKind,
        names: Vec<RelationName>,
        if_exists: bool,
        cascade: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NewKey {
    Columns(Vec<String>),
    Computed(ComputedKey),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewTable {
    pub name: RelationName,
    pub columns: Vec<NewColumn>,
    pub constraints: Vec<Constraint>,
    pub drops_on_commit: bool,
    /// Without one, a cluster places rows by the primary key, or else at random.
    pub placement: Option<Placement>,
}

/// What `DISTRIBUTED` says.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Placement {
    By(Vec<String>),
    Replicated,
    Random,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewColumn {
    pub definition: ColumnDefinition,
    /// For a serial or identity column, which gets a sequence of its own.
    pub sequence: Option<SequenceOptions>,
}

impl From<ColumnDefinition> for NewColumn {
    fn from(definition: ColumnDefinition) -> Self {
        Self {
            definition,
            sequence: None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Constraint {
    /// One is made up if there is none.
    pub name: Option<String>,
    pub rule: ConstraintRule,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ConstraintRule {
    PrimaryKey(Vec<String>),
    Unique(Vec<String>),
    Check(RowExpression),
    /// With no `parent_columns`, it refers to the primary key.
    ForeignKey {
        columns: Vec<String>,
        parent: RelationName,
        parent_columns: Vec<String>,
        on_delete: ReferentialAction,
        on_update: ReferentialAction,
    },
}

/// One step of an ALTER TABLE.
#[derive(Clone)]
pub enum Alteration {
    /// `backfill` has the one value of the rows that exist.
    AddColumn {
        column: NewColumn,
        backfill: ArrayRef,
    },
    DropColumn {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    RenameColumn {
        from: String,
        to: String,
    },
    /// `using` computes the column's new values from the old rows.
    ChangeType {
        column: String,
        sql_type: SqlType,
        using: Option<RowFunction>,
    },
    SetDefault {
        column: String,
        default: Option<String>,
    },
    SetNullable {
        column: String,
        nullable: bool,
    },
    AddIdentity {
        column: String,
        identity: Identity,
        options: SequenceOptions,
    },
    /// Makes a sequence go with the column.
    OwnSequence {
        column: String,
        sequence: RelationName,
    },
    AddConstraint(Constraint),
    DropConstraint {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    RenameTable(String),
}

impl Writer<'_> {
    pub fn define(&mut self, definition: Definition) -> Step<()> {
        match definition {
            Definition::CreateSchema {
                name,
                if_not_exists,
                owner,
            } => self.create_schema(name, if_not_exists, owner),
            Definition::CreateMapTable {
                name,
                options,
                if_not_exists,
            } => self
                .create_map_table(name, options, if_not_exists)
                .map(drop),
            Definition::CreateEnum { name, labels } => {
                self.create_enum(EnumType::new(name.schema, name.name, labels)?)
            }
            Definition::AlterEnum(name, change) => self.alter_enum(&name, change),
            Definition::Comment(object, text) => {
                self.comment(object, text.filter(|text| !text.is_empty()))
            }
            Definition::CreateBlend(blend) => self.create_blend(&blend),
            Definition::DropBlends { names, if_exists } => names
                .iter()
                .try_for_each(|name| self.drop_named_blend(name, if_exists)),
            Definition::Attach { name, tables } => self.attach(name, tables),
            Definition::Detach {
                name,
                if_exists,
                cascade,
            } => self.detach(name, if_exists, cascade),
            Definition::Access(change) => self.change_access(change),
            Definition::DropSchemas {
                names,
                if_exists,
                cascade,
            } => names
                .into_iter()
                .try_for_each(|name| self.drop_schema(name, if_exists, cascade)),
            Definition::CreateTable {
                table,
                if_not_exists,
            } => self.create_table(table, if_not_exists).map(drop),
            Definition::CreateView { view, or_replace } => self.create_view(view, or_replace),
            Definition::CreateIndex {
                table,
                name,
                key,
                is_unique,
                if_not_exists,
            } => {
                let table = self.lock_owned_table(&table)?;
                if if_not_exists
                    && let Some(name) = &name
                    && self.is_taken(&table.name().sibling(name))?
                {
                    return Ok(());
                }
                self.add_index(
                    &table,
                    name,
                    if is_unique {
                        IndexKind::Unique
                    } else {
                        IndexKind::Plain
                    },
                    key,
                )
            }
            Definition::CreateSequence {
                name,
                if_not_exists: true,
                ..
            } if self.is_taken_for_creation(&name)? => Ok(()),
            Definition::CreateSequence { name, options, .. } => {
                self.create_sequence(name, &options)
            }
            Definition::AlterSequence {
                name,
                if_exists: true,
                ..
            } if !self.is_taken(&name)? => Ok(()),
            Definition::AlterSequence { name, options, .. } => {
                self.lock_owned(&Securable::Relation(name.clone()))?;
                self.alter_sequence(&name, &options)
            }
            Definition::Drop {
                kind,
                names,
                if_exists,
                cascade,
            } => self.drop_named(kind, names, if_exists, cascade),
        }
    }

    pub fn alter_table(&mut self, name: &RelationName, alteration: Alteration) -> Step<()> {
        let mut table = self.lock_owned_table(name)?;
        if let Alteration::DropColumn {
            name: column,
            cascade,
            ..
        } = &alteration
        {
            table = self.drop_generated_from(table, column, *cascade)?;
        }
        if !matches!(alteration, Alteration::RenameTable(_)) {
            table.refuse_if_map("changes to its columns or constraints")?;
        }
        let blends = self.detach_blends(&table, &alteration)?;
        self.alter_locked(table, alteration)?;
        blends
            .into_iter()
            .try_for_each(|blend| self.reattach_blend(blend))
    }

    fn alter_locked(&mut self, table: Arc<TableDefinition>, alteration: Alteration) -> Step<()> {
        match alteration {
            Alteration::AddColumn { column, backfill } => {
                self.add_column(&table, column, &backfill)
            }
            Alteration::DropColumn {
                name,
                if_exists: true,
                ..
            } if table.position_of(&name).is_err() => Ok(()),
            Alteration::DropColumn { name, cascade, .. } => {
                self.drop_column(&table, &name, cascade)
            }
            Alteration::RenameColumn { from, to } => self.rename_column(&table, &from, to),
            Alteration::ChangeType {
                column,
                sql_type,
                using,
            } => self.change_type(&table, &column, sql_type, using),
            Alteration::SetDefault { column, default } => {
                self.set_default(&table, &column, default)
            }
            Alteration::SetNullable { column, nullable } => {
                self.set_nullable(&table, &column, nullable)
            }
            Alteration::AddIdentity {
                column,
                identity,
                options,
            } => self.add_identity(&table, &column, identity, options),
            Alteration::OwnSequence { column, sequence } => {
                self.lock_owned(&Securable::Relation(sequence.clone()))?;
                self.own_sequence(&table, &column, sequence)
            }
            Alteration::AddConstraint(constraint) => self.add_constraint(&table, constraint),
            Alteration::DropConstraint {
                name,
                if_exists: true,
                ..
            } if !table.stored.has_constraint(&name) => Ok(()),
            Alteration::DropConstraint { name, cascade, .. } => {
                self.drop_constraint(&table, &name, cascade)
            }
            Alteration::RenameTable(to) => self.rename_table(&table, to),
        }
    }

    fn edit(&mut self, edit: Edit) -> Step<()> {
        Ok(self.transaction.edit_catalog(self.work, edit)?)
    }

    /// Records a version of a table with which plans made for the last can still run.
    fn save(&mut self, stored: StoredTable) -> Step<Arc<TableDefinition>> {
        if stored.distribution.is_some() {
            self.send_entry(&stored)?;
        }
        let table = TableDefinition::new(stored);
        self.edit(Edit::Put(Relation::Table(table.clone())))
            .map(|()| table)
    }

    /// Records a version of a table that needs new plans.
    fn reshape(&mut self, stored: StoredTable) -> Step<Arc<TableDefinition>> {
        self.depend_on_enums(&stored.columns)?;
        let shape = self.store().new_sequence()?.0;
        self.save(StoredTable { shape, ..stored })
    }
}
