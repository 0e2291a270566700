//! What an aggregate computes. It reads only columns, which a projection beneath it provides.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GroupKey {
    pub(crate) column: usize,
    /// The other keys settle its value, so it is carried along and never compared.
    pub(crate) is_determined: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    /// Serves only to make accumulators. Its expressions read rows of `source`.
    pub(crate) function: Arc<AggregateFunctionExpr>,
    pub(crate) source: SchemaRef,
    /// The columns of its arguments, or of its states.
    pub(crate) arguments: Vec<usize>,
    pub(crate) filter: Option<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct GroupSpec {
    /// At least one is not determined.
    pub(crate) keys: Vec<GroupKey>,
    pub(crate) calls: Vec<Call>,
    pub(crate) takes_states: bool,
    pub(crate) gives_states: bool,
    /// Starts with the keys.
    pub(crate) schema: SchemaRef,
    pub(crate) estimated_rows: f64,
}

impl GroupSpec {
    /// The keys, and then each call's states.
    pub(crate) fn state_schema(
        keys: &Schema,
        key_count: usize,
        calls: &[Call],
    ) -> Result<SchemaRef> {
        let mut fields = keys.fields()[..key_count].to_vec();
        for call in calls {
            let states = call.function.state_fields()?.into_iter();
            fields.extend(states.map(|state| Arc::new(state.as_ref().clone().with_nullable(true))));
        }
        Ok(Arc::new(Schema::new(fields)))
    }

    /// The first stage, which gives states, and the second, which takes them.
    pub(crate) fn stages(&self) -> Result<[Self; 2]> {
        let first = Self {
            gives_states: true,
            schema: Self::state_schema(&self.schema, self.keys.len(), &self.calls)?,
            ..self.clone()
        };
        let mut second = Self {
            takes_states: true,
            ..self.clone()
        };
        let mut columns = 0..;
        for (key, column) in second.keys.iter_mut().zip(&mut columns) {
            key.column = column;
        }
        for call in &mut second.calls {
            call.arguments = columns
                .by_ref()
                .take(call.function.state_fields()?.len())
                .collect();
            call.filter = None;
        }
        Ok([first, second])
    }

    /// The positions among the keys of those that tell groups apart.
    pub(crate) fn deciding_keys(&self) -> Vec<usize> {
        (0..self.keys.len())
            .filter(|key| !self.keys[*key].is_determined)
            .collect()
    }
}
