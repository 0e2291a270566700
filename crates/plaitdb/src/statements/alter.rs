//! ALTER TABLE. Each of its steps sees the table as those before it have left it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{
    self, AlterColumnOperation, AlterTableOperation, DropBehavior, Spanned,
};
use plaitdb_functions::{SqlType, normalize_identifier};
use plaitdb_tables::{Alteration, ColumnDefinition, RowFunction, TableDefinition};

use super::Dispatcher;
use super::declarations::{declared_column, identity_of, stored_text};
use super::row_plan::RowPlan;
use crate::session::expressions::plan_expr;
use crate::sql::{
    has_subquery, identifiers, identity_options, placed, refuse_if, single_name, unsupported,
};
use crate::{Outcome, Result};

type Table = Arc<TableDefinition>;

impl Dispatcher<'_> {
    pub(super) async fn alter_table(&self, alter: ast::AlterTable) -> Result<Outcome> {
        refuse_if(
            alter.location.is_some() || alter.on_cluster.is_some() || alter.table_type.is_some(),
            "an option of ALTER TABLE",
        )?;
        let (name, if_exists) = (self.stored_name(&alter.name)?, alter.if_exists);
        let locked =
            self.statement
                .write(move |writer| match if_exists && !writer.is_taken(&name)? {
                    true => Ok(None),
                    false => writer.lock_owned_table(&name).map(Some),
                });
        if let Some(mut table) = locked.await.map_err(placed(alter.name.span()))? {
            let mut retyped = Vec::new();
            for operation in alter.operations {
                if let AlterTableOperation::AlterColumn {
                    column_name,
                    op: AlterColumnOperation::SetDataType { using, .. },
                } = &operation
                {
                    // PostgreSQL computes all new values from the old row.
                    let using = using
                        .clone()
                        .filter(|using| !has_subquery(using))
                        .map(|using| plan_expr(&self.state, using, &schema_of(&table)?))
                        .transpose()?;
                    let reads_retyped = using
                        .iter()
                        .flat_map(Expr::column_refs)
                        .any(|column| retyped.contains(&column.name));
                    refuse_if(
                        reads_retyped,
                        "a USING that reads a column whose type the same statement has changed",
                    )?;
                    retyped.push(normalize_identifier(column_name));
                }
                table = self.alter_by(table, operation).await?;
            }
        }
        Ok(Outcome::done("ALTER TABLE"))
    }

    async fn alter(&self, table: Table, alteration: Alteration) -> Result<Table> {
        let altered = self.statement.write(move |writer| {
            writer.alter_table(table.name(), alteration)?;
            Ok(writer
                .catalog()
                .table_by_id(table.id())
                .cloned()
                .unwrap_or(table))
        });
        altered.await
    }

    async fn alter_by(&self, mut table: Table, operation: AlterTableOperation) -> Result<Table> {
        use AlterTableOperation::*;
        let cascades = |behavior| behavior == Some(DropBehavior::Cascade);
        let alteration = match operation {
            AddColumn {
                if_not_exists: true,
                column_def,
                ..
            } if table
                .position_of(&normalize_identifier(&column_def.name))
                .is_ok() =>
            {
                return Ok(table);
            }
            AddColumn {
                column_def,
                column_position: None,
                ..
            } => return self.add_column(table, &column_def).await,
            DropColumn {
                column_names,
                if_exists,
                drop_behavior,
                ..
            } => {
                for name in identifiers(&column_names) {
                    table = self
                        .alter(
                            table,
                            Alteration::DropColumn {
                                name,
                                if_exists,
                                cascade: cascades(drop_behavior),
                            },
                        )
                        .await?;
                }
                return Ok(table);
            }
            AlterColumn { column_name, op } => {
                self.column_alteration(&table, normalize_identifier(&column_name), op)?
            }
            RenameColumn {
                old_column_name,
                new_column_name,
            } => Alteration::RenameColumn {
                from: normalize_identifier(&old_column_name),
                to: normalize_identifier(&new_column_name),
            },
            AddConstraint {
                constraint,
                not_valid: false,
            } => Alteration::AddConstraint(self.declared_constraint(
                table.name(),
                table.columns(),
                &constraint,
            )?),
            DropConstraint {
                if_exists,
                name,
                drop_behavior,
            } => Alteration::DropConstraint {
                name: normalize_identifier(&name),
                if_exists,
                cascade: cascades(drop_behavior),
            },
            RenameTable {
                table_name: ast::RenameTableNameKind::To(name),
            } => {
                let name = table.name().sibling(single_name(&name)?);
                self.client
                    .session_tables
                    .get(&name)
                    .map_or(Ok(()), |_| Err(name.taken()))?;
                Alteration::RenameTable(name.name)
            }
            other => return Err(unsupported(format_args!("ALTER TABLE … {other}"))),
        };
        self.alter(table, alteration).await
    }

    fn column_alteration(
        &self,
        table: &TableDefinition,
        column: String,
        operation: AlterColumnOperation,
    ) -> Result<Alteration> {
        let old = table.columns()[table.position_of(&column)?].clone();
        Ok(match operation {
            AlterColumnOperation::SetNotNull => Alteration::SetNullable {
                column,
                nullable: false,
            },
            AlterColumnOperation::DropNotNull => Alteration::SetNullable {
                column,
                nullable: true,
            },
            AlterColumnOperation::DropDefault => Alteration::SetDefault {
                column,
                default: None,
            },
            AlterColumnOperation::SetDefault { value } => {
                let mut new = ColumnDefinition {
                    default: Some(stored_text(&value, "a default")?),
                    ..old
                };
                self.bind_default(&mut new)?;
                Alteration::SetDefault {
                    column,
                    default: new.default,
                }
            }
            AlterColumnOperation::SetDataType {
                data_type, using, ..
            } => {
                let sql_type = SqlType::for_sql(&data_type)?;
                self.bind_default(&mut ColumnDefinition {
                    sql_type: sql_type.clone(),
                    ..old
                })?;
                refuse_if(
                    using.as_ref().is_some_and(has_subquery),
                    "a subquery in USING",
                )?;
                let using = using.map(|using| {
                    self.function_of(table, plan_expr(&self.state, using, &schema_of(table)?)?)
                });
                Alteration::ChangeType {
                    column,
                    sql_type,
                    using: using.transpose()?,
                }
            }
            AlterColumnOperation::AddGenerated {
                generated_as,
                sequence_options,
            } => Alteration::AddIdentity {
                column,
                identity: identity_of(generated_as.unwrap_or(ast::GeneratedAs::ByDefault)),
                options: identity_options(&sequence_options.unwrap_or_default())?,
            },
        })
    }

    fn function_of(&self, table: &TableDefinition, value: Expr) -> Result<RowFunction> {
        RowPlan {
            input: Arc::new(schema_of(table)?),
            filter: None,
            outputs: vec![value],
        }
        .into_function(&self.state)
    }

    /// Only a value that differs from row to row makes it rewrite the table.
    async fn add_column(&self, mut table: Table, declared: &ast::ColumnDef) -> Result<Table> {
        let (mut column, constraints) = declared_column(declared)?;
        let ColumnDefinition {
            name,
            sql_type,
            nullable,
            ..
        } = column.definition.clone();
        let columns = [table.columns(), std::slice::from_ref(&column.definition)].concat();
        self.bind_generated(table.name(), &columns, &mut column.definition)?;
        let backfill = self
            .bind_default(&mut column.definition)?
            .filter(|_| column.sequence.is_none() && column.definition.generated.is_none());
        column.definition.nullable |= backfill.is_none();
        table = self
            .alter(
                table,
                Alteration::AddColumn {
                    column,
                    backfill: backfill.clone().unwrap_or(ScalarValue::Null).to_array()?,
                },
            )
            .await?;
        if backfill.is_none() {
            let using = Some(
                self.default_function(&table, &table.columns()[table.position_of(&name)?])
                    .await?,
            );
            table = self
                .alter(
                    table,
                    Alteration::ChangeType {
                        column: name.clone(),
                        sql_type,
                        using,
                    },
                )
                .await?;
            table = self
                .alter(
                    table,
                    Alteration::SetNullable {
                        column: name,
                        nullable,
                    },
                )
                .await?;
        }
        for constraint in &constraints {
            let constraint = self.declared_constraint(table.name(), table.columns(), constraint)?;
            table = self
                .alter(table, Alteration::AddConstraint(constraint))
                .await?;
        }
        Ok(table)
    }

    async fn default_function(
        &self,
        table: &TableDefinition,
        column: &ColumnDefinition,
    ) -> Result<RowFunction> {
        let Some(name) = column.sequence.clone() else {
            return self.function_of(
                table,
                self.binding.planned_default(column)?.unwrap_or_default(),
            );
        };
        // Only this statement's transaction can see the new sequence.
        let sequence = self
            .statement
            .write(move |writer| Ok(writer.catalog().sequence(&name)?.clone()))
            .await?;
        let session = self.binding.session.clone();
        Ok(Arc::new(move |rows| {
            Ok(vec![Arc::new(Int64Array::from(session.next_values(
                &sequence,
                rows[0].len(),
                true,
            )?)) as ArrayRef])
        }))
    }
}

fn schema_of(table: &TableDefinition) -> Result<DFSchema> {
    Ok(DFSchema::try_from_qualified_schema(
        table.name().reference(),
        &table.schema(),
    )?)
}
