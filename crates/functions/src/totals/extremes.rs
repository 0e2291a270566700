//! `min` and `max` of floats. In groups, DataFusion's start from the largest finite value, and keep
//! or drop a NaN by where it comes. Here NaN is the greatest value, as it is everywhere else.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::compute::{cast, nullif, prep_null_mask_filter};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::Result;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use datafusion::physical_expr::NullState;

/// What to call in the place of `function`, when its argument is a float.
pub(crate) fn float_stand_in(function: &Arc<AggregateUDF>) -> Option<Arc<AggregateUDF>> {
    let is_greatest = function.inner().downcast_ref::<Max>().is_some();
    (is_greatest || function.inner().downcast_ref::<Min>().is_some()).then(|| {
        Arc::new(
            Extreme {
                built_in: function.clone(),
                is_greatest,
            }
            .into(),
        )
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Extreme {
    built_in: Arc<AggregateUDF>,
    is_greatest: bool,
}

impl AggregateUDFImpl for Extreme {
    fn name(&self) -> &str {
        self.built_in.name()
    }

    fn signature(&self) -> &Signature {
        self.built_in.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.built_in.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.built_in.return_type(arguments)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let name = format_state_name(args.name, "value");
        Ok(vec![Arc::new(Field::new(
            name,
            args.return_type().clone(),
            true,
        ))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.built_in.accumulator(args)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(GroupedExtremes {
            is_greatest: self.is_greatest,
            data_type: args.return_type().clone(),
            best: Vec::new(),
            seen: NullState::new(),
        }))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

struct GroupedExtremes {
    is_greatest: bool,
    data_type: DataType,
    /// Holds every narrower float exactly.
    best: Vec<f64>,
    seen: NullState,
}

impl GroupsAccumulator for GroupedExtremes {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        let (values, is_greatest) = (cast(&values[0], &DataType::Float64)?, self.is_greatest);
        self.best.resize(
            group_count,
            if is_greatest {
                f64::NEG_INFINITY
            } else {
                f64::NAN
            },
        );
        self.seen.accumulate(
            groups,
            values.as_primitive::<Float64Type>(),
            filter,
            group_count,
            |group, value| {
                let best = &mut self.best[group];
                let (less, more) = if is_greatest {
                    (*best, value)
                } else {
                    (value, *best)
                };
                if more > less || more.is_nan() {
                    *best = value;
                }
            },
        );
        Ok(())
    }

    fn merge_batch(
        &mut self,
        states: &[ArrayRef],
        groups: &[usize],
        group_count: usize,
    ) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let best = Float64Array::new(
            emit_to.take_needed(&mut self.best).into(),
            self.seen.build(emit_to),
        );
        Ok(cast(&best, &self.data_type)?)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit_to)?])
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> Result<Vec<ArrayRef>> {
        let Some(filter) = filter else {
            return Ok(values.to_vec());
        };
        let passes = if filter.null_count() > 0 {
            prep_null_mask_filter(filter)
        } else {
            filter.clone()
        };
        Ok(vec![nullif(
            &values[0],
            &BooleanArray::new(!passes.values(), None),
        )?])
    }

    fn size(&self) -> usize {
        self.best.capacity() * size_of::<f64>() + self.seen.size()
    }
}
