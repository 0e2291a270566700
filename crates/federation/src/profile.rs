//! What the servers know of a table's contents, and a sample of its rows, to plan with.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, Statistics};
use futures::TryStreamExt;
use futures::future::try_join_all;
use parking_lot::Mutex;
use plaitdb_functions::Error;
use plaitdb_optimizer::internal::TableProfile;
use tokio_postgres::types::Type;

use crate::link::{Pool, Server};
use crate::read::Reader;
use crate::table::RemoteTable;

const LIFETIME: Duration = Duration::from_secs(600);
const SAMPLE_ROWS: f64 = 2048.0;
/// Neighbours on a page are alike, so the sample comes from this many times more pages than it fills.
const THINNING: f64 = 64.0;
const WIDEST_SAMPLED: i32 = 256;
const STATISTICS: &str = "SELECT attname::text, null_frac, n_distinct, avg_width FROM pg_catalog.pg_stats WHERE schemaname = $1 AND tablename = $2 ORDER BY inherited";

type Kept = Option<(Instant, Arc<TableProfile>)>;

#[derive(Clone, Default)]
pub(crate) struct ProfileCache(Arc<Mutex<Kept>>);

impl ProfileCache {
    pub(crate) fn clear(&self) {
        *self.0.lock() = None;
    }
}

impl std::fmt::Debug for ProfileCache {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("ProfileCache").finish_non_exhaustive()
    }
}

/// What one server says.
struct Share {
    rows: f64,
    /// Empty if the table has never been analyzed.
    columns: HashMap<String, Measured>,
}

struct Measured {
    null_share: f64,
    distinct: f64,
    bytes: i32,
}

impl RemoteTable {
    pub(crate) async fn profile(&self, pool: &Arc<Pool>) -> Result<Arc<TableProfile>, Error> {
        if let Some((_, known)) = self
            .profile
            .0
            .lock()
            .as_ref()
            .filter(|(made, _)| made.elapsed() < LIFETIME)
        {
            return Ok(known.clone());
        }
        let shares = try_join_all(
            self.holders()
                .iter()
                .map(|server| self.share_on(server, pool)),
        )
        .await?;
        let (mut rows, mut sample) = (
            shares.iter().map(|share| share.rows).sum::<f64>(),
            vec![None; self.columns.len()],
        );
        let is_narrow = |column: &usize| {
            let column = &self.columns[*column];
            !matches!(
                column.sql_type.arrow(),
                DataType::BinaryView | DataType::List(_)
            ) && shares
                .iter()
                .filter_map(|share| share.columns.get(&column.name))
                .all(|measured| measured.bytes <= WIDEST_SAMPLED)
        };
        let sampled: Vec<_> = (0..self.columns.len()).filter(is_narrow).collect();
        // The estimate for a small table that has never been analyzed is up to a few thousand.
        let chance = if rows <= 2.0 * SAMPLE_ROWS {
            1.0
        } else {
            SAMPLE_ROWS / rows
        };
        // A value that cannot be read is a scan's to report, if a query wants it.
        if self.can_be_sampled
            && let Ok(drawn) = self.sample(&sampled, chance, pool).await
        {
            if chance == 1.0 {
                rows = drawn.num_rows() as f64;
            }
            sampled
                .iter()
                .zip(drawn.columns())
                .for_each(|(column, values)| sample[*column] = Some(values.clone()));
        }
        let statistics = Statistics {
            num_rows: Precision::Inexact(rows as usize),
            total_byte_size: Precision::Absent,
            column_statistics: (0..self.columns.len())
                .map(|column| self.merged(column, &shares, rows))
                .collect(),
        };
        let profile = Arc::new(TableProfile { statistics, sample });
        *self.profile.0.lock() = Some((Instant::now(), profile.clone()));
        Ok(profile)
    }

