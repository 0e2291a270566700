//! CREATE VIEW, SCHEMA, INDEX and SEQUENCE, ALTER SEQUENCE, DROP and TRUNCATE.

use datafusion::sql::sqlparser::ast;
use plaitdb_federation::{AttachRequest, discover};
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::NewKey;
use plaitdb_tables::{Alteration, Definition, RelationKind};

use super::Dispatcher;
use super::declarations::key_columns;
use crate::session::view_definition;
use crate::sql::{
    CreateMapTable, SequenceStatement, refuse_if, refuse_ignored_clauses, single_name, unsupported,
    view_column_names,
};
use crate::{Outcome, Result};

impl Dispatcher<'_> {
    pub(super) async fn attach(&self, request: AttachRequest) -> Result<Outcome> {
        let session = &self.binding.session;
        // It connects with this process's passwords and certificates.
        session.require_superuser("attach servers")?;
        let tables = tokio::select! {
            tables = discover(&session.tables().remote, &request) => tables?,
            error = self.control.cancelled() => return Err(error),
        };
        self.define(
            "ATTACH",
            Definition::Attach {
                name: request.name,
                tables,
            },
        )
        .await
    }

    pub(super) async fn define(
        &self,
        command: &'static str,
        definition: Definition,
    ) -> Result<Outcome> {
        self.statement
            .write(|writer| writer.define(definition))
            .await?;
        Ok(Outcome::done(command))
    }

    pub(super) async fn create_index(&self, create: ast::CreateIndex) -> Result<Outcome> {
        refuse_if(create.concurrently, "CREATE INDEX CONCURRENTLY")?;

        refuse_if(
            create
                .using
                .is_some_and(|method| method != ast::IndexType::BTree),
            "an index method other than btree",
        )?;
        refuse_if(create.nulls_distinct == Some(false), "NULLS NOT DISTINCT")?;
        let has_options = !create.include.is_empty()
            || !create.with.is_empty()
            || !create.index_options.is_empty()
            || !create.alter_options.is_empty();
        refuse_if(has_options, "INCLUDE or another option of CREATE INDEX")?;
        refuse_if(
            create
                .columns
                .iter()
                .any(|part| part.operator_class.is_some()),
            "an operator class",
        )?;
        let key = match key_columns(&create.columns) {
            Ok(columns) if create.predicate.is_none() => NewKey::Columns(columns),
            _ => {
                let parts = Vec::from_iter(create.columns.into_iter().map(|part| part.column.expr));
                NewKey::Computed(self.computed_key(
                    &*self.stored_table(&create.table_name)?,
                    &parts,
                    create.predicate.as_ref(),
                )?)
            }
        };
        let definition = Definition::CreateIndex {
            table: self.stored_name(&create.table_name)?,
            name: create.name.as_ref().map(single_name).transpose()?,
            key,
            is_unique: create.unique,
            if_not_exists: create.if_not_exists,
        };
        self.define("CREATE INDEX", definition).await
    }

    pub(super) async fn create_map_table(
        &self,
        CreateMapTable {
            name,
            if_not_exists,
            options,
        }: CreateMapTable,
    ) -> Result<Outcome> {
        self.define(
            "CREATE TABLE",
            Definition::CreateMapTable {
                name: self.new_name(&name, false)?,
                options,
                if_not_exists,
            },
        )
        .await
    }

    pub(super) async fn define_sequence(&self, statement: SequenceStatement) -> Result<Outcome> {
        let SequenceStatement {
            creates,
            temporary,
            is_conditional,
            name,
            options,
            owner,
            identity,
        } = statement;
        if let Some((identity, column)) =
            identity.zip(owner.as_ref().and_then(|owner| owner.0.last()))
        {
            let (table, column) = (
                self.stored_name(&name)?,
                single_name(&ast::ObjectName(vec![column.clone()]))?,
            );
            let alteration = Alteration::AddIdentity {
                column,
                identity,
                options,
            };
            self.statement
                .write(move |writer| writer.alter_table(&table, alteration))
                .await?;
            return Ok(Outcome::done("ALTER TABLE"));
        }
        let sequence = if creates {
            self.new_name(&name, temporary)?
        } else {
            self.stored_name(&name)?
        };
        let name = sequence.clone();
        let outcome = match creates {
            true => {
                self.define(
                    "CREATE SEQUENCE",
                    Definition::CreateSequence {
                        name,
                        options,
                        if_not_exists: is_conditional,
                    },
                )
                .await?
            }
            false => {
                self.define(
                    "ALTER SEQUENCE",
                    Definition::AlterSequence {
                        name,
                        options,
                        if_exists: is_conditional,
                    },
                )
                .await?
            }
        };
        match owner.as_ref().and_then(|owner| owner.0.split_last()) {
            Some((_, [])) => refuse_if(!creates, "OWNED BY NONE")?,
            Some((column, table)) => {
                let (table, column) = (
                    self.stored_name(&ast::ObjectName(table.to_vec()))?,
                    single_name(&ast::ObjectName(vec![column.clone()]))?,
                );
                let owned =
                    self.statement
                        .write(move |writer| match writer.is_taken(&sequence)? {
                            true => writer
                                .alter_table(&table, Alteration::OwnSequence { column, sequence }),
                            false => Ok(()),
                        });
                owned.await?;
            }
            None => {}
        }
        Ok(outcome)
    }

    pub(super) async fn create_view(&self, create: ast::CreateView) -> Result<Outcome> {
        refuse_if(create.materialized, "CREATE MATERIALIZED VIEW")?;
        refuse_ignored_clauses(&create.query)?;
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

        let name = self.new_name(&create.name, create.temporary)?;
        if create.if_not_exists && self.binding.session.catalog().relation(&name).is_some() {
            return Ok(Outcome::done("CREATE VIEW"));
        }
        let columns = view_column_names(&create)?;
        let view = view_definition(self.binding, name, columns, *create.query).await?;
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
            schema_name,
            if_not_exists,
            with: None,
            options: None,
            default_collate_spec: None,
            clone: None,
        } = statement
        else {
            return Err(unsupported("an option of CREATE SCHEMA"));
        };
        let (name, owner) = match &schema_name {
            ast::SchemaName::Simple(name) => (single_name(name)?, None),
            ast::SchemaName::NamedAuthorization(name, owner) => {
                (single_name(name)?, Some(normalize_identifier(owner)))
            }
            ast::SchemaName::UnnamedAuthorization(owner) => (
                normalize_identifier(owner),
                Some(normalize_identifier(owner)),
            ),
        };
        self.define(
            "CREATE SCHEMA",
            Definition::CreateSchema {
                name,
                if_not_exists,
                owner,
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
            ast::ObjectType::Index => ("DROP INDEX", RelationKind::Index),
            ast::ObjectType::Sequence => ("DROP SEQUENCE", RelationKind::Sequence),
            ast::ObjectType::Type => ("DROP TYPE", RelationKind::Enum),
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
            .map(|name| self.relation_name(name))
            .collect::<Result<Vec<_>>>()?;
        let (registered, names): (Vec<_>, _) = names.into_iter().partition(|name| {
            matches!(kind, RelationKind::Table | RelationKind::View)
                && self.client.session_tables.get(name).is_some()
        });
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
            self.client.session_tables.remove(name);
        }
        Ok(outcome)
    }

    pub(super) async fn truncate(&self, truncate: ast::Truncate) -> Result<Outcome> {
        refuse_if(
            truncate.partitions.is_some() || truncate.on_cluster.is_some(),
            "an option of TRUNCATE",
        )?;
        let mut names: Vec<_> = truncate
            .table_names
            .iter()
            .map(|target| self.stored_name(&target.name))
            .collect::<Result<_>>()?;
        names.retain(|name| {
            !truncate.if_exists || self.binding.session.catalog().kind_of(name).is_some()
        });
        let cascade = truncate.cascade == Some(ast::CascadeOption::Cascade);
        let restarts = truncate.identity == Some(ast::TruncateIdentityOption::Restart);
        let rows = self
            .statement
            .write(move |writer| writer.truncate_all(&names, cascade, restarts))
            .await?;
        Ok(Outcome::counted("TRUNCATE TABLE", rows))
    }
}
