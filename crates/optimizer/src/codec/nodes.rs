//! Converts each of the optimizer's plan nodes to its message and back.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};

use super::damaged;
use super::messages::{self, Kind};
use crate::aggregate::{Call, GroupExec, GroupKey, GroupSpec};
use crate::bloom::{BloomFilterExec, KeyFilterInput};
use crate::charge::ChargeExec;
use crate::exprs::{Plan, column, columns_read, inputs};
use crate::join::{JoinExec, JoinParts};
use crate::share::SharedExec;
use crate::spread::ReceiveExec;

type Converter<'a> = &'a dyn PhysicalProtoConverterExtension;

/// `None` if the node is not the optimizer's.
pub(super) fn encode(
    node: &Plan,
    codec: &dyn PhysicalExtensionCodec,
    converter: Converter,
) -> Result<Option<Kind>> {
    let numbers = |columns: &[usize]| columns.iter().map(|column| *column as u32).collect();
    Ok(Some(
        if let Some((join, parts)) = node.downcast_ref::<JoinExec>().zip(JoinParts::of(node)?) {
            let conditions = parts
                .conditions
                .iter()
                .map(|condition| converter.physical_expr_to_proto(condition, codec));
            Kind::Join(Box::new(messages::Join {
                kind: parts.kind.to_string(),
                filters: join
                    .spec
                    .keys
                    .iter()
                    .map(|key| key.filter.unwrap_or(0))
                    .collect(),
                conditions: conditions.collect::<Result<_>>()?,
                output: numbers(&parts.output),
                estimated_rows: join.spec.estimated_rows,
            }))
        } else if let Some(GroupExec { spec, .. }) = node.downcast_ref() {
            let calls = spec.calls.iter().map(|call| {
                Ok(messages::Call {
                    function: Some(converter.execution_plan_to_proto(&carrier(call)?, codec)?),
                    arguments: numbers(&call.arguments),
                    filter: call.filter.map(|filter| filter as u32),
                })
            });
            Kind::Aggregate(messages::Aggregate {
                keys: spec.keys.iter().map(|key| key.column as u32).collect(),
                determined: spec.keys.iter().map(|key| key.is_determined).collect(),
                calls: calls.collect::<Result<_>>()?,
                takes_states: spec.takes_states,
                gives_states: spec.gives_states,
                schema: Some(spec.schema.as_ref().try_into()?),
                estimated_rows: spec.estimated_rows,
            })
        } else if let Some(BloomFilterExec { filters, .. }) = node.downcast_ref() {
            Kind::BloomFilter(messages::BloomFilter {
                numbers: filters.iter().map(KeyFilterInput::number).collect(),
                columns: filters
                    .iter()
                    .map(|filter| filter.column() as u32)
                    .collect(),
            })
        } else if let Some(receive) = node.downcast_ref::<ReceiveExec>() {
            Kind::Receive(messages::Receive {
                stage: receive.stage as u32,
                partitions: node.properties().partitioning.partition_count() as u32,
                schema: Some(node.schema().as_ref().try_into()?),
            })
        } else if node.is::<ChargeExec>() {
            Kind::Charge(())
        } else if node.is::<SharedExec>() {
            Kind::Shared(node.schema().as_ref().try_into()?)
        } else {
            return Ok(None);
        },
    ))
}

/// A node of DataFusion's that holds the call's function, with columns for what is not constant.
fn carrier(call: &Call) -> Result<Plan> {
    let arguments = call.function.expressions();
    let fields = arguments
        .iter()
        .map(|argument| argument.return_field(&call.source));
    let schema = Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?));
    let arguments =
        arguments
            .into_iter()
            .enumerate()
            .map(|(index, argument)| match argument.is::<Literal>() {
                true => argument,
                false => column(&schema, index),
            });
    let function = call
        .function
        .with_new_expressions(arguments.collect(), Vec::new())
        .ok_or_else(damaged)?;
    let (no_groups, input) = (
        PhysicalGroupBy::new_single(Vec::new()),
        Arc::new(EmptyExec::new(schema.clone())),
    );
    let node = AggregateExec::try_new(
        AggregateMode::Partial,
        no_groups,
        vec![Arc::new(function)],
        vec![None],
        input,
        schema,
    );
    Ok(Arc::new(node?))
}

