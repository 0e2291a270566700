//! Aggregate functions written in Python. A group's arguments are gathered, and then fed to one
//! instance of the class, which so needs no way to merge with another or to be spilled.

use std::collections::HashSet;
use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{Array, ArrayRef, AsArray, make_array, new_empty_array};
use plaitdb::datafusion::arrow::compute::concat;
use plaitdb::datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use plaitdb::datafusion::common::Result;
use plaitdb::datafusion::common::scalar::copy_array_data;
use plaitdb::datafusion::common::utils::{SingleRowListArrayBuilder, get_row_at_idx};
use plaitdb::datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use plaitdb::datafusion::logical_expr::{Accumulator, AggregateUDFImpl, Signature};
use plaitdb::{Error, ScalarValue, SqlState};
use pyo3::intern;
use pyo3::prelude::*;

use crate::function::Routine;
use crate::to_sql;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct AggregateFunction(pub Arc<Routine>);

impl AggregateUDFImpl for AggregateFunction {
    fn name(&self) -> &str {
        &self.0.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments.len())
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |(position, argument): (usize, &FieldRef)| {
            let gathered = DataType::new_list(argument.data_type().clone(), true);
            Arc::new(Field::new(
                format!("{}[{position}]", call.name),
                gathered,
                true,
            ))
        };
        Ok(call.input_fields.iter().enumerate().map(field).collect())
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if !call.order_bys.is_empty() {
            return SqlState::FEATURE_NOT_SUPPORTED.fail(format!(
                "the aggregate {} takes no ORDER BY: pass it the key, and sort in finalize",
                self.0.name
            ));
        }
        let columns = call
            .expr_fields
            .iter()
            .map(|field| vec![new_empty_array(field.data_type())])
            .collect();
        Ok(Box::new(Gathered {
            routine: self.0.clone(),
            is_distinct: call.is_distinct,
            columns,
            bytes: 0,
        }))
    }
}

#[derive(Debug)]
struct Gathered {
    routine: Arc<Routine>,
    is_distinct: bool,
    /// The pieces of each argument.
    columns: Vec<Vec<ArrayRef>>,
    bytes: usize,
}

impl Gathered {
    fn whole(&self) -> Result<Vec<ArrayRef>> {
        let joined = self
            .columns
            .iter()
            .map(|pieces| concat(&pieces.iter().map(Arc::as_ref).collect::<Vec<_>>()));
        Ok(joined.collect::<Result<_, _>>()?)
    }

    fn keep(&mut self, column: usize, piece: &ArrayRef) {
        // A slice would keep, and be charged for, its whole batch.
        let piece: ArrayRef = match piece.as_string_view_opt() {
            Some(texts) => Arc::new(texts.gc()),
            None => make_array(copy_array_data(&piece.to_data())),
        };
        self.bytes += piece.get_array_memory_size();
        self.columns[column].push(piece);
    }
}

impl Accumulator for Gathered {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        arguments
            .iter()
            .enumerate()
            .for_each(|(column, piece)| self.keep(column, piece));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for (column, lists) in states.iter().enumerate() {
            lists
                .as_list::<i32>()
                .iter()
                .flatten()
                .for_each(|piece| self.keep(column, &piece));
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self
            .whole()?
            .into_iter()
            .map(|values| SingleRowListArrayBuilder::new(values).build_list_scalar())
            .collect())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let (routine, mut seen) = (&self.routine, HashSet::new());
        let (columns, check) = (routine.declared(&self.whole()?)?, routine.alarms.watch());
        let result = routine.run(|py| {
            let instance = routine.callee.bind(py).call0()?;
            let step = instance.getattr(intern!(py, "step"))?;
            for row in 0..columns.first().map_or(0, |values| values.len()) {
                check()?;
                let is_new = !self.is_distinct
                    || seen.insert(get_row_at_idx(&columns, row).map_err(Error::from)?);
                if is_new && let Some(arguments) = routine.arguments(py, &columns, row)? {
                    step.call1(arguments)?;
                }
            }
            routine.results(vec![to_sql::scalar(
                &instance.call_method0(intern!(py, "finalize"))?,
            )?])
        })?;
        ScalarValue::try_from_array(&result, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