    async fn share_on(&self, server: &Server, pool: &Arc<Pool>) -> Result<Share, Error> {
        let mut lease = pool.begin(server, None).await?;
        let (client, driver) = lease.parts();
        let asking = async {
            // The planner has an estimate for views and for tables without statistics too.
            let plan = client
                .query_typed(&format!("EXPLAIN SELECT FROM {}", self.source()), &[])
                .await?;
            let top = plan
                .first()
                .map(|line| line.try_get::<_, &str>(0))
                .transpose()?;
            let rows = top
                .and_then(|line| {
                    line.rsplit_once(" rows=")?
                        .1
                        .split(' ')
                        .next()?
                        .parse()
                        .ok()
                })
                .unwrap_or(1.0);
            let mut columns = HashMap::new();
            for row in client
                .query_typed(
                    STATISTICS,
                    &[(&self.schema, Type::TEXT), (&self.name, Type::TEXT)],
                )
                .await?
            {
                // A negative count is a share of the rows.
                let distinct = f64::from(row.try_get::<_, f32>(2)?);
                let distinct = if distinct < 0.0 {
                    -distinct * rows
                } else {
                    distinct
                };
                columns.insert(
                    row.try_get(0)?,
                    Measured {
                        null_share: row.try_get::<_, f32>(1)?.into(),
                        distinct,
                        bytes: row.try_get(3)?,
                    },
                );
            }
            Ok(Share { rows, columns })
        };
        let share = driver.drive(asking).await?;
        lease.finish().await.map(|()| share)
    }

    async fn sample(
        &self,
        columns: &[usize],
        chance: f64,
        pool: &Arc<Pool>,
    ) -> Result<RecordBatch, Error> {
        let schema = Arc::new(self.schema().project(columns)?);
        let terms = columns.iter().zip(schema.fields()).map(|(column, field)| {
            match (self.columns[*column].term(), field.data_type()) {
                (term, DataType::Utf8View) => format!("left({term}, {WIDEST_SAMPLED})"),
                (term, _) => term,
            }
        });
        let pages = (chance * THINNING).min(1.0);
        let query = format!(
            "SELECT {} FROM {} TABLESAMPLE SYSTEM ({}) REPEATABLE (0) WHERE (SELECT setseed(0)::text) IS NOT NULL AND random() < {} LIMIT {}",
            Vec::from_iter(terms).join(", "),
            self.source(),
            100.0 * pages,
            chance / pages,
            8.0 * SAMPLE_ROWS
        );
        let draw = async |server: &Server| {
            let reader = Reader::start(
                pool,
                pool.begin(server, None).await?,
                None,
                &query,
                schema.clone(),
                usize::MAX,
            )
            .await?;
            reader.batches().try_collect::<Vec<_>>().await
        };
        Ok(concat_batches(
            &schema,
            try_join_all(self.holders().iter().map(draw))
                .await?
                .iter()
                .flatten(),
        )?)
    }

    fn merged(&self, column: usize, shares: &[Share], rows: f64) -> ColumnStatistics {
        let mut merged = ColumnStatistics::new_unknown();
        let parts = shares
            .iter()
            .filter_map(|share| Some((share.rows, share.columns.get(&self.columns[column].name)?)));
        let Some((most_rows, largest)) = parts
            .max_by(|one, other| one.0.total_cmp(&other.0))
            .filter(|(_, largest)| largest.distinct > 0.0)
        else {
            return merged;
        };
        let distinct =
            match shares.len() == 1 || self.colocations.iter().any(|key| key.columns == [column]) {
                true => largest.distinct * rows / most_rows,
                false => values_behind(largest.distinct, most_rows, rows),
            };
        merged.distinct_count = Precision::Inexact(distinct.min(rows) as usize);
        merged.null_count = Precision::Inexact((largest.null_share * rows) as usize);
        merged.byte_size = Precision::Inexact((f64::from(largest.bytes) * rows) as usize);
        merged
    }
}

/// How many values `all_rows` have, if a random `rows` of them have `seen`.
fn values_behind(seen: f64, rows: f64, all_rows: f64) -> f64 {
    let missed = (1.0 - rows / all_rows).max(0.0);
    let (mut low, mut high) = (seen, all_rows.max(seen));
    for _ in 0..40 {
        let values = (low * high).sqrt();
        if values * (1.0 - missed.powf(all_rows / values)) < seen {
            low = values
        } else {
            high = values
        }
    }
    high
}
