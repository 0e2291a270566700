//! Serializes the optimizer's plan nodes and functions with `datafusion-proto`.

mod messages;
mod nodes;

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::proto_decode::PhysicalExprDecodeCtx;
use datafusion::physical_expr_common::physical_expr::proto_encode::PhysicalExprEncodeCtx;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    DefaultPhysicalExtensionCodec, PhysicalExtensionCodec, PhysicalPlanDecodeContext,
    PhysicalProtoConverterExtension,
};
use prost::Message;

use crate::decorrelate::only_value;
use messages::{Kind, Node};

/// A [`PhysicalExtensionCodec`] for plans that the optimizer has made.
///
/// A decoded plan gives the same rows and keeps its Bloom filters. It computes a repeated aggregate
/// once for each use.
#[derive(Debug)]
pub struct PlanCodec {
    others: Arc<dyn PhysicalExtensionCodec>,
}

impl PlanCodec {
    /// `others` serializes whatever else is unknown to DataFusion.
    pub fn wrapping(others: Arc<dyn PhysicalExtensionCodec>) -> Self {
        Self { others }
    }
}

impl Default for PlanCodec {
    fn default() -> Self {
        Self::wrapping(Arc::new(DefaultPhysicalExtensionCodec {}))
    }
}

fn own_function(name: &str) -> Option<Arc<ScalarUDF>> {
    Some(only_value()).filter(|function| function.name() == name)
}

impl PhysicalExtensionCodec for PlanCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let kind = match nodes::encode(&node, self, converter)? {
            Some(kind) => kind,
            None => {
                let mut bytes = Vec::new();
                self.others.try_encode(node, &mut bytes, converter)?;
                Kind::Other(bytes)
            }
        };
        out.extend(Node { kind: Some(kind) }.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        match Node::decode(bytes)
            .ok()
            .and_then(|node| node.kind)
            .ok_or_else(damaged)?
        {
            Kind::Other(bytes) => self.others.try_decode(&bytes, inputs, context, converter),
            kind => nodes::decode(
                kind,
                inputs.to_vec(),
                &PhysicalPlanDecodeContext::new(context, self),
                converter,
            ),
        }
    }

    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> Result<()> {
        match own_function(function.name()) {
            Some(_) => Ok(()),
            None => self.others.try_encode_udf(function, out),
        }
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        own_function(name).map_or_else(|| self.others.try_decode_udf(name, bytes), Ok)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, out: &mut Vec<u8>) -> Result<()> {
        self.others.try_encode_udaf(function, out)
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
        self.others.try_decode_udaf(name, bytes)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, out: &mut Vec<u8>) -> Result<()> {
        self.others.try_encode_udwf(function, out)
    }

    fn try_decode_udwf(&self, name: &str, bytes: &[u8]) -> Result<Arc<WindowUDF>> {
        self.others.try_decode_udwf(name, bytes)
    }

    fn try_encode_higher_order_function(
        &self,
        function: &HigherOrderUDF,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        self.others.try_encode_higher_order_function(function, out)
    }

    fn try_decode_higher_order_function(
        &self,
        name: &str,
        bytes: &[u8],
    ) -> Result<Arc<HigherOrderUDF>> {
        self.others.try_decode_higher_order_function(name, bytes)
    }

    fn try_encode_expr(
        &self,
        expr: &Arc<dyn PhysicalExpr>,
        out: &mut Vec<u8>,
        context: &PhysicalExprEncodeCtx<'_>,
    ) -> Result<()> {
        self.others.try_encode_expr(expr, out, context)
    }

    fn try_decode_expr(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn PhysicalExpr>],
        context: &PhysicalExprDecodeCtx<'_>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        self.others.try_decode_expr(bytes, inputs, context)
    }
}

fn damaged() -> DataFusionError {
    plan_datafusion_err!("the serialized plan is damaged, or comes from another version")
}
