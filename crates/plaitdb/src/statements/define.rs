//! CREATE VIEW, CREATE SCHEMA, DROP and TRUNCATE.

use datafusion::sql::sqlparser::ast;
use plaitdb_tables::{Definition, RelationKind, RelationName};

use super::Dispatcher;
use crate::session::view_definition;
use crate::sql::{refuse_if, relation_name, single_name, unsupported, view_column_names};
use crate::{Outcome, Result, SqlState};

impl Dispatcher<'_> {
    async fn define(&self, command: &'static str, definition: Definition) -> Result<Outcome> {
        self.write(|transaction| transaction.define(definition))
            .await?;
        Ok(Outcome::done(command))
    }

    /// The name for a new relation, which a table of the session would hide.
    pub(super) fn new_name(&self, name: &ast::ObjectName) -> Result<RelationName> {
        let name = relation_name(name)?;
        self.session_tables
            .get(&name)
            .map_or(Ok(()), |_| Err(name.taken()))?;
        Ok(name)
    }

    pub(super) async fn create_view(&self, create: ast::CreateView) -> Result<Outcome> {
        refuse_if(create.materialized, "CREATE MATERIALIZED VIEW")?;
        refuse_if(create.temporary, "CREATE TEMPORARY VIEW")?;
        let has_options = create.or_alter
            || create.secure
            || create.with_no_schema_binding
            || create.copy_grants
            || create.options != ast::CreateTableOptions::None
            || !create.cluster_by.is_empty()
            || create.comment.is_some()
            || create.to.is_some()
            || create.params.is_some();
        refuse_if(has_options, "an option of CREATE VIEW")?;

        let name = self.new_name(&create.name)?;
        if create.if_not_exists && self.database.tables().catalog().relation(&name).is_some() {
            return Ok(Outcome::done("CREATE VIEW"));
        }
        let columns = view_column_names(&create)?;
        let view = view_definition(self.database, name, columns, *create.query).await?;
        self.define(
            "CREATE VIEW",
            Definition::CreateView {
                view,
                or_replace: create.or_replace,
            },
        )
        .await
    }

    pub(super) async fn create_schema(&self, statement: ast::Statement) -> Result<Outcome> {
        let ast::Statement::CreateSchema {
            schema_name: ast::SchemaName::Simple(name),
            if_not_exists,
            with: None,
            options: None,
            default_collate_spec: None,
            clone: None,
        } = statement
        else {
            return Err(unsupported("an owner or an option of CREATE SCHEMA"));
        };
        self.define(
            "CREATE SCHEMA",
            Definition::CreateSchema {
                name: single_name(&name)?,
                if_not_exists,
            },
        )
        .await
    }

    pub(super) async fn drop_objects(&self, statement: ast::Statement) -> Result<Outcome> {
        let ast::Statement::Drop {
            object_type,
            if_exists,
            names,
            cascade,
            restrict: _,
            purge: false,
            temporary: false,
            table: None,
        } = statement
        else {
            return Err(unsupported("an option of DROP"));
        };
        let (command, kind) = match object_type {
            ast::ObjectType::Table => ("DROP TABLE", RelationKind::Table),
            ast::ObjectType::View => ("DROP VIEW", RelationKind::View),
            ast::ObjectType::Schema => {
                let names = names.iter().map(single_name).collect::<Result<_>>()?;
                return self
                    .define(
                        "DROP SCHEMA",
                        Definition::DropSchemas {
                            names,
                            if_exists,
                            cascade,
                        },
                    )
                    .await;
            }
            other => return Err(unsupported(format_args!("DROP {other}"))),
        };
        let names = names
            .iter()
            .map(relation_name)
            .collect::<Result<Vec<_>>>()?;
        let (registered, names): (Vec<_>, _) = names
            .into_iter()
            .partition(|name| self.session_tables.get(name).is_some());
        let outcome = self
            .define(
                command,
                Definition::Drop {
                    kind,
                    names,
                    if_exists,
                    cascade,
                },
            )
            .await?;
        for name in &registered {
            self.session_tables.remove(name);
        }
        Ok(outcome)
    }

    /// CASCADE and RESTART IDENTITY are met as they stand: no table has what they act on.
    pub(super) async fn truncate(&self, truncate: ast::Truncate) -> Result<Outcome> {
        refuse_if(
            truncate.partitions.is_some() || truncate.on_cluster.is_some(),
            "an option of TRUNCATE",
        )?;
        let mut tables = Vec::new();
        for target in &truncate.table_names {
            match self.stored_table(&target.name) {
                Err(error)
                    if truncate.if_exists && error.sqlstate() == SqlState::UNDEFINED_TABLE => {}
                table => tables.push(table?),
            }
        }
        let rows = self
            .write(move |transaction| tables.iter().map(|table| transaction.truncate(table)).sum())
            .await?;
        Ok(Outcome::counted("TRUNCATE TABLE", rows))
    }
}
