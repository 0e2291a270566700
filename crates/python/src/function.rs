//! Scalar functions written in Python.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array};
use plaitdb::datafusion::arrow::compute::concat;
use plaitdb::datafusion::arrow::datatypes::{DataType, Fields, Schema};
use plaitdb::datafusion::common::Result;
use plaitdb::datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};
use plaitdb::internal::{CastContext, SqlType, cast_array};
use plaitdb::{Error, ScalarValue, SqlState};
use plaitdb_client::internal::portable_field;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::arrow_stream::capsule_of;
use crate::errors::{Fallible, refuse};
use crate::frames::Frame;
use crate::waiting::{Alarms, call_back};
use crate::{to_python, to_sql};

/// A `plaitdb._functions.Definition`.
#[derive(FromPyObject)]
pub(crate) struct Definition {
    name: String,
    callee: Py<PyAny>,
    /// `None` for any number. An item is `None` for any type.
    parameters: Option<Vec<Option<String>>>,
    returns: String,
    deterministic: bool,
    takes_nulls: bool,
    pub vectorized: bool,
    pub is_aggregate: bool,
}

/// What scalar and aggregate functions have in common.
#[derive(Debug)]
pub(crate) struct Routine {
    pub name: String,
    pub callee: Py<PyAny>,
    parameters: Option<Vec<Option<SqlType>>>,
    returns: SqlType,
    takes_nulls: bool,
    pub signature: Signature,
    pub alarms: Arc<Alarms>,
}

impl PartialEq for Routine {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Routine {}

impl Hash for Routine {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl Routine {
    pub(crate) fn new(definition: Definition, alarms: Arc<Alarms>) -> Fallible<Arc<Self>> {
        let parse = |types: Vec<Option<String>>| {
            types
                .iter()
                .map(|name| name.as_deref().map(str::parse).transpose())
                .collect::<Result<_, Error>>()
        };
        let volatility = if definition.deterministic {
            Volatility::Immutable
        } else {
            Volatility::Volatile
        };
        Ok(Arc::new(Self {
            name: definition.name,
            callee: definition.callee,
            parameters: definition.parameters.map(parse).transpose()?,
            returns: definition.returns.parse()?,
            takes_nulls: definition.takes_nulls,
            signature: Signature::one_of(
                vec![TypeSignature::VariadicAny, TypeSignature::Nullary],
                volatility,
            ),
            alarms,
        }))
    }

    pub(crate) fn return_type(&self, arguments: usize) -> Result<DataType> {
        match self.parameters.as_ref().map(Vec::len) {
            Some(count) if count != arguments => SqlState::UNDEFINED_FUNCTION.fail(format!(
                "function {} takes {count} arguments, not {arguments}",
                self.name
            )),
            _ => Ok(self.returns.arrow()),
        }
    }

    /// The arguments in the declared types.
    pub(crate) fn declared(&self, arguments: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        let types = self
            .parameters
            .iter()
            .flatten()
            .chain(std::iter::repeat(&None));
        let converted = arguments
            .iter()
            .zip(types)
            .map(|(values, wanted)| match wanted {
                Some(wanted) => cast_array(values, wanted, CastContext::Assignment),
                None => Ok(values.clone()),
            });
        Ok(converted.collect::<Result<_, _>>()?)
    }

    /// `None` if the call is to be left out for a NULL.
    pub(crate) fn arguments<'py>(
        &self,
        py: Python<'py>,
        columns: &[ArrayRef],
        row: usize,
    ) -> Fallible<Option<Bound<'py, PyTuple>>> {
        let values = columns
            .iter()
            .map(|values| to_python::value(py, values, row))
            .collect::<Fallible<Vec<_>>>()?;
        let is_called = self.takes_nulls || !values.iter().any(|value| value.is_none());
        Ok(is_called.then(|| PyTuple::new(py, values)).transpose()?)
    }

