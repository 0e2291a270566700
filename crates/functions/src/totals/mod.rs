//! `sum` and `avg` of integers and decimals: exact, checked, and with PostgreSQL's result types.
//! Other types keep DataFusion's result types, and are checked for overflow.

mod exact;
mod extremes;
mod grouped;
mod inexact;
mod intervals;
mod single;
mod sliding;

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Field, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, plan_err};
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::sum::{Sum, sum_udaf};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, LogicalPlan, ReversedUDAF,
    Signature, Volatility,
};
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};

use crate::arithmetic::Digits;
use exact::{Exact, Kind};
pub(crate) use extremes::float_stand_in;
use grouped::GroupedTotals;
use inexact::{Finite, TimeSum};
pub(crate) use intervals::interval_stand_in;
use single::SingleTotal;
use sliding::SlidingFloats;

pub(crate) fn functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    [Total::function(Kind::Sum), Total::function(Kind::Average)]
        .into_iter()
        .chain(intervals::functions())
}

/// Whether it is `sum` or `avg`. For exact numbers their states are a decimal sum, and for `avg` a count.
pub fn is_total(function: &AggregateUDF) -> bool {
    function.inner().is::<Total>()
}

/// A checked stand-in for DataFusion's `sum`, which the DataFrame API reaches without asking the
/// session. It keeps the result type that the DataFrame's schema has already promised.
pub(crate) fn checked_stand_in(function: &AggregateUDF) -> Option<Arc<AggregateUDF>> {
    let is_built_in_sum = function.inner().downcast_ref::<Sum>().is_some();
    is_built_in_sum.then(|| Total::function(Kind::SumAsDataFusionTypesIt))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Total {
    kind: Kind,
    signature: Signature,
    built_in: Arc<AggregateUDF>,
}

impl Total {
    fn function(kind: Kind) -> Arc<AggregateUDF> {
        let built_in = if kind == Kind::Average {
            avg_udaf()
        } else {
            sum_udaf()
        };
        let signature = Signature::user_defined(Volatility::Immutable);
        Arc::new(AggregateUDF::from(Self {
            kind,
            signature,
            built_in,
        }))
    }

    fn sums_time(&self, args: &AccumulatorArgs) -> bool {
        self.kind != Kind::Average && !args.is_distinct && args.return_type().is_temporal()
    }

    fn exact(&self, inputs: &[FieldRef], result: &FieldRef) -> Option<Exact> {
        Exact::new(self.kind, inputs.first()?.data_type(), result.data_type())
    }
}

impl AggregateUDFImpl for Total {
    fn name(&self) -> &str {
        self.built_in.name()
    }

    fn aliases(&self) -> &[String] {
        self.built_in.aliases()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        use DataType::*;
        let [argument] = arguments else {
            return plan_err!("{} takes one argument", self.name());
        };
        let postgres_types = self.kind != Kind::SumAsDataFusionTypesIt;
        Ok(vec![match (argument, Digits::of(argument)) {
            (Dictionary(_, values), _) => return self.coerce_types(&[values.as_ref().clone()]),
            (Int8 | UInt8 | Int16 | UInt16 | Int32, _) if postgres_types => Int32,
            // The analyzer gives their average to another function.
            (Interval(_), _) if self.kind == Kind::Average => crate::SqlType::Interval.arrow(),
            (UInt32 | Int64, _) if postgres_types => Int64,
            (_, Some(digits)) if postgres_types => digits.exact_type(),
            _ => {
                let field = Arc::new(Field::new("", argument.clone(), true));
                let coerced = fields_with_udf(&[field], self.built_in.as_ref())
                    .or_else(|_| plan_err!("{} does not take {argument}", self.name()))?;
                return Ok(coerced
                    .iter()
                    .map(|field| field.data_type().clone())
                    .collect());
            }
        }])
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match arguments
            .first()
            .and_then(|argument| self.kind.postgres_result_type(argument))
        {
            Some(result) => Ok(result),
            None if self.kind == Kind::Average && matches!(arguments, [DataType::Interval(_)]) => {
                Ok(arguments[0].clone())
            }
            None => self.built_in.return_type(arguments),
        }
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let Some(exact) = self.exact(args.input_fields, &args.return_field) else {
            return self.built_in.state_fields(args);
        };
        let field = |part, data_type| {
            Arc::new(Field::new(
                format_state_name(args.name, part),
                data_type,
                true,
            ))
        };
        Ok(match (args.is_distinct, exact.counts()) {
            (true, _) => vec![field("values", DataType::new_list(exact.sum_type(), true))],
            (false, true) => vec![
                field("sum", exact.sum_type()),
                field("count", DataType::UInt64),
            ],
            (false, false) => vec![field("sum", exact.sum_type())],
        })
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(match self.exact(args.expr_fields, &args.return_field) {
            Some(exact) => Box::new(SingleTotal::new(exact, args.is_distinct)),
            None if self.sums_time(&args) => Box::new(TimeSum::new(args.return_type())?),
            None => Box::new(Finite::new(self.built_in.accumulator(args)?)),
        })
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        match self.exact(args.expr_fields, &args.return_field) {
            None if *args.return_type() == DataType::Float64 && !args.is_distinct => {
                Ok(Box::new(Finite::<Box<dyn Accumulator>>::new(Box::new(
                    SlidingFloats::new(self.kind == Kind::Average),
                ))))
            }
            None if !self.sums_time(&args) => Ok(Box::new(Finite::new(
                self.built_in.create_sliding_accumulator(args)?,
            ))),
            _ => self.accumulator(args),
        }
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        match self.exact(args.expr_fields, &args.return_field) {
            Some(_) => !args.is_distinct,
            None => !self.sums_time(&args) && self.built_in.groups_accumulator_supported(args),
        }
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(match self.exact(args.expr_fields, &args.return_field) {
            Some(exact) if exact.is_wide() => Box::new(GroupedTotals::<Decimal256Type>::new(exact)),
            Some(exact) => Box::new(GroupedTotals::<Decimal128Type>::new(exact)),
            None => Box::new(Finite::new(self.built_in.create_groups_accumulator(args)?)),
        })
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

/// DataFusion rewrites `count(DISTINCT a), sum(b)` into a sum of sums. Here the sum of a sum can
/// have another type than the sum, so such a rewrite is dropped.
pub(crate) fn keep_result_types(optimizer: &mut Optimizer) {
    for rule in &mut optimizer.rules {
        if rule.name() == "single_distinct_aggregation_to_group_by" {
            *rule = Arc::new(KeepResultTypes(rule.clone()));
        }
    }
}

#[derive(Debug)]
struct KeepResultTypes(Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for KeepResultTypes {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if !matches!(plan, LogicalPlan::Aggregate(_)) {
            return Ok(Transformed::no(plan));
        }
        let rewritten = self.0.rewrite(plan.clone(), config)?;
        let mut fields = plan
            .schema()
            .fields()
            .iter()
            .zip(rewritten.data.schema().fields());
        match fields.all(|(before, after)| before.data_type() == after.data_type()) {
            true => Ok(rewritten),
            false => Ok(Transformed::no(plan)),
        }
    }
}
