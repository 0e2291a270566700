//! Reads the columns and constraints that CREATE TABLE and ALTER TABLE declare.

use crate::sql::no_collations;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, ColumnOption, Spanned, TableConstraint};
use plaitdb_functions::{SqlType, normalize_identifier};
use plaitdb_tables::TableDefinition;
use plaitdb_tables::{
    ColumnDefinition, Constraint, ConstraintRule, Identity, NewColumn, ReferentialAction,
    RelationName, SequenceOptions,
};
use plaitdb_tables::{ComputedKey, RowExpression};

use super::Planner;
use crate::session::expressions::{analyzed_plan, constants, plan_expr};
use crate::session::{NEXT_VALUE, sequence_named, with_offsets};
use crate::sql::{
    has_subquery, identifiers, identity_options, parse_expr, placed, reference, refuse_if,
    unsupported, without_qualifier,
};
use crate::{Result, SqlState};

/// A column, and its constraints as they would be written for the table.
pub(super) fn declared_column(
    declared: &ast::ColumnDef,
) -> Result<(NewColumn, Vec<TableConstraint>)> {
    let (name, serial) = (
        normalize_identifier(&declared.name),
        serial_type(&declared.data_type),
    );
    let mut sequence = serial.as_ref().map(|_| SequenceOptions::default());
    let mut column = ColumnDefinition::new(
        &name,
        serial.map_or_else(|| SqlType::for_sql(&declared.data_type), Ok)?,
    );
    let conflict = |what: &str| {
        SqlState::SYNTAX_ERROR.error(format!("conflicting {what} for column \"{name}\""))
    };
    let (mut takes_null, mut constraints) = (false, Vec::new());
    for ast::ColumnOptionDef { name, option } in declared.options.clone() {
        let columns = vec![ast::IndexColumn::from(declared.name.clone())];
        match option {
            ColumnOption::Null => takes_null = true,
            ColumnOption::NotNull => column.nullable = false,
            ColumnOption::Default(_) | ColumnOption::Generated { .. }
                if column.default.is_some() || column.generated.is_some() || sequence.is_some() =>
            {
                return Err(conflict("defaults"));
            }
            ColumnOption::Default(value) => {
                column.default = Some(stored_text(&value, "a default")?)
            }
            ColumnOption::Generated {
                generated_as,
                sequence_options,
                generation_expr: None,
                ..
            } => {
                column.identity = Some(identity_of(generated_as));
                sequence = Some(identity_options(&sequence_options.unwrap_or_default())?);
            }
            ColumnOption::Generated {
                generation_expr: Some(value),
                generation_expr_mode: Some(ast::GeneratedExpressionMode::Stored),
                ..
            } => {
                column.generated = Some(RowExpression {
                    text: stored_text(&value, "a generated column")?,
                    columns: Vec::new(),
                })
            }
            ColumnOption::Generated { .. } => {
                return Err(unsupported("a generated column that is not STORED"));
            }
            ColumnOption::Collation(_) => return Err(no_collations()),
            ColumnOption::PrimaryKey(key) => {
                constraints.push(TableConstraint::PrimaryKey(ast::PrimaryKeyConstraint {
                    name,
                    columns,
                    ..key
                }))
            }
            ColumnOption::Unique(key) => {
                constraints.push(TableConstraint::Unique(ast::UniqueConstraint {
                    name,
                    columns,
                    ..key
                }))
            }
            ColumnOption::Check(check) => {
                constraints.push(TableConstraint::Check(ast::CheckConstraint {
                    name,
                    ..check
                }))
            }
            ColumnOption::ForeignKey(key) => {
                constraints.push(TableConstraint::ForeignKey(ast::ForeignKeyConstraint {
                    name,
                    columns: vec![declared.name.clone()],
                    ..key
                }))
            }
            other => return Err(unsupported(other)),
        }
    }
    column.nullable &= sequence.is_none();
    if takes_null && !column.nullable {
        return Err(conflict("NULL and NOT NULL"));
    }
    Ok((
        NewColumn {
            definition: column,
            sequence,
        },
        constraints,
    ))
}

pub(super) fn identity_of(generated: ast::GeneratedAs) -> Identity {
    if generated == ast::GeneratedAs::Always {
        Identity::Always
    } else {
        Identity::ByDefault
    }
}

