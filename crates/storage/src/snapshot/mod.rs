//! Reads the tables as they were at one moment, without waiting for any writer.
//!
//! A snapshot is a time on the [`Timeline`]. The time picks one layout for each table, which
//! settles its files. Heap files and indexes change in place, and for those the snapshot reads
//! before-images. A transaction's own snapshot also sees what it had changed by then.

mod fetch;
mod heap_reader;
mod image;
mod index;
mod morsel;
mod sample;
mod timeline;
mod view;

use std::any::Any;
use std::fmt;
use std::sync::Arc;

pub use fetch::Fetched;
pub(crate) use heap_reader::HeapReader;
pub use image::{ImageReader, SegmentImage};
pub use index::{EntryVisitor, KeyRange};
pub use morsel::{Morsel, MorselReader};
pub use sample::Sample;
pub(crate) use timeline::{Outcome, Purpose, Timeline};
pub use view::{RowCounts, TableView};

use crate::table::Drafts;
use crate::versions::{Insider, Time, Unseen, VersionedTree, Viewpoint};
use crate::{Result, TableId};

/// What the caller keeps in step with the commits, such as its catalog.
pub type Attachment = Arc<dyn Any + Send + Sync>;

/// Sees exactly the transactions that committed before it was taken. While it or a clone lives,
/// the rows and files that it can see are kept.
#[derive(Clone)]
pub struct Snapshot {
    moment: Arc<Moment>,
    own: Option<OwnChanges>,
}

/// What a transaction had done when it took a snapshot of itself.
#[derive(Clone)]
pub(crate) struct OwnChanges {
    pub(crate) reader: Insider,
    pub(crate) drafts: Option<Arc<Drafts>>,
    /// While this is held, the transaction keeps its later changes in a step of their own.
    pub(crate) _step_claim: Option<Arc<()>>,
}

struct Moment {
    timeline: Arc<Timeline>,
    time: Time,
    purpose: Purpose,
    attachment: Attachment,
}

impl Drop for Moment {
    fn drop(&mut self) {
        self.timeline.remove_reader(self.time, self.purpose);
    }
}

impl Snapshot {
    pub(crate) fn new(timeline: &Arc<Timeline>, purpose: Purpose) -> Self {
        let (time, attachment) = timeline.add_reader(purpose);
        let moment = Arc::new(Moment {
            timeline: timeline.clone(),
            time,
            purpose,
            attachment,
        });
        Self { moment, own: None }
    }

    pub(crate) fn with_own(self, own: Option<OwnChanges>) -> Self {
        Self { own, ..self }
    }

    /// Sees all that has committed by now, and of its own transaction what this one sees.
    pub fn renewed(&self) -> Self {
        Self::new(&self.moment.timeline, Purpose::Reading).with_own(self.own.clone())
    }

    /// As the last commit that the snapshot sees left it.
    pub fn attachment(&self) -> &Attachment {
        &self.moment.attachment
    }

    pub fn table(&self, table: TableId) -> Result<TableView> {
        self.clone().into_table(table)
    }

    pub fn into_table(self, table: TableId) -> Result<TableView> {
        let Moment { timeline, time, .. } = &*self.moment;
        let seen = timeline.layout_at(table, *time);
        let drafts = self.own.as_ref().and_then(|own| own.drafts.as_ref());
        let layout = match drafts.and_then(|drafts| drafts.get(&table)) {
            // A table with a draft has been loaded, so an error means that it did not exist.
            Some(draft) => draft.apply_in_past(table, seen.ok(), timeline.layout(table).ok())?,
            None => seen?,
        };
        Ok(TableView {
            snapshot: self,
            layout,
        })
    }

    pub(crate) fn time(&self) -> Time {
        self.moment.time
    }

    pub(crate) fn unseen(&self, tree: &VersionedTree) -> Result<Unseen<'_>> {
        let viewpoint = Viewpoint {
            time: self.moment.time,
            own: self.own.as_ref().map(|own| &own.reader),
        };
        (self.moment.timeline.versions).unseen(tree.lineage(), viewpoint)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.moment.time).finish()
    }
}
