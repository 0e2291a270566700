//! Plans the ON CONFLICT clause of an INSERT.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{LogicalPlan, ident};
use datafusion::sql::sqlparser::ast::{self, ConflictTarget, OnConflictAction};
use plaitdb_storage::TreeId;
use plaitdb_tables::{Privilege, ROW_ID_COLUMN, TableDefinition};

use super::Planner;
use super::change::{assignments, table_reference, whole_row};
use super::row_plan::RowPlan;
use super::write::WriteKind;
use crate::sql::{computed_target, single_name};
use crate::{Result, SqlState};

impl Planner<'_> {
    /// `target` is the table as the statement names it.
    pub(super) async fn plan_on_conflict(
        &self,
        table: &Arc<TableDefinition>,
        target: ast::TableWithJoins,
        clause: ast::OnConflict,
        with: &Option<ast::With>,
    ) -> Result<WriteKind> {
        let indexes = clause
            .conflict_target
            .as_ref()
            .map_or(Ok(Vec::new()), |target| self.arbiters(table, target))?;
        let OnConflictAction::DoUpdate(update) = clause.action else {
            return Ok(WriteKind::Upsert {
                indexes,
                update: None,
                assigned: Vec::new(),
            });
        };
        let (ast::TableFactor::Table { name, .. }, false) = (&target.relation, indexes.is_empty())
        else {
            return Err(SqlState::SYNTAX_ERROR.error(
                "ON CONFLICT DO UPDATE requires inference specification or constraint name",
            ));
        };
        self.binding
            .session
            .require(Privilege::Update, table.name())?;
        let proposed = table_reference(name.clone(), Some("excluded".into()))?;
        let (assigned, items) = assignments(table, update.assignments)?;
        let (pairs, new_values) = self
            .plan_select(with, items, vec![target, proposed], update.selection)
            .await?;

        let number = DFSchema::from_unqualified_fields(
            vec![Field::new(ROW_ID_COLUMN, DataType::UInt64, false)].into(),
            Default::default(),
        )?;
        let values = whole_row(table, pairs.schema().columns(), &assigned, new_values);
        let outputs = [ident(ROW_ID_COLUMN)]
            .into_iter()
            .chain(values)
            .enumerate()
            .map(|(position, value)| value.alias(format!("value_{position}")));
        let update = RowPlan {
            input: Arc::new(pairs.schema().join(&number)?),
            outputs: outputs.collect(),
            filter: match pairs {
                LogicalPlan::Filter(filter) => Some(filter.predicate),
                _ => None,
            },
        };
        Ok(WriteKind::Upsert {
            indexes,
            update: Some(update),
            assigned,
        })
    }
}

impl Planner<'_> {
    fn arbiters(&self, table: &TableDefinition, target: &ConflictTarget) -> Result<Vec<TreeId>> {
        let tables = self.binding.session.tables();
        let (mut parts, mut predicate) = match target {
            ConflictTarget::Columns(names) => (
                names.iter().cloned().map(ast::Expr::Identifier).collect(),
                None,
            ),
            ConflictTarget::OnConstraint(name) => match computed_target(name)? {
                Some(target) => target,
                None => return constraint_named(table, &single_name(name)?),
            },
        };
        parts
            .iter_mut()
            .chain(&mut predicate)
            .try_for_each(|part| self.binding.spell_out_casts(part))?;
        match table.arbiters(
            tables,
            &self.computed_key(table, &parts, predicate.as_ref())?,
        )? {
            found if found.is_empty() => Err(SqlState::INVALID_COLUMN_REFERENCE
                .error("there is no unique constraint matching the ON CONFLICT specification")),
            found => Ok(found),
        }
    }
}

fn constraint_named(table: &TableDefinition, name: &str) -> Result<Vec<TreeId>> {
    match table
        .indexes()
        .iter()
        .find(|index| index.is_constraint() && index.name == name)
    {
        Some(index) => Ok(vec![index.id()]),
        None => Err(SqlState::UNDEFINED_OBJECT.error(format!(
            "unique constraint \"{name}\" for table \"{}\" does not exist",
            table.name()
        ))),
    }
}
