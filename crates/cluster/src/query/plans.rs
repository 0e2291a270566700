//! Which parts of a plan can be sent to workers.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Result, not_impl_err};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{AggregateUDF, HigherOrderUDF, ScalarUDF, WindowUDF};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary,
};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use parking_lot::RwLock;
use plaitdb::internal::is_built_in;
use plaitdb_optimizer::PlanCodec;
use plaitdb_tables::{Statement, TableCodec, decode_function, encode_function};

type Plan = Arc<dyn ExecutionPlan>;

pub(super) fn encode_plan(plan: Plan, statement: &Arc<Statement>) -> Result<Vec<u8>> {
    Ok(physical_plan_to_bytes_with_extension_codec(plan, &codec(statement))?.into())
}

pub(super) fn decode_plan(
    bytes: &[u8],
    statement: &Arc<Statement>,
    context: &TaskContext,
) -> Result<Plan> {
    physical_plan_from_bytes_with_extension_codec(bytes, context, &codec(statement))
}

fn codec(statement: &Arc<Statement>) -> PlanCodec {
    PlanCodec::wrapping(Arc::new(TableCodec::for_stages_of(statement)))
}

/// The functions that workers have. A plan names its functions, so one that a session has put in
/// the place of a built-in one must stay with the session.
#[derive(Debug)]
pub(crate) struct Functions {
    built_in: SessionState,
    context: Arc<TaskContext>,
    /// Those that every worker has been given.
    pub(crate) added: RwLock<BTreeSet<String>>,
}

impl Functions {
    pub(crate) fn new(built_in: &SessionState) -> Arc<Self> {
        Arc::new(Self {
            built_in: built_in.clone(),
            context: built_in.task_ctx(),
            added: RwLock::default(),
        })
    }

    pub(crate) fn has_scalar(&self, function: &ScalarUDF) -> bool {
        let registered = self.built_in.scalar_functions().get(function.name());
        self.has(function.name(), function, registered) || is_built_in(function)
    }

    fn has<F: PartialEq>(&self, name: &str, function: &F, built_in: Option<&Arc<F>>) -> bool {
        self.added.read().contains(name) || built_in.is_some_and(|built_in| **built_in == *function)
    }

    /// Tries whether the node survives being sent.
    pub(crate) fn can_run(self: &Arc<Self>, node: &Plan) -> bool {
        let trial = || {
            let empty = |child: &Plan| {
                Arc::new(
                    EmptyExec::new(child.schema())
                        .with_partitions(child.output_partitioning().partition_count()),
                ) as Plan
            };
            let alone = replace_children_if_necessary(
                node.clone(),
                node.children().into_iter().map(empty).collect(),
            )?;
            let codec = PlanCodec::wrapping(self.clone());
            let bytes = physical_plan_to_bytes_with_extension_codec(alone, &codec)?;
            // What only workers have cannot be decoded here.
            let added = self.added.read();
            if added.iter().any(|name| {
                bytes
                    .windows(name.len().max(1))
                    .any(|part| part == name.as_bytes())
            }) {
                return Ok(true);
            }
            let back =
                physical_plan_from_bytes_with_extension_codec(&bytes, &self.context, &codec)?
                    .schema();
            let types = |schema: &datafusion::arrow::datatypes::Schema| {
                schema
                    .fields()
                    .iter()
                    .map(|field| field.data_type().clone())
                    .collect::<Vec<_>>()
            };
            Result::<_>::Ok(types(&back) == types(&node.schema()))
        };
        trial()
            .inspect_err(
                |error| tracing::debug!(%error, node = node.name(), "stays on the coordinator"),
            )
            .unwrap_or(false)
    }
}

fn require(name: &str, is_there: bool) -> Result<()> {
    if is_there {
        Ok(())
    } else {
        not_impl_err!("sending {name} to workers")
    }
}

impl PhysicalExtensionCodec for Functions {
    fn try_encode(
        &self,
        node: Plan,
        _: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        require(node.name(), false)
    }

    fn try_decode(
        &self,
        _: &[u8],
        _: &[Plan],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        not_impl_err!("receiving an unknown node")
    }

    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> Result<()> {
        encode_function(function, out);
        require(function.name(), self.has_scalar(function))
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        decode_function(name, bytes)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, _: &mut Vec<u8>) -> Result<()> {
        require(
            function.name(),
            self.has(
                function.name(),
                function,
                self.built_in.aggregate_functions().get(function.name()),
            ),
        )
    }

    fn try_encode_udwf(&self, function: &WindowUDF, _: &mut Vec<u8>) -> Result<()> {
        require(
            function.name(),
            self.has(
                function.name(),
                function,
                self.built_in.window_functions().get(function.name()),
            ),
        )
    }

    fn try_encode_higher_order_function(
        &self,
        function: &HigherOrderUDF,
        _: &mut Vec<u8>,
    ) -> Result<()> {
        require(
            function.name(),
            self.has(
                function.name(),
                function,
                self.built_in.higher_order_functions().get(function.name()),
            ),
        )
    }
}