    /// Results as the declared type. Each run of one type is converted at once.
    pub(crate) fn results(&self, mut results: Vec<ScalarValue>) -> Fallible<ArrayRef> {
        let mut null = results
            .iter()
            .find(|result| !result.is_null())
            .map_or(Ok(ScalarValue::Null), |first| first.data_type().try_into())
            .map_err(Error::from)?;
        for result in &mut results {
            if result.is_null() {
                *result = null.clone();
            } else if result.data_type() != null.data_type() {
                null = result.data_type().try_into().map_err(Error::from)?;
            }
        }
        let runs = results.chunk_by(|one, other| one.data_type() == other.data_type());
        self.joined(
            runs.map(|run| {
                Ok(ScalarValue::iter_to_array(run.iter().cloned()).map_err(Error::from)?)
            }),
        )
    }

    fn joined(&self, parts: impl Iterator<Item = Fallible<ArrayRef>>) -> Fallible<ArrayRef> {
        let parts = parts
            .map(|part| Ok(cast_array(&part?, &self.returns, CastContext::Assignment)?))
            .collect::<Fallible<Vec<_>>>()?;
        Ok(match parts.is_empty() {
            true => new_empty_array(&self.returns.arrow()),
            false => {
                concat(&parts.iter().map(Arc::as_ref).collect::<Vec<_>>()).map_err(Error::from)?
            }
        })
    }

    pub(crate) fn run<T>(&self, work: impl FnOnce(Python<'_>) -> Fallible<T>) -> Result<T> {
        Ok(call_back(work).map_err(|fault| self.alarms.error_for(&self.name, fault))?)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct ScalarFunction {
    pub routine: Arc<Routine>,
    pub is_vectorized: bool,
}

impl ScalarFunction {
    fn row_by_row(&self, py: Python<'_>, columns: &[ArrayRef], rows: usize) -> Fallible<ArrayRef> {
        let (routine, check) = (&self.routine, self.routine.alarms.watch());
        let result = |row| {
            check()?;
            match routine.arguments(py, columns, row)? {
                Some(arguments) => to_sql::scalar(&routine.callee.bind(py).call1(arguments)?),
                None => Ok(ScalarValue::Null),
            }
        };
        routine.results((0..rows).map(result).collect::<Fallible<_>>()?)
    }

    fn at_once(&self, py: Python<'_>, columns: Vec<ArrayRef>, rows: usize) -> Fallible<ArrayRef> {
        let batch = RecordBatch::try_from_iter(columns.into_iter().map(|values| ("", values)))
            .map_err(Error::from)?;
        let fields: Fields = batch
            .schema()
            .fields()
            .iter()
            .map(|field| portable_field(field, false))
            .collect();
        let arguments = capsule_of(
            py,
            Arc::new(Schema::new(fields)),
            std::iter::once(Ok(batch)),
        )?;
        let frame = Frame::new(&self.routine.callee.bind(py).call1((arguments,))?)?;
        let results = self
            .routine
            .joined(frame.batches.map(|batch| Ok(batch?.column(0).clone())))?;
        match results.len() {
            count if count == rows => Ok(results),
            count => refuse(
                SqlState::CARDINALITY_VIOLATION,
                format!("{count} values were returned for {rows} rows"),
            ),
        }
    }
}

impl ScalarUDFImpl for ScalarFunction {
    fn name(&self) -> &str {
        &self.routine.name
    }

    fn signature(&self) -> &Signature {
        &self.routine.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.routine.return_type(arguments.len())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let columns = call
            .args
            .iter()
            .map(|argument| argument.to_array(rows))
            .collect::<Result<Vec<_>>>()?;
        let columns = self.routine.declared(&columns)?;
        let results = self.routine.run(|py| match self.is_vectorized {
            true => self.at_once(py, columns, rows),
            false => self.row_by_row(py, &columns, rows),
        });
        results.map(ColumnarValue::Array)
    }
}
