//! Which maps to scan, and in what order.

use std::ops::{Bound, RangeBounds};

use plaitdb_tables::{MapFilter, MapOrder};

pub(super) type Bounds<T> = [Bound<T>; 2];

/// What [`MapTable::scan`](crate::MapTable::scan) looks for: by default all maps, by row, column
/// and time. Text compares by its bytes. A second condition on the same part replaces the first.
#[derive(Clone, Debug)]
pub struct MapQuery {
    pub(super) rows: Bounds<String>,
    pub(super) columns: Bounds<String>,
    pub(super) values: Bounds<String>,
    pub(super) times: Bounds<i64>,
    pub(super) order: MapOrder,
}

impl Default for MapQuery {
    fn default() -> Self {
        Self {
            rows: owned(..),
            columns: owned(..),
            values: owned(..),
            times: [Bound::Unbounded; 2],
            order: MapOrder::ROW_COLUMN_TIME,
        }
    }
}

fn owned<'a>(range: impl RangeBounds<&'a str>) -> Bounds<String> {
    [range.start_bound(), range.end_bound()].map(|bound| bound.map(|text| (*text).to_owned()))
}

fn bytes(bounds: &Bounds<String>) -> Bounds<&[u8]> {
    bounds
        .each_ref()
        .map(|bound| bound.as_ref().map(String::as_bytes))
}

pub(super) fn cell(row: &str, column: &str) -> MapFilter {
    MapFilter::default()
        .rows([Bound::Included(row.as_bytes()); 2])
        .columns([Bound::Included(column.as_bytes()); 2])
}

impl MapQuery {
    /// A query for all maps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps only the row with this label.
    #[must_use]
    pub fn row(self, label: &str) -> Self {
        self.rows(label..=label)
    }

    /// Keeps the rows whose labels are in this range.
    #[must_use]
    pub fn rows<'a>(self, labels: impl RangeBounds<&'a str>) -> Self {
        Self {
            rows: owned(labels),
            ..self
        }
    }

    /// Keeps only the column with this label.
    #[must_use]
    pub fn column(self, label: &str) -> Self {
        self.columns(label..=label)
    }

    /// Keeps the columns whose labels are in this range.
    #[must_use]
    pub fn columns<'a>(self, labels: impl RangeBounds<&'a str>) -> Self {
        Self {
            columns: owned(labels),
            ..self
        }
    }

    /// Keeps the maps whose values are in this range.
    #[must_use]
    pub fn values<'a>(self, values: impl RangeBounds<&'a str>) -> Self {
        Self {
            values: owned(values),
            ..self
        }
    }

    /// Keeps the versions whose timestamps are in this range.
    #[must_use]
    pub fn timestamps(self, times: impl RangeBounds<i64>) -> Self {
        Self {
            times: [times.start_bound().cloned(), times.end_bound().cloned()],
            ..self
        }
    }

    /// The order in which the maps are returned.
    #[must_use]
    pub fn order(self, order: MapOrder) -> Self {
        Self { order, ..self }
    }

    pub(super) fn filter(&self) -> MapFilter {
        MapFilter::default()
            .rows(bytes(&self.rows))
            .columns(bytes(&self.columns))
            .values(bytes(&self.values))
            .times(self.times)
    }
}
