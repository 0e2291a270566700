//! Reads the tables as they were at one moment, without waiting for the writer.
//!
//! A snapshot is a time on the [`Timeline`]. The time picks one layout for each table, which
//! settles what is frozen, what is deleted there, and which ids exist. Only heap rows change in
//! place, and for those the snapshot reads before-images.

mod heap_reader;
mod morsel;
mod timeline;

use std::fmt;
use std::sync::Arc;

pub(crate) use heap_reader::HeapReader;
pub use morsel::{Morsel, MorselReader};
pub(crate) use timeline::Timeline;

use crate::table::Layout;
use crate::versions::Time;
use crate::{Result, TableId};

/// Sees exactly the transactions that committed before it was taken. While it or a clone lives,
/// the rows and files that it can see are kept.
#[derive(Clone)]
pub struct Snapshot(Arc<Registration>);

struct Registration {
    timeline: Arc<Timeline>,
    time: Time,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.timeline.remove_reader(self.time);
    }
}

impl Snapshot {
    pub(crate) fn new(timeline: &Arc<Timeline>) -> Self {
        Self(Arc::new(Registration {
            timeline: timeline.clone(),
            time: timeline.add_reader(),
        }))
    }

    /// The table's rows, in pieces that can be read in parallel, in the order of their ids.
    pub fn morsels(&self, table: TableId) -> Result<Vec<Morsel>> {
        let layout = self.layout(table)?;
        let extents = layout.extents.iter();
        Ok(extents
            .flat_map(|extent| Morsel::of_extent(self, &layout, extent))
            .collect())
    }

    pub(crate) fn layout(&self, table: TableId) -> Result<Arc<Layout>> {
        self.0.timeline.layout_at(table, self.0.time)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.0.time).finish()
    }
}