fn serial_type(declared: &ast::DataType) -> Option<SqlType> {
    match declared.to_string().to_lowercase().as_str() {
        "smallserial" | "serial2" => Some(SqlType::SmallInt),
        "serial" | "serial4" => Some(SqlType::Integer),
        "bigserial" | "serial8" => Some(SqlType::BigInt),
        _ => None,
    }
}

/// The text that the catalog keeps for `what`.
pub(super) fn stored_text(value: &ast::Expr, what: &str) -> Result<String> {
    refuse_if(has_subquery(value), &format!("a subquery in {what}"))?;
    let text = value.to_string();
    refuse_if(
        parse_expr(&text).ok().as_ref() != Some(value),
        &format!("storing this expression as {what}"),
    )?;
    Ok(text)
}

/// An index is read in both directions, so the one that a column asks for makes no difference.
pub(super) fn key_columns(columns: &[ast::IndexColumn]) -> Result<Vec<String>> {
    let name = |part: &ast::IndexColumn| match (
        &part.column.expr,
        &part.operator_class,
        &part.column.with_fill,
    ) {
        (ast::Expr::Identifier(name), None, None) => Ok(normalize_identifier(name)),
        _ => Err(unsupported("an expression or an operator class in a key")),
    };
    columns.iter().map(name).collect()
}

fn refuse_deferring(characteristics: &Option<ast::ConstraintCharacteristics>) -> Result<()> {
    let defers = |written: &ast::ConstraintCharacteristics| {
        written.deferrable == Some(true)
            || written.initially == Some(ast::DeferrableInitial::Deferred)
            || written.enforced == Some(false)
    };
    refuse_if(
        characteristics.as_ref().is_some_and(defers),
        "a deferrable or unenforced constraint",
    )
}

fn action_of(written: Option<ast::ReferentialAction>) -> Result<ReferentialAction> {
    match written {
        None | Some(ast::ReferentialAction::NoAction) => Ok(ReferentialAction::NoAction),
        Some(ast::ReferentialAction::Restrict) => Ok(ReferentialAction::Restrict),
        Some(ast::ReferentialAction::Cascade) => Ok(ReferentialAction::Cascade),
        Some(ast::ReferentialAction::SetNull) => Ok(ReferentialAction::SetNull),
        Some(ast::ReferentialAction::SetDefault) => {
            Err(unsupported("SET DEFAULT as the action of a foreign key"))
        }
    }
}

