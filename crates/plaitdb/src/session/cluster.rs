//! What SQL can see of a cluster: `plait.workers`, `plait.shards`, and the bucket of a key.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::Int32Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use plaitdb_optimizer::internal::{BUCKETS, bucket_of, placement_hashes};
use plaitdb_storage::{RowCounts, TableId};
use plaitdb_tables::{Distribution, Session, TableDefinition};

use super::system::{NUMBER, TEXT, listing, number, text};

/// For each worker, unless it is down. There are none outside a cluster.
pub(super) async fn sizes(session: &Session) -> Vec<Option<HashMap<TableId, RowCounts>>> {
    let Some(cluster) = session.tables().cluster() else {
        return Vec::new();
    };
    cluster
        .sizes()
        .await
        .into_iter()
        .map(|sizes| sizes.map(HashMap::from_iter))
        .collect()
}

fn optional(value: Option<u64>) -> ScalarValue {
    value.map_or(ScalarValue::Int64(None), number)
}

pub(super) async fn workers(session: &Session) -> Result<Arc<dyn TableProvider>> {
    let (sizes, mut rows) = (sizes(session).await, Vec::new());
    for (worker, tables) in sizes.iter().enumerate() {
        let info = session
            .tables()
            .cluster()
            .map(|cluster| cluster.network().describe(worker))
            .unwrap_or_default();
        let total = |part: fn(&RowCounts) -> u64| {
            optional(
                tables
                    .as_ref()
                    .map(|tables| tables.values().map(part).sum()),
            )
        };
        rows.push([
            number(worker as u64 + 1),
            ScalarValue::Utf8View(info.address),
            text(if tables.is_some() { "up" } else { "down" }),
            optional(info.process.filter(|_| tables.is_some()).map(u64::from)),
            number((worker..BUCKETS as usize).step_by(sizes.len()).len() as u64),
            total(|counts| counts.rows),
            total(|counts| counts.bytes),
        ]);
    }
    let columns = [
        ("worker", NUMBER),
        ("address", TEXT),
        ("state", TEXT),
        ("process_id", NUMBER),
        ("buckets", NUMBER),
        ("total_rows", NUMBER),
        ("bytes", NUMBER),
    ];
    listing(columns, rows)
}

fn described(table: &TableDefinition) -> Option<String> {
    Some(match table.distribution()? {
        Distribution::Hashed(columns) => {
            let names: Vec<_> = columns
                .iter()
                .map(|column| table.columns()[*column].name.as_str())
                .collect();
            format!("by ({})", names.join(", "))
        }
        Distribution::Replicated => "replicated".to_owned(),
        Distribution::Random | Distribution::Undecided => "randomly".to_owned(),
    })
}

pub(super) async fn shards(session: &Session) -> Result<Arc<dyn TableProvider>> {
    let (sizes, mut rows) = (sizes(session).await, Vec::new());
    for table in session.tables().catalog().tables() {
        let Some(distribution) = described(table) else {
            continue;
        };
        for (tables, worker) in sizes.iter().zip(1..) {
            let counts = tables.as_ref().and_then(|tables| tables.get(&table.id()));
            rows.push([
                text(&table.name().schema),
                text(&table.name().name),
                text(&distribution),
                number(worker),
                text(if tables.is_some() { "up" } else { "down" }),
                optional(counts.map(|counts| counts.rows)),
                optional(counts.map(|counts| counts.bytes)),
            ]);
        }
    }
    let columns = [
        ("table_schema", TEXT),
        ("table_name", TEXT),
        ("placement", TEXT),
        ("worker", NUMBER),
        ("state", TEXT),
        ("total_rows", NUMBER),
        ("bytes", NUMBER),
    ];
    listing(columns, rows)
}

/// The rows of a table on all workers that are up. Copies take room, but count once.
pub(super) fn total_size(
    table: &TableDefinition,
    sizes: &[Option<HashMap<TableId, RowCounts>>],
) -> RowCounts {
    let mut total = RowCounts::default();
    for (copy, part) in sizes
        .iter()
        .flatten()
        .filter_map(|tables| tables.get(&table.id()))
        .enumerate()
    {
        total.bytes += part.bytes;
        if copy == 0 || table.distribution() != Some(&Distribution::Replicated) {
            total.rows += part.rows;
            total.heap_rows += part.heap_rows;
            total.segments += part.segments;
        }
    }
    total
}

/// `plait_bucket(key, …)`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Bucket(Signature);

impl Bucket {
    pub(super) fn new() -> Self {
        Self(Signature::variadic_any(Volatility::Immutable))
    }
}

impl ScalarUDFImpl for Bucket {
    fn name(&self) -> &str {
        "plait_bucket"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int32)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let keys = call
            .args
            .iter()
            .map(|key| key.to_array(call.number_rows))
            .collect::<Result<Vec<_>>>()?;
        let buckets = placement_hashes(&keys, call.number_rows)?
            .into_iter()
            .map(|hash| bucket_of(hash) as i32);
        Ok(ColumnarValue::Array(Arc::new(
            Int32Array::from_iter_values(buckets),
        )))
    }
}