pub(super) fn decode(
    kind: Kind,
    children: Vec<Plan>,
    context: &PhysicalPlanDecodeContext,
    converter: Converter,
) -> Result<Plan> {
    if let Kind::Join(join) = kind {
        return decode_join(*join, inputs(children)?, context, converter);
    }
    if let Kind::Receive(receive) = kind {
        let schema = Arc::new((&receive.schema.ok_or_else(damaged)?).try_into()?);
        return Ok(ReceiveExec::plan(
            receive.stage as usize,
            schema,
            receive.partitions as usize,
        ));
    }
    let [input] = inputs(children)?;
    let schema = input.schema();
    let checked = |column: u32| {
        Some(column as usize)
            .filter(|column| *column < schema.fields().len())
            .ok_or_else(damaged)
    };
    match kind {
        Kind::Aggregate(aggregate) => {
            let keys = aggregate.keys.into_iter().zip(aggregate.determined);
            let keys = keys.map(|(key, is_determined)| {
                Ok(GroupKey {
                    column: checked(key)?,
                    is_determined,
                })
            });
            let calls = aggregate.calls.into_iter().map(|call| {
                let carrier = converter
                    .proto_to_execution_plan(&call.function.ok_or_else(damaged)?, context)?;
                let carrier = carrier
                    .downcast_ref::<AggregateExec>()
                    .ok_or_else(damaged)?;
                Ok(Call {
                    function: carrier.aggr_expr().first().ok_or_else(damaged)?.clone(),
                    source: carrier.input_schema(),
                    arguments: call
                        .arguments
                        .into_iter()
                        .map(checked)
                        .collect::<Result<_>>()?,
                    filter: call.filter.map(checked).transpose()?,
                })
            });
            let spec = GroupSpec {
                keys: keys.collect::<Result<_>>()?,
                calls: calls.collect::<Result<_>>()?,
                takes_states: aggregate.takes_states,
                gives_states: aggregate.gives_states,
                schema: Arc::new((&aggregate.schema.ok_or_else(damaged)?).try_into()?),
                estimated_rows: aggregate.estimated_rows,
            };
            let is_whole = spec.keys.len() <= spec.schema.fields().len()
                && spec.keys.iter().any(|key| !key.is_determined);
            is_whole
                .then(|| GroupExec::plan(input, spec))
                .ok_or_else(damaged)
        }
        Kind::BloomFilter(filters) => {
            let filters = filters.numbers.into_iter().zip(filters.columns);
            let filters = filters
                .map(|(number, column)| Ok(KeyFilterInput::new(number, checked(column)?, &schema)));
            let filters = filters.collect::<Result<_>>()?;
            Ok(BloomFilterExec::plan(input, filters))
        }
        Kind::Shared(schema) => Ok(SharedExec::alone(input, Arc::new((&schema).try_into()?))),
        Kind::Charge(()) => Ok(Arc::new(ChargeExec { input })),
        Kind::Join(_) | Kind::Receive(_) | Kind::Other(_) => Err(damaged()),
    }
}

/// The keys come first among the conditions, so they are found again in the same order.
fn decode_join(
    join: messages::Join,
    sides: [Plan; 2],
    context: &PhysicalPlanDecodeContext,
    converter: Converter,
) -> Result<Plan> {
    let mut parts = JoinParts {
        sides,
        kind: join.kind.parse()?,
        conditions: Vec::new(),
        output: join
            .output
            .into_iter()
            .map(|number| number as usize)
            .collect(),
    };
    let schema = parts.schema();
    for condition in &join.conditions {
        parts
            .conditions
            .push(converter.proto_to_physical_expr(condition, &schema, context)?);
    }
    if columns_read(&parts.conditions)
        .last()
        .is_some_and(|last| *last >= parts.width())
    {
        return Err(damaged());
    }
    let plain = parts.into_join(join.estimated_rows)?;
    let plain = plain.downcast_ref::<JoinExec>().ok_or_else(damaged)?;
    let mut spec = plain.spec.as_ref().clone();
    for (key, number) in spec.keys.iter_mut().zip(join.filters) {
        key.filter = (number != 0).then_some(number);
    }
    Ok(JoinExec::plan(
        plain.build.clone(),
        plain.probe.clone(),
        spec,
    ))
}
