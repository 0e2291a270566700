//! `pg_advisory_lock` and its kin.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, StringViewArray};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, internal_err};
use datafusion::logical_expr::async_udf::{AsyncScalarUDF, AsyncScalarUDFImpl};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};
use futures::FutureExt;
use parking_lot::Mutex;
use plaitdb_functions::{CastContext, SqlState, SqlType, cast_array};
use plaitdb_tables::{AdvisoryKey, AdvisoryLock, Session};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
    Wait,
    Try,
    Unlock,
    UnlockAll,
}

#[derive(Debug)]
struct Advisory {
    name: String,
    action: Action,
    session: Arc<Session>,
    signature: Signature,
    /// Those of a statement that is a transaction by itself. They go with its plan.
    held: Mutex<Vec<AdvisoryLock>>,
}

pub(super) fn function(session: &Arc<Session>, name: &str) -> Option<Arc<ScalarUDF>> {
    let action = match name.strip_suffix("_shared").unwrap_or(name) {
        "pg_advisory_lock" | "pg_advisory_xact_lock" => Action::Wait,
        "pg_try_advisory_lock" | "pg_try_advisory_xact_lock" => Action::Try,
        "pg_advisory_unlock" => Action::Unlock,
        _ if name == "pg_advisory_unlock_all" => Action::UnlockAll,
        _ => return None,
    };
    let arguments = match action {
        Action::UnlockAll => vec![TypeSignature::Nullary],
        _ => vec![TypeSignature::Any(1), TypeSignature::Any(2)],
    };
    let function = Advisory {
        name: name.to_owned(),
        action,
        session: session.clone(),
        signature: Signature::one_of(arguments, Volatility::Volatile),
        held: Mutex::default(),
    };
    Some(Arc::new(match action {
        Action::Wait => AsyncScalarUDF::new(Arc::new(function)).into_scalar_udf(),
        _ => function.into(),
    }))
}

/// `None` for a row with a NULL.
fn keys_of(call: &ScalarFunctionArgs) -> Result<Vec<Option<AdvisoryKey>>> {
    let mut parts = Vec::new();
    for argument in &call.args {
        let values = argument.to_array(call.number_rows)?;
        if values.data_type().is_floating() || values.data_type().is_decimal() {
            return SqlState::UNDEFINED_FUNCTION
                .fail("the key of an advisory lock is one bigint or two integers");
        }
        let declared = if call.args.len() == 1 {
            SqlType::BigInt
        } else {
            SqlType::Integer
        };
        let checked = cast_array(&values, &declared, CastContext::Assignment)?;
        parts.push(
            cast_array(&checked, &SqlType::BigInt, CastContext::Assignment)?
                .as_primitive::<Int64Type>()
                .clone(),
        );
    }
    Ok(match &parts[..] {
        [only] => only.iter().map(|key| key.map(AdvisoryKey::One)).collect(),
        [one, other] => one
            .iter()
            .zip(other)
            .map(|(one, other)| Some(AdvisoryKey::Two(one? as i32, other? as i32)))
            .collect(),
        _ => vec![Some(AdvisoryKey::One(0)); call.number_rows],
    })
}

impl Advisory {
    /// Returns whether the lock was taken, or had been held.
    async fn act(&self, key: AdvisoryKey) -> crate::Result<bool> {
        let (session, is_shared) = (&self.session, self.name.ends_with("_shared"));
        let lock = match self.action {
            Action::Wait => Some(session.advisory_lock(key, is_shared).await?),
            Action::Try => session.try_advisory_lock(key, is_shared)?,
            Action::Unlock => return Ok(session.unlock_advisory(key, is_shared)),
            Action::UnlockAll => {
                session.unlock_all_advisory();
                None
            }
        };
        let Some(lock) = lock else { return Ok(false) };
        match self.name.contains("_xact_") {
            true => self.held.lock().extend(session.keep_for_transaction(lock)),
            false => session.keep_for_session(lock),
        }
        Ok(true)
    }

    fn tells_outcome(&self) -> bool {
        matches!(self.action, Action::Try | Action::Unlock)
    }
}

#[async_trait]
impl AsyncScalarUDFImpl for Advisory {
    async fn invoke_async_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut outcomes = Vec::new();
        for key in keys_of(&call)? {
            outcomes.push(match key {
                Some(key) => Some(self.act(key).await?),
                None => None,
            });
        }
        // PostgreSQL's `void` reads as empty text.
        Ok(ColumnarValue::Array(match self.tells_outcome() {
            true => Arc::new(BooleanArray::from(outcomes)) as ArrayRef,
            false => Arc::new(StringViewArray::from_iter(
                outcomes.iter().map(|outcome| outcome.map(|_| "")),
            )),
        }))
    }
}

impl ScalarUDFImpl for Advisory {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.tells_outcome() {
            DataType::Boolean
        } else {
            DataType::Utf8View
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.invoke_async_with_args(call)
            .now_or_never()
            .unwrap_or_else(|| internal_err!("{} cannot wait here", self.name))
    }
}

impl PartialEq for Advisory {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && Arc::ptr_eq(&self.session, &other.session)
    }
}

impl Eq for Advisory {}

impl Hash for Advisory {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
