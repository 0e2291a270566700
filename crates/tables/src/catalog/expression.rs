//! The expressions that a table's definition holds: of checks, generated columns and indexes.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use plaitdb_functions::{Error, SqlState};
use serde::{Deserialize, Serialize};

use super::TableDefinition;
use crate::formula::rows_of;
use crate::tables::{Constancy, Tables};

/// An expression over one row. It is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RowExpression {
    /// SQL.
    pub text: String,
    /// What the text calls each column that it uses, and that column's position.
    pub columns: Vec<(String, usize)>,
}

impl RowExpression {
    pub fn positions(&self) -> impl Iterator<Item = usize> {
        self.columns.iter().map(|(_, position)| *position)
    }

    pub(crate) fn reads(&self, column: usize) -> bool {
        self.positions().any(|position| position == column)
    }
}

/// A [`RowExpression`] that is ready to be evaluated.
#[derive(Debug)]
pub(crate) struct Compiled {
    expr: Arc<dyn PhysicalExpr>,
    inputs: SchemaRef,
    positions: Vec<usize>,
    pub constancy: Constancy,
    pub data_type: DataType,
}

impl Compiled {
    fn batch(
        &self,
        count: usize,
        column: impl Fn(usize) -> ArrayRef,
    ) -> Result<RecordBatch, Error> {
        Ok(rows_of(
            self.inputs.clone(),
            self.positions.iter().copied().map(column).collect(),
            count,
        )?)
    }

    /// `column` gives the values at a position of the table.
    pub(crate) fn values(
        &self,
        count: usize,
        column: impl Fn(usize) -> ArrayRef,
    ) -> Result<ArrayRef, Error> {
        Ok(self
            .expr
            .evaluate(&self.batch(count, column)?)?
            .into_array(count)?)
    }

    /// The values of the other rows mean nothing, and cannot fail.
    pub(crate) fn chosen_values(
        &self,
        chosen: &BooleanArray,
        column: impl Fn(usize) -> ArrayRef,
    ) -> Result<ArrayRef, Error> {
        let rows = self.batch(chosen.len(), column)?;
        Ok(self
            .expr
            .evaluate_selection(&rows, chosen)?
            .into_array(chosen.len())?)
    }

    /// As it reads rows of `schema`, which starts with all the table's columns.
    pub(crate) fn over(&self, schema: &Schema) -> Result<Arc<dyn PhysicalExpr>, Error> {
        let moved = self.expr.clone().transform_up(|node| {
            Ok(
                match node
                    .downcast_ref::<Column>()
                    .map(|column| self.positions[column.index()])
                {
                    Some(position) => Transformed::yes(Arc::new(Column::new(
                        schema.field(position).name(),
                        position,
                    )) as _),
                    None => Transformed::no(node),
                },
            )
        });
        Ok(moved?.data)
    }

    /// `what` names the expression's place.
    pub(crate) fn check_boolean(&self, what: &str) -> Result<(), Error> {
        match self.data_type {
            DataType::Boolean | DataType::Null => Ok(()),
            _ => Err(SqlState::DATATYPE_MISMATCH
                .error(format!("the condition of {what} must be boolean"))),
        }
    }

    pub(crate) fn check_immutable(&self, what: &str) -> Result<(), Error> {
        if self.constancy == Constancy::Immutable {
            return Ok(());
        }
        let error = SqlState::INVALID_OBJECT_DEFINITION
            .error(format!("the expression of {what} is not immutable"));
        Err(error
            .with_detail("It cannot depend on the time, on chance or on the session's time zone."))
    }
}

impl TableDefinition {
    pub(crate) fn compile(
        &self,
        tables: &Tables,
        expression: &RowExpression,
    ) -> Result<Arc<Compiled>, Error> {
        if let Some(known) = self.compiled.lock().get(expression) {
            return Ok(known.clone());
        }
        let field = |(name, position): &(String, usize)| {
            Field::new(name, self.columns()[*position].sql_type.arrow(), true)
        };
        let inputs = Arc::new(Schema::new(Vec::from_iter(
            expression.columns.iter().map(field),
        )));
        let (expr, constancy) = (tables.compile)(&expression.text, &inputs)?;
        let compiled = Arc::new(Compiled {
            data_type: expr.data_type(&inputs)?,
            positions: expression.positions().collect(),
            expr,
            inputs,
            constancy,
        });
        if constancy != Constancy::PerStatement {
            self.compiled
                .lock()
                .insert(expression.clone(), compiled.clone());
        }
        Ok(compiled)
    }
}
