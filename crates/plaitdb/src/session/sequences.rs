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
use plaitdb_tables::{ColumnDefinition, Privilege, RelationKind, SequenceDefinition, Session};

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

/// The same, for a user who must have one of two privileges on it.
fn permitted_sequence(
    session: &Session,
    name: &str,
    either: [Privilege; 2],
) -> crate::Result<Arc<SequenceDefinition>> {
    let sequence = sequence_named(session, name)?;
    let require = |privilege| session.require(privilege, &sequence.name);
    require(either[0])
        .or_else(|_| require(either[1]))
        .map(|()| sequence)
}

/// An identity column's sequence goes with the right to write its table.
fn sequence_to_advance(
    session: &Session,
    name: &str,
    is_default: bool,
) -> crate::Result<Arc<SequenceDefinition>> {
    permitted_sequence(session, name, [Privilege::Usage, Privilege::Update]).or_else(|refusal| {
        let (sequence, catalog) = (sequence_named(session, name)?, session.catalog());
        let is_its_column = |column: &ColumnDefinition| {
            column.identity.is_some() && column.sequence.as_ref() == Some(&sequence.name)
        };
        let table = catalog
            .tables()
            .find(|table| table.columns().iter().any(is_its_column));
        let may =
            |privilege| table.is_some_and(|table| session.require(privilege, table.name()).is_ok());
        match is_default && (may(Privilege::Insert) || may(Privilege::Update)) {
            true => Ok(sequence),
            false => Err(refusal),
        }
    })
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
                .next_values(
                    &*sequence_to_advance(session, text(0), is_stored)?,
                    1,
                    is_stored,
                )?
                .pop()
                .into(),
            (Operation::Current, _) => session
                .last_value(Some(&*permitted_sequence(
                    session,
                    text(0),
                    [Privilege::Usage, Privilege::Select],
                )?))?
                .into(),
            (Operation::Set, [_, ScalarValue::Int64(Some(value)), is_used @ ..]) => {
                session.set_value(
                    &*permitted_sequence(session, text(0), [Privilege::Update; 2])?,
                    *value,
                    is_used != [ScalarValue::from(false)],
                )?;
                (*value).into()
            }
            (Operation::OfColumn, _) => {
                let catalog = session.catalog();
                let name = resolve(session, &catalog, &TableReference::parse_str(text(0)))?;
                if catalog
                    .kind_of(&name)
                    .is_some_and(|kind| kind != RelationKind::Table)
                {
                    return Ok(ScalarValue::Utf8(None));
                }
                let table = catalog.table(&name)?;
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
                &*sequence_to_advance(&self.session, name, is_stored)?,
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