impl Planner<'_> {
    pub(super) fn declared_constraint(
        &self,
        table: &RelationName,
        columns: &[ColumnDefinition],
        declared: &TableConstraint,
    ) -> Result<Constraint> {
        let read = || {
            let (name, rule) = match declared {
                TableConstraint::PrimaryKey(key)
                    if key.index_name.is_none()
                        && key.index_type.is_none()
                        && key.index_options.is_empty() =>
                {
                    refuse_deferring(&key.characteristics)?;
                    (
                        &key.name,
                        ConstraintRule::PrimaryKey(key_columns(&key.columns)?),
                    )
                }
                TableConstraint::Unique(key)
                    if key.index_name.is_none()
                        && key.index_type.is_none()
                        && key.index_options.is_empty() =>
                {
                    refuse_deferring(&key.characteristics)?;
                    refuse_if(
                        key.nulls_distinct == ast::NullsDistinctOption::NotDistinct,
                        "NULLS NOT DISTINCT",
                    )?;
                    (
                        &key.name,
                        ConstraintRule::Unique(key_columns(&key.columns)?),
                    )
                }
                TableConstraint::Check(check) if check.enforced != Some(false) => (
                    &check.name,
                    ConstraintRule::Check(self.row_expression(
                        table,
                        columns,
                        &stored_text(&check.expr, "a check")?,
                    )?),
                ),
                TableConstraint::ForeignKey(key) if key.index_name.is_none() => {
                    (&key.name, self.foreign_rule(table, key)?)
                }
                other => return Err(unsupported(other)),
            };
            Ok(Constraint {
                name: name.as_ref().map(normalize_identifier),
                rule,
            })
        };
        read().map_err(placed(declared.span()))
    }

    /// Finds the columns that a generated column is computed from.
    pub(super) fn bind_generated(
        &self,
        table: &RelationName,
        columns: &[ColumnDefinition],
        column: &mut ColumnDefinition,
    ) -> Result<()> {
        if let Some(value) = &mut column.generated {
            *value = self.row_expression(table, columns, &value.text)?;
        }
        Ok(())
    }

    pub(super) fn computed_key(
        &self,
        table: &TableDefinition,
        parts: &[ast::Expr],
        predicate: Option<&ast::Expr>,
    ) -> Result<ComputedKey> {
        let expression = |mut written: &ast::Expr| {
            while let ast::Expr::Nested(inner) = written {
                written = inner;
            }
            self.row_expression(
                table.name(),
                table.columns(),
                &stored_text(written, "an index")?,
            )
        };
        Ok(ComputedKey {
            parts: parts.iter().map(expression).collect::<Result<_>>()?,
            predicate: predicate.map(expression).transpose()?,
        })
    }

    fn row_expression(
        &self,
        table: &RelationName,
        columns: &[ColumnDefinition],
        text: &str,
    ) -> Result<RowExpression> {
        let text = without_qualifier(text, &table.name);
        let schema = DFSchema::try_from(Schema::new(
            columns
                .iter()
                .map(ColumnDefinition::field)
                .collect::<Vec<_>>(),
        ))?;
        let planned = plan_expr(
            self.binding.database.template(),
            parse_expr(&text)?,
            &schema,
        )?;
        let used = planned.column_refs();
        if let Some(unknown) = used.iter().find(|column| !schema.has_column(column)) {
            return Err(SqlState::UNDEFINED_COLUMN
                .error(format!("column \"{}\" does not exist", unknown.name)));
        }
        let names = columns.iter().map(|column| column.name.clone()).zip(0..);
        Ok(RowExpression {
            text: self.with_offsets(&text, schema, &planned)?,
            columns: names
                .filter(|(name, _)| used.iter().any(|column| column.name == *name))
                .collect(),
        })
    }

    fn with_offsets(&self, text: &str, schema: DFSchema, planned: &Expr) -> Result<String> {
        let plan = || {
            analyzed_plan(
                self.binding.database.template(),
                &schema.into(),
                vec![planned.clone()],
            )
        };
        with_offsets(text, self.binding.session.settings().time_zone, plan)
    }

    fn foreign_rule(
        &self,
        table: &RelationName,
        key: &ast::ForeignKeyConstraint,
    ) -> Result<ConstraintRule> {
        refuse_deferring(&key.characteristics)?;
        let is_simple = key.columns.len() == 1
            || matches!(
                key.match_kind,
                None | Some(ast::ConstraintReferenceMatchKind::Simple)
            );
        refuse_if(!is_simple, "MATCH FULL or MATCH PARTIAL")?;
        let written = reference(&key.foreign_table)?;
        // A new temporary table cannot be found by its name yet.
        let is_own =
            table.is_temporary() && written.schema().is_none() && written.table() == table.name;
        Ok(ConstraintRule::ForeignKey {
            columns: identifiers(&key.columns),
            parent: if is_own {
                table.clone()
            } else {
                self.stored_name(&key.foreign_table)?
            },
            parent_columns: identifiers(&key.referred_columns),
            on_delete: action_of(key.on_delete)?,
            on_update: action_of(key.on_update)?,
        })
    }

    /// Gives the sequences in a column's default their full names, and its instants an offset. Returns its
    /// value, so that a bad one fails now and not on every INSERT, or `None` if it differs from row to row.
    pub(super) fn bind_default(
        &self,
        column: &mut ColumnDefinition,
    ) -> Result<Option<ScalarValue>> {
        let mut value = || {
            let Some(default) = self.binding.planned_default(column)? else {
                return Ok(Some(ScalarValue::Null));
            };
            default.apply(|part| {
                if let Expr::ScalarFunction(call) = part
                    && let (NEXT_VALUE, [Expr::Literal(ScalarValue::Utf8(Some(name)), _)]) =
                        (call.name(), call.args.as_slice())
                {
                    let (written, full) = (
                        format!("('{name}'"),
                        sequence_named(&self.binding.session, name)?
                            .name
                            .as_argument(),
                    );
                    column.default = column
                        .default
                        .as_ref()
                        .map(|text| text.replace(&written, &full));
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
            if let Some(text) = &mut column.default {
                *text = self.with_offsets(text, DFSchema::empty(), &default)?;
            }
            if default.is_volatile() {
                Ok(None)
            } else {
                Ok(constants(&self.state, vec![default])?.pop())
            }
        };
        value().map_err(|error: crate::Error| {
            error.in_context(format!("the default of \"{}\"", column.name))
        })
    }
}
