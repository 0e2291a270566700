//! Plans the ON CONFLICT clause of an INSERT.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{LogicalPlan, ident};
use datafusion::sql::sqlparser::ast::{self, ConflictTarget, OnConflictAction};
use plaitdb_storage::TreeId;
use plaitdb_tables::{IndexDefinition, Privilege, ROW_ID_COLUMN, TableDefinition};

use super::Planner;
use super::change::{assignments, table_reference, whole_row};
use super::row_plan::RowPlan;
use super::write::WriteKind;
use crate::sql::{identifiers, single_name};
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
            .map_or(Ok(Vec::new()), |target| arbiters(table, target))?;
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

fn arbiters(table: &TableDefinition, target: &ConflictTarget) -> Result<Vec<TreeId>> {
    let chosen = |is_chosen: &dyn Fn(&IndexDefinition) -> bool| {
        let ids: Vec<_> = table
            .indexes()
            .iter()
            .filter(|index| is_chosen(index))
            .map(IndexDefinition::id)
            .collect();
        Some(ids).filter(|ids| !ids.is_empty())
    };
    match target {
        ConflictTarget::Columns(names) => {
            let columns: Vec<usize> = identifiers(names)
                .iter()
                .map(|name| table.position_of(name))
                .collect::<Result<_>>()?;
            let is_within =
                |some: &[usize], all: &[usize]| some.iter().all(|column| all.contains(column));
            chosen(&|index| {
                index.is_unique()
                    && is_within(&columns, &index.columns)
                    && is_within(&index.columns, &columns)
            })
            .ok_or_else(|| {
                SqlState::INVALID_COLUMN_REFERENCE
                    .error("there is no unique constraint matching the ON CONFLICT specification")
            })
        }
        ConflictTarget::OnConstraint(name) => {
            let name = single_name(name)?;
            chosen(&|index| index.is_constraint() && index.name == name).ok_or_else(|| {
                SqlState::UNDEFINED_OBJECT.error(format!(
                    "unique constraint \"{name}\" for table \"{}\" does not exist",
                    table.name()
                ))
            })
        }
    }
}
