//! Serializes the plan nodes that read Plait tables, for `datafusion-proto`.
//!
//! A table is named by its id. A decoded plan reads it as the codec's session sees it when it runs.

use std::fmt;
use std::sync::{Arc, Weak};

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{DataFusionError, Result, not_impl_err, plan_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{ExecutionPlan, replace_children_if_necessary};
use datafusion_proto::physical_plan::{
    AsExecutionPlan, PhysicalExtensionCodec, PhysicalPlanDecodeContext,
    PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{self, PhysicalExprNode, PhysicalPlanNode};
use parking_lot::Mutex;
use plaitdb_federation::RemoteScanExec;
use plaitdb_functions::{built_in_named, is_built_in};
use plaitdb_optimizer::internal::KeyFilterInput;
use plaitdb_storage::{RowId, TableId};
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::blend::BlendScanExec;
use crate::catalog::IndexDefinition;
use crate::index::plan_read;
use crate::index::{IndexJoinExec, IndexScanExec, Lookup, Pass, SentPass};
use crate::maps::{MapOrder, MapScanExec};
use crate::remote::PlanHost;
use crate::runs::Runs;
use crate::scan::{ScanExec, TableRead};
use crate::session::Session;
use crate::session::{RowLock, Statement};
use crate::spread::split_id;

type Plan = Arc<dyn ExecutionPlan>;
type Converter<'a> = &'a dyn PhysicalProtoConverterExtension;

/// Begins a scan of attached servers. Any other node is a JSON object.
const REMOTE_TAG: u8 = b'r';
const BUILT_IN_TAG: u8 = b'd';

/// Expressions, schemas and plans within it are protobuf messages.
#[derive(Serialize, Deserialize)]
struct Sent {
    table: u64,
    lock: Option<RowLock>,
    schema: Vec<u8>,
    projection: Vec<usize>,
    filters: Vec<Vec<u8>>,
    way: Way,
}

#[derive(Serialize, Deserialize)]
enum Way {
    Maps(Option<MapOrder>),
    Scan {
        partitions: usize,
        dictionaries: Vec<usize>,
        /// Each filter's number and column.
        key_filters: Vec<(u32, usize)>,
    },
    Index {
        passes: Vec<SentPass>,
        entries: f64,
    },
    Join {
        join: Vec<u8>,
        index: u64,
        keys: Vec<(Vec<u8>, i128)>,
        most_outer_rows: usize,
    },
}

pub struct TableCodec {
    session: Arc<Session>,
    /// Shared by the scans that it has decoded, so that those of one run read one snapshot.
    runs: Mutex<Weak<Runs>>,
    /// The attempt whose stages it carries between a coordinator and a worker.
    statement: Option<Arc<Statement>>,
}

impl TableCodec {
    pub fn new(session: Arc<Session>) -> Self {
        Self {
            session,
            runs: Mutex::default(),
            statement: None,
        }
    }

    pub fn for_stages_of(statement: &Arc<Statement>) -> Self {
        Self {
            statement: Some(statement.clone()),
            ..Self::new(statement.session.clone())
        }
    }

    fn encode_expr(&self, expr: &Arc<dyn PhysicalExpr>, converter: Converter) -> Result<Vec<u8>> {
        Ok(converter
            .physical_expr_to_proto(expr, self)?
            .encode_to_vec())
    }

    fn way(&self, node: &Plan, converter: Converter) -> Result<(Arc<TableRead>, Way)> {
        if let Some(scan) = node.downcast_ref::<BlendScanExec>() {
            return self.way(&scan.ordinary, converter);
        }
        if let Some(scan) = node.downcast_ref::<MapScanExec>() {
            return Ok((scan.read.clone(), Way::Maps(scan.order)));
        }
        if let Some(scan) = node.downcast_ref::<ScanExec>() {
            let schema = scan.schema();
            let is_coded = |column: &usize| {
                matches!(schema.field(*column).data_type(), DataType::Dictionary(..))
            };
            let way = Way::Scan {
                partitions: scan.partition_count(),
                dictionaries: (0..schema.fields().len()).filter(is_coded).collect(),
                key_filters: scan
                    .key_filters
                    .iter()
                    .map(|filter| (filter.number(), filter.column()))
                    .collect(),
            };
            return Ok((scan.read.clone(), way));
        }
        if let Some(scan) = node.downcast_ref::<IndexScanExec>() {
            let passes = scan.passes.iter().map(Pass::sent).collect();
            return Ok((
                scan.read.clone(),
                Way::Index {
                    passes,
                    entries: scan.entries,
                },
            ));
        }
        let Some(IndexJoinExec { join, lookup, .. }) = node.downcast_ref() else {
            return not_impl_err!("serializing {}", node.name());
        };
        let keys = lookup
            .keys
            .iter()
            .map(|(key, factor)| Ok((self.encode_expr(key, converter)?, *factor)));
        // Its left input is sent as this node's own.
        let [outer, inner] = [0, 1].map(|side| join.children()[side].clone());
        let join = replace_children_if_necessary(
            join.clone(),
            vec![Arc::new(EmptyExec::new(outer.schema())), inner],
        )?;
        let way = Way::Join {
            join: converter
                .execution_plan_to_proto(&join, self)?
                .encode_to_vec(),
            index: lookup.index.tree_id,
            keys: keys.collect::<Result<_>>()?,
            most_outer_rows: lookup.most_outer_rows,
        };
        Ok((lookup.read.clone(), way))
    }

    fn runs(&self) -> Arc<Runs> {
        let mut shared = self.runs.lock();
        let runs = shared.upgrade().unwrap_or_else(|| Runs::new(&self.session));
        *shared = Arc::downgrade(&runs);
        runs
    }
}

/// A name alone would stand for the library's function of that name, so DataFusion's own are marked.
pub fn encode_function(function: &ScalarUDF, out: &mut Vec<u8>) {
    out.extend(is_built_in(function).then_some(BUILT_IN_TAG));
}

pub fn decode_function(name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
    let built_in = built_in_named(name).filter(|_| bytes == [BUILT_IN_TAG]);
    built_in.cloned().ok_or_else(|| {
        plan_datafusion_err!("the serialized plan calls an unknown function, {name}")
    })
}

impl PhysicalExtensionCodec for TableCodec {
    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> Result<()> {
        encode_function(function, out);
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        decode_function(name, bytes)
    }

    fn try_encode(&self, node: Plan, out: &mut Vec<u8>, converter: Converter) -> Result<()> {
        if let Some(scan) = node.downcast_ref::<RemoteScanExec>() {
            out.push(REMOTE_TAG);
            return scan.encode(
                self.statement
                    .as_ref()
                    .map(|statement| &**statement.remote_snapshots()),
                out,
            );
        }
        let (read, way) = self.way(&node, converter)?;
        if read.lock.is_some() && self.statement.is_none() {
            return not_impl_err!("serializing a plan that locks rows");
        }
        let sent = Sent {
            table: read.table.id().0,
            lock: read.lock,
            schema: protobuf::Schema::try_from(read.table_schema.as_ref())?.encode_to_vec(),
            projection: read.projection.clone(),
            filters: read
                .filters
                .iter()
                .map(|filter| self.encode_expr(filter, converter))
                .collect::<Result<_>>()?,
            way,
        };
        serde_json::to_writer(out, &sent).map_err(damaged)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: Converter,
    ) -> Result<Plan> {
        if let [REMOTE_TAG, bytes @ ..] = bytes {
            let worker = self
                .statement
                .as_ref()
                .map(|statement| split_id(RowId(statement.row_id_base)).0);
            return RemoteScanExec::decode(bytes, Arc::new(PlanHost(self.runs())), worker);
        }
        let sent: Sent = serde_json::from_slice(bytes).map_err(damaged)?;
        let context = PhysicalPlanDecodeContext::new(context, self);
        let expr = |bytes: &[u8], schema: &Schema| {
            converter.proto_to_physical_expr(
                &PhysicalExprNode::decode(bytes).map_err(damaged)?,
                schema,
                &context,
            )
        };
        let schema = Schema::try_from(&protobuf::Schema::decode(&*sent.schema).map_err(damaged)?)?;
        let catalog = self.statement.as_ref().map_or_else(
            || Ok(self.session.catalog()),
            |statement| statement.catalog_to_read(),
        )?;
        // A read that locks has its rows' ids as a last column.
        let stored = schema
            .fields()
            .split_last()
            .filter(|_| sent.lock.is_some())
            .map_or(&schema.fields()[..], |(_, stored)| stored);
        let table = catalog.table_by_id(TableId(sent.table)).cloned();
        let table = table
            .filter(|table| table.schema().fields()[..] == *stored)
            .ok_or_else(changed)?;
        let filters = sent
            .filters
            .iter()
            .map(|filter| expr(filter, &schema))
            .collect::<Result<_>>()?;
        let mut read = TableRead::decoded(
            self.runs(),
            table,
            Arc::new(schema),
            sent.projection,
            filters,
        )?;
        let view = self
            .statement
            .as_ref()
            .map(|statement| read.join(statement, sent.lock))
            .transpose()?
            .flatten();
        let read = Arc::new(read);
        let index = |id: u64| -> Result<IndexDefinition> {
            let mut indexes = read.table.indexes().iter();
            indexes
                .find(|index| index.tree_id == id)
                .cloned()
                .ok_or_else(changed)
        };
        Ok(match (sent.way, inputs) {
            (Way::Maps(order), []) => Arc::new(MapScanExec::new(read, 1, order)),
            (Way::Scan { partitions, .. }, []) if read.table.map().is_some() => {
                Arc::new(MapScanExec::new(read, partitions.max(1), None))
            }
            (
                Way::Scan {
                    partitions,
                    dictionaries,
                    key_filters,
                },
                [],
            ) => {
                let mut scan = ScanExec::with_partitions(read, partitions.max(1))?
                    .with_dictionaries(&dictionaries);
                let input = |(number, column)| KeyFilterInput::new(number, column, &scan.schema());
                scan.key_filters = key_filters.into_iter().map(input).collect();
                plan_read(scan, view.as_ref().filter(|_| dictionaries.is_empty()))?
            }
            (Way::Index { passes, entries }, []) => {
                let passes = passes
                    .into_iter()
                    .map(|pass| Ok(Pass::received(index(pass.index)?, pass)));
                let passes = passes.collect::<Result<_>>()?;
                Arc::new(IndexScanExec::new(read, passes, entries))
            }
            (
                Way::Join {
                    join,
                    index: id,
                    keys,
                    most_outer_rows,
                },
                [outer],
            ) => {
                let join = converter
                    .proto_to_execution_plan(&PhysicalPlanNode::try_decode(&join)?, &context)?;
                let keys = keys
                    .into_iter()
                    .map(|(key, factor)| Ok((expr(&key, &outer.schema())?, factor)));
                let (keys, index) = (keys.collect::<Result<_>>()?, index(id)?);
                Arc::new(IndexJoinExec::new(
                    outer.clone(),
                    join,
                    Lookup {
                        read,
                        index,
                        keys,
                        most_outer_rows,
                    },
                ))
            }
            _ => return Err(damaged("a node has the wrong number of inputs")),
        })
    }
}

impl fmt::Debug for TableCodec {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("TableCodec").finish_non_exhaustive()
    }
}

fn damaged(cause: impl fmt::Display) -> DataFusionError {
    plan_datafusion_err!("the serialized plan is damaged: {cause}")
}

fn changed() -> DataFusionError {
    plan_datafusion_err!(
        "a table or index of the serialized plan has since been changed or dropped"
    )
}
