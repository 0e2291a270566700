//! The optimizer on tables that are not Plait's, against stock DataFusion.

use std::sync::Arc;

use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use plaitdb::SqlState;
use plaitdb::datafusion::arrow::array::{ArrayRef, AsArray};
use plaitdb::datafusion::arrow::datatypes::{DataType, Int64Type};
use plaitdb::datafusion::common::{Result, ScalarValue};
use plaitdb::datafusion::execution::SessionStateBuilder;
use plaitdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use plaitdb::datafusion::logical_expr::function::AccumulatorArgs;
use plaitdb::datafusion::logical_expr::{Accumulator, Volatility, create_udaf};
use plaitdb::datafusion::physical_plan::collect;
use plaitdb::datafusion::prelude::{SessionConfig, SessionContext};
use plaitdb_optimizer::{PlanCodec, PlanTree, SharedMemoryPool, with_optimizer};

use crate::support::{lines, plain};

/// Half of `facts` has the key 7, which no splitting by hash can part.
const TABLES: [&str; 3] = [
    "CREATE TABLE facts AS SELECT value AS id, CASE WHEN value % 97 = 0 THEN NULL WHEN value % 2 = 0 THEN 7
        ELSE value * 7919 % 9000 END AS k, 'a label that is long, ' || (value % 5000) AS label FROM range(12000)",
    "CREATE TABLE others AS SELECT value AS id, CASE WHEN value % 89 <> 0 THEN value * 31 % 14000 END AS k,
        'a label that is long, ' || (value * 3) AS label FROM range(14000)",
    "CREATE TABLE few AS SELECT value * 50 + 1 AS k, value % 3 AS kind FROM range(30)",
];

async fn context(optimizes: bool, memory_bytes: usize) -> SessionContext {
    let mut config = SessionConfig::new()
        .with_target_partitions(2)
        .with_batch_size(256);
    config
        .options_mut()
        .optimizer
        .enable_dynamic_filter_pushdown = optimizes;
    let runtime =
        RuntimeEnvBuilder::new().with_memory_pool(Arc::new(SharedMemoryPool::new(memory_bytes)));
    let builder = SessionStateBuilder::new()
        .with_default_features()
        .with_config(config)
        .with_runtime_env(runtime.build_arc().unwrap());
    let context = SessionContext::from(
        if optimizes {
            with_optimizer(builder)
        } else {
            builder
        }
        .build(),
    );
    for table in TABLES {
        plain(&context, table).await.unwrap();
    }
    let states = Arc::new(vec![DataType::Int64]);
    let accumulator = Arc::new(|_: AccumulatorArgs| Ok(Box::new(Parity(0)) as _));
    let result = Arc::new(DataType::Int64);
    context.register_udaf(create_udaf(
        "parity",
        states.to_vec(),
        result,
        Volatility::Immutable,
        accumulator,
        states,
    ));
    context
}

#[derive(Debug)]
struct Parity(i64);

impl Accumulator for Parity {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        values[0]
            .as_primitive::<Int64Type>()
            .iter()
            .flatten()
            .for_each(|value| self.0 ^= value);
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.0.into()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.0.into())
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

