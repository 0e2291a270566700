//! One column of a sample of a table's rows.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::arrow::compute::filter;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use parking_lot::Mutex;

use super::ColumnEstimate;
use crate::exprs::{Expr, columns_read, relocate};
use crate::runtime::{batch_of, hash_rows};
use crate::words::Words;

/// A sample has seen every value once it has this many rows for each.
const ROWS_PER_VALUE: usize = 8;

#[derive(Debug)]
struct Tally {
    ascending: Vec<i64>,
    distinct: usize,
    /// The values that occur only once.
    lone: usize,
}

type Sorted = Arc<OnceLock<Tally>>;
type ByAddress = BTreeMap<usize, (Weak<dyn Array>, Sorted)>;

/// Tables keep their samples between queries, so each is sorted once. A weak pointer keeps its
/// address from being used again.
static SORTED: Mutex<ByAddress> = Mutex::new(BTreeMap::new());

fn sorted_of(address: usize, values: &ArrayRef) -> Sorted {
    let mut all = SORTED.lock();
    if !all.contains_key(&address) {
        all.retain(|_, (values, _)| values.strong_count() > 0);
    }
    all.entry(address)
        .or_insert_with(|| (Arc::downgrade(values), Sorted::default()))
        .1
        .clone()
}

#[derive(Clone, Debug)]
pub(super) struct Sample {
    pub(super) values: ArrayRef,
    /// Whether it is of all rows.
    pub(super) is_whole: bool,
    /// Equal for samples that were filtered from the same values.
    source: usize,
    sorted: Sorted,
}

impl Sample {
    pub(super) fn new(values: ArrayRef, is_whole: bool) -> Self {
        let source = Arc::as_ptr(&values).cast::<()>() as usize;
        Self {
            source,
            sorted: sorted_of(source, &values),
            values,
            is_whole,
        }
    }

    /// `expr` on the sample of the columns that it reads, if they have one in common.
    pub(super) fn computed(expr: &Expr, columns: &[ColumnEstimate]) -> Option<Self> {
        let read = columns_read([expr]);
        let first = columns.get(*read.first()?).filter(|_| !is_volatile(expr))?;
        let like = first.sample.as_ref()?;
        let values = read.iter().map(|index| {
            let column = columns
                .get(*index)
                .filter(|own| own.origin.number == first.origin.number)?;
            Some(column.sample.as_ref()?.values.clone())
        });
        let values: Vec<_> = values.collect::<Option<_>>()?;
        let fields = values
            .iter()
            .map(|values| Field::new("", values.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let rows = batch_of(&schema, values, like.len()).ok()?;
        // An error here is the query's to raise, if it ever meets that row.
        let results = relocate(expr, &read, &schema).ok()?.evaluate(&rows).ok()?;
        Some(like.with(results.into_array(like.len()).ok()?))
    }

    fn with(&self, values: ArrayRef) -> Self {
        Self {
            values,
            sorted: Arc::default(),
            ..self.clone()
        }
    }

    pub(super) fn len(&self) -> usize {
        self.values.len()
    }

    pub(super) fn kept(&self, keep: &BooleanArray) -> Option<Self> {
        let values = (keep.len() == self.len()).then(|| filter(&self.values, keep).ok())??;
        Some(self.with(values))
    }

    /// The values that are not NULL: as they are if they are integers, and otherwise hashed.
    pub(super) fn sorted(&self) -> &[i64] {
        &self.tally().ascending
    }

    fn tally(&self) -> &Tally {
        self.sorted.get_or_init(|| {
            let words = Words::of(&self.values).unwrap_or_else(|| {
                let hashes = hash_rows(std::slice::from_ref(&self.values), self.len(), 0);
                let hashes = hashes.unwrap_or_else(|_| (0..self.len() as u64).collect());
                let values = hashes.into_iter().map(|hash| hash as i64).collect();
                Words {
                    values,
                    nulls: self.values.logical_nulls(),
                }
            });
            let mut sorted = Vec::with_capacity(self.len());
            words.for_each_known(|word| sorted.push(word));
            sorted.sort_unstable();
            let runs = sorted.chunk_by(|one, other| one == other);
            let (distinct, lone) = runs.fold((0, 0), |(distinct, lone), run| {
                (distinct + 1, lone + usize::from(run.len() == 1))
            });
            Tally {
                ascending: sorted,
                distinct,
                lone,
            }
        })
    }

    fn runs(&self) -> impl Iterator<Item = &[i64]> {
        self.sorted().chunk_by(|one, other| one == other)
    }

    /// The number of distinct values, if it is unlikely to have missed any.
    pub(super) fn all_distinct(&self) -> Option<f64> {
        let distinct = self.tally().distinct;
        (self.is_whole || (distinct > 0 && distinct * ROWS_PER_VALUE <= self.len()))
            .then_some(distinct as f64)
    }

    /// The distinct values in a table of `rows`, by the estimator of Haas and Stokes.
    pub(super) fn distinct_in(&self, rows: f64) -> f64 {
        let (known, distinct) = (self.sorted().len() as f64, self.tally().distinct as f64);
        let once = self.tally().lone as f64;
        let sampled_share = (self.len() as f64 / rows).min(1.0);
        (known * distinct / (known - once + once * sampled_share)).max(1.0)
    }

    /// How many pairs of rows have equal values, other than a row and itself.
    pub(super) fn matches(&self, other: &Self) -> f64 {
        let (mut others, mut pairs) = (other.runs().peekable(), 0);
        for run in self.runs() {
            while others.next_if(|other| other[0] < run[0]).is_some() {}
            if let Some(equal) = others.next_if(|other| other[0] == run[0]) {
                let has_same_rows = self.source == other.source && !self.is_whole;
                let same_rows = if has_same_rows {
                    run.len().min(equal.len())
                } else {
                    0
                };
                pairs += run.len() * equal.len() - same_rows;
            }
        }
        pairs as f64
    }
}
