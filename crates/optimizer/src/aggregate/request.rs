//! An aggregate as expressions over its input, and the planning of it.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, InputOrderMode};

use super::dependencies::determined;
use super::dictionaries::with_dictionaries;
use super::{Call, GroupExec, GroupKey, GroupSpec};
use crate::estimate::Estimator;
use crate::exprs::{Expr, Plan, as_column, columns_read, inline, place, project};

/// A key with more values than this is unlikely to be stored as a dictionary.
const MOST_DICTIONARY_VALUES: f64 = 4096.0;

#[derive(Clone)]
pub(super) struct RequestedCall {
    pub(super) function: Arc<AggregateFunctionExpr>,
    pub(super) source: SchemaRef,
    pub(super) arguments: Vec<Expr>,
    pub(super) filter: Option<Expr>,
}

#[derive(Clone)]
pub(crate) struct Request {
    pub(super) input: Plan,
    pub(super) keys: Vec<Expr>,
    pub(super) calls: Vec<RequestedCall>,
    pub(super) takes_states: bool,
    /// `None` asks for states.
    pub(super) schema: Option<SchemaRef>,
}

impl Request {
    /// `None` unless `plan` is both stages of an aggregate that needs no order and has plain groups.
    pub(crate) fn of(plan: &Plan) -> Option<Self> {
        let last = plan.downcast_ref::<AggregateExec>()?;
        let first = last.input().downcast_ref::<AggregateExec>()?;
        let is_plain = |stage: &AggregateExec| {
            stage.limit_options().is_none()
                && *stage.input_order_mode() == InputOrderMode::Linear
                && stage
                    .aggr_expr()
                    .iter()
                    .all(|call| call.order_bys().is_empty())
        };
        let groups = first.group_expr();
        let is_served = matches!(
            last.mode(),
            AggregateMode::Final | AggregateMode::FinalPartitioned
        ) && *first.mode() == AggregateMode::Partial
            && is_plain(first)
            && is_plain(last)
            && groups.is_single()
            && !groups.is_empty()
            && !first.input().boundedness().is_unbounded();
        let calls = first.aggr_expr().iter().zip(first.filter_expr());
        let calls = calls.map(|(function, filter)| RequestedCall {
            function: function.clone(),
            source: first.input_schema(),
            arguments: function.expressions(),
            filter: filter.clone(),
        });
        is_served.then(|| Self {
            input: first.input().clone(),
            keys: groups.input_exprs(),
            calls: calls.collect(),
            takes_states: false,
            schema: Some(last.schema()),
        })
    }

    pub(super) fn call_inputs(&self) -> impl Iterator<Item = &Expr> {
        self.calls
            .iter()
            .flat_map(|call| call.arguments.iter().chain(&call.filter))
    }

    /// The same request over `input`, where its former input's columns are `values`.
    pub(super) fn over(mut self, input: Plan, values: &[Expr]) -> Result<Self> {
        let calls = self
            .calls
            .iter_mut()
            .flat_map(|call| call.arguments.iter_mut().chain(&mut call.filter));
        for expr in self.keys.iter_mut().chain(calls) {
            *expr = inline(expr, values)?;
        }
        Ok(Self { input, ..self })
    }

    /// For each key whether the others determine it, and the number of groups.
    pub(super) fn groups(&self, estimator: &mut Estimator) -> Result<(Vec<bool>, f64)> {
        let input = estimator.estimate(&self.input)?;
        let determined = determined(&self.input, &self.keys)?;
        let deciding = self
            .keys
            .iter()
            .zip(&determined)
            .filter(|(_, determined)| !**determined);
        let deciding: Vec<_> = deciding.map(|(key, _)| input.value(key)).collect();
        Ok((determined, input.groups(&deciding)))
    }

    pub(crate) fn plan(self, estimator: &mut Estimator) -> Result<Plan> {
        let (determined, estimated_rows) = self.groups(estimator)?;
        let mut values = Vec::new();
        let mut column_of = |value: &Expr| match is_volatile(value) {
            true => {
                values.push(value.clone());
                values.len() - 1
            }
            false => place(&mut values, value.clone()),
        };
        let keys = self.keys.iter().zip(determined);
        let keys: Vec<_> = keys
            .map(|(key, is_determined)| GroupKey {
                column: column_of(key),
                is_determined,
            })
            .collect();
        let calls = self.calls.iter().map(|call| Call {
            function: call.function.clone(),
            source: call.source.clone(),
            arguments: call.arguments.iter().map(&mut column_of).collect(),
            filter: call.filter.as_ref().map(&mut column_of),
        });
        let calls: Vec<_> = calls.collect();
        let schema = match &self.schema {
            Some(schema) => schema.clone(),
            None => {
                let keys = project(self.input.clone(), self.keys.clone())?.schema();
                GroupSpec::state_schema(&keys, self.keys.len(), &calls)?
            }
        };

        let estimate = estimator.estimate(&self.input)?;
        let computed = self.keys.iter().filter(|key| as_column(key).is_none());
        let used_as_values = columns_read(self.call_inputs().chain(computed));
        let coded = self.keys.iter().filter_map(as_column).filter(|key| {
            !used_as_values.contains(key)
                && estimate.columns[*key].domain() <= MOST_DICTIONARY_VALUES
        });
        let input = with_dictionaries(&self.input, coded.collect())?;
        let spec = GroupSpec {
            keys,
            calls,
            takes_states: self.takes_states,
            gives_states: self.schema.is_none(),
            schema,
            estimated_rows,
        };
        Ok(GroupExec::plan(project(input, values)?, spec))
    }
}