/// The sorted rows, and the tree of the run.
async fn analyzed(context: &SessionContext, sql: &str) -> (Vec<String>, String) {
    let plan = context
        .sql(sql)
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    let tree = PlanTree::new(&plan).unwrap();
    let rows = collect(plan, context.task_ctx()).await;
    let mut rows = lines(&rows.unwrap_or_else(|error| panic!("{sql}: {error}")));
    rows.sort();
    (rows, tree.lines().join("\n"))
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_and_aggregates_that_spill_give_the_same_rows() {
    let (stock, small) = (
        context(false, usize::MAX).await,
        context(true, 256 << 10).await,
    );
    plain(&small, "SET plait.early_aggregates = off")
        .await
        .unwrap();
    let mut queries = vec![
        "SELECT id % 11000, label, count(*), min(k), parity(id) FROM facts GROUP BY 1, 2"
            .to_owned(),
        "SELECT id / 2, count(DISTINCT k), sum(k) FROM others GROUP BY 1".to_owned(),
    ];
    for condition in [
        "f.k = o.k",
        "(f.k IS NOT DISTINCT FROM o.k + 7) AND o.id % 89 <> 0 AND f.id % 3 <> o.id % 3",
        "f.label = o.label",
    ] {
        for kind in ["INNER", "LEFT", "RIGHT", "FULL"] {
            queries.push(format!(
                "SELECT f.id, o.id, o.label FROM facts f {kind} JOIN others o ON {condition}"
            ));
        }
        for (outer, inner) in [("facts f", "others o"), ("others o", "facts f")] {
            for test in ["", "NOT", "id % 5 = 0 OR"] {
                queries.push(format!("SELECT id FROM {outer} WHERE {test} EXISTS (SELECT 1 FROM {inner} WHERE {condition})"));
            }
        }
    }
    for sql in queries {
        let ((expected, _), (rows, tree)) =
            (analyzed(&stock, &sql).await, analyzed(&small, &sql).await);
        assert!(
            !rows.is_empty() && rows == expected,
            "{sql}: {} rows, expected {}",
            rows.len(),
            expected.len()
        );
        assert!(tree.contains("spilled: "), "{sql}\n{tree}");
        assert_eq!(small.runtime_env().memory_pool.reserved(), 0, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_fit_is_refused_with_the_limit() {
    let small = context(true, 256 << 10).await;
    for sql in [
        "SELECT id % 1, array_agg(label) FROM facts GROUP BY 1",
        "SELECT label, count(*) OVER () FROM facts",
    ] {
        let error = plain(&small, sql).await.unwrap_err();
        assert_eq!(error.sqlstate(), SqlState::OUT_OF_MEMORY, "{sql}: {error}");
        assert!(
            error.message().contains("the memory limit of 256.0 KB"),
            "{error}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rules_apply_to_parquet_files_and_survive_serialization() {
    let (stock, ours) = (
        context(false, usize::MAX).await,
        context(true, usize::MAX).await,
    );
    let directory = tempfile::tempdir().unwrap();
    for table in ["facts", "others"] {
        let path = directory
            .path()
            .join(format!("{table}.parquet"))
            .display()
            .to_string();
        plain(&stock, &format!("COPY {table} TO '{path}'"))
            .await
            .unwrap();
        ours.deregister_table(table).unwrap();
        ours.register_parquet(table, path, Default::default())
            .await
            .unwrap();
    }
    let through_aggregate = "SELECT few.k, n FROM few JOIN (SELECT k, parity(id) AS n FROM facts GROUP BY k) t ON t.k = few.k";
    for (sql, sign) in [
        (through_aggregate, "rows removed by Bloom filter #1: 11,9"),
        (
            "SELECT kind, sum(id), count(*) FROM few JOIN (SELECT id, id % 40 * 50 + 1 AS k FROM facts) t ON t.k = few.k GROUP BY kind",
            "PlaitAggregate",
        ),
        (
            "WITH t AS (SELECT k, count(*) AS n FROM facts GROUP BY k) SELECT k, n FROM t UNION ALL SELECT k + 1, n FROM t",
            "reader=2 of 2",
        ),
        (
            "SELECT k FROM few WHERE k > (SELECT id FROM others WHERE k = 31)",
            "only_value",
        ),
    ] {
        let ((expected, _), (rows, tree)) =
            (analyzed(&stock, sql).await, analyzed(&ours, sql).await);
        assert!(!rows.is_empty() && rows == expected, "{sql}");
        assert!(tree.contains(sign), "{sql}\n{tree}");

        let (plan, codec) = (
            ours.sql(sql)
                .await
                .unwrap()
                .create_physical_plan()
                .await
                .unwrap(),
            PlanCodec::default(),
        );
        let bytes = physical_plan_to_bytes_with_extension_codec(plan, &codec).unwrap();
        let plan = physical_plan_from_bytes_with_extension_codec(&bytes, &ours.task_ctx(), &codec)
            .unwrap();
        let mut rows = lines(&collect(plan, ours.task_ctx()).await.unwrap());
        rows.sort();
        assert_eq!(rows, expected, "{sql}");
    }
    plain(&ours, "SET plait.bloom_joins = off").await.unwrap();
    assert!(!analyzed(&ours, through_aggregate).await.1.contains("loom"));
    assert!(
        plain(&ours, "SET plait.bloom_joins = sometimes")
            .await
            .is_err()
    );
}
