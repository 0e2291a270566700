//! The SQL functions for sequences, which belong to a session.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, TableReference};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};
use plaitdb_tables::{SequenceDefinition, Session};

use super::resolve;

pub(crate) const NEXT_VALUE: &str = "nextval";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Operation {
    /// With whether the values go straight into a table.
    Next(bool),
    Current,
    Last,
    Set,
    OfColumn,
}

pub(super) fn with_functions(
    mut state: SessionState,
    session: &Arc<Session>,
    are_stored: bool,
) -> SessionState {
    use DataType::{Boolean, Int64, Utf8};
    let exact = |types: &[DataType]| TypeSignature::Exact(types.to_vec());
    for (operation, arguments) in [
        (Operation::Next(are_stored), exact(&[Utf8])),
        (Operation::Current, exact(&[Utf8])),
        (Operation::Last, TypeSignature::Nullary),
        (
            Operation::Set,
            TypeSignature::OneOf(vec![exact(&[Utf8, Int64]), exact(&[Utf8, Int64, Boolean])]),
        ),
        (Operation::OfColumn, exact(&[Utf8, Utf8])),
    ] {
        let function = SequenceFunction {
            session: session.clone(),
            operation,
            signature: Signature::new(arguments, Volatility::Volatile),
        };
        // A session's own registry refuses nothing.
        let _ = state.register_udf(Arc::new(ScalarUDF::from(function)));
    }
    state
}

/// `name` is written as in SQL, with quotes where it needs them.
pub(crate) fn sequence_named(
    session: &Session,
    name: &str,
) -> crate::Result<Arc<SequenceDefinition>> {
    let catalog = session.latest_catalog();
    catalog
        .sequence(&resolve(
            session,
            &catalog,
            &TableReference::parse_str(name),
        )?)
        .cloned()
}

#[derive(Debug)]
struct SequenceFunction {
    session: Arc<Session>,
    operation: Operation,
    signature: Signature,
}

impl SequenceFunction {
    fn call(&self, arguments: &[ScalarValue]) -> crate::Result<ScalarValue> {
        let (session, text) = (&self.session, |position: usize| {
            arguments[position]
                .try_as_str()
                .flatten()
                .unwrap_or_default()
        });
        if arguments.iter().any(ScalarValue::is_null) {
            return Ok(ScalarValue::try_from(self.return_type(&[])?)?);
        }
        Ok(match (self.operation, arguments) {
            (Operation::Next(is_stored), _) => session
                .next_values(&*sequence_named(session, text(0))?, 1, is_stored)?
                .pop()
                .into(),
            (Operation::Current, _) => session
                .last_value(Some(&*sequence_named(session, text(0))?))?
                .into(),
            (Operation::Set, [_, ScalarValue::Int64(Some(value)), is_used @ ..]) => {
                session.set_value(
                    &*sequence_named(session, text(0))?,
                    *value,
                    is_used != [ScalarValue::from(false)],
                )?;
                (*value).into()
            }
            (Operation::OfColumn, _) => {
                let catalog = session.catalog();
                let table = catalog.table(&resolve(
                    session,
                    &catalog,
                    &TableReference::parse_str(text(0)),
                )?)?;
                ScalarValue::Utf8(
                    table.columns()[table.position_of(text(1))?]
                        .sequence
                        .as_ref()
                        .map(|name| name.quoted()),
                )
            }
            _ => session.last_value(None)?.into(),
        })
    }
}

impl ScalarUDFImpl for SequenceFunction {
    fn name(&self) -> &str {
        match self.operation {
            Operation::Next(_) => NEXT_VALUE,
            Operation::Current => "currval",
            Operation::Last => "lastval",
            Operation::Set => "setval",
            Operation::OfColumn => "pg_get_serial_sequence",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.operation == Operation::OfColumn {
            DataType::Utf8
        } else {
            DataType::Int64
        })
    }

    fn invoke_with_args(
        &self,
        ScalarFunctionArgs {
            args, number_rows, ..
        }: ScalarFunctionArgs,
    ) -> Result<ColumnarValue> {
        if let (Operation::Next(is_stored), [ColumnarValue::Scalar(name)]) =
            (self.operation, args.as_slice())
            && let Some(Some(name)) = name.try_as_str()
        {
            let values = self.session.next_values(
                &*sequence_named(&self.session, name)?,
                number_rows,
                is_stored,
            )?;
            return Ok(ColumnarValue::Array(Arc::new(Int64Array::from(values))));
        }
        let columns: Vec<ArrayRef> = args
            .iter()
            .map(|argument| argument.to_array(number_rows))
            .collect::<Result<_>>()?;
        let mut results = Vec::with_capacity(number_rows);
        for row in 0..number_rows {
            let arguments: Vec<_> = columns
                .iter()
                .map(|column| ScalarValue::try_from_array(column, row))
                .collect::<Result<_>>()?;
            results.push(self.call(&arguments)?);
        }
        Ok(ColumnarValue::Array(match number_rows {
            0 => ScalarValue::try_from(self.return_type(&[])?)?.to_array_of_size(0)?,
            _ => ScalarValue::iter_to_array(results)?,
        }))
    }
}

impl PartialEq for SequenceFunction {
    fn eq(&self, other: &Self) -> bool {
        self.operation == other.operation && Arc::ptr_eq(&self.session, &other.session)
    }
}

impl Eq for SequenceFunction {}

impl Hash for SequenceFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.operation.hash(state);
    }
}
