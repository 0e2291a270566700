//! A transaction's changes to the set of a table's files, which only it sees until it commits.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{Extent, Layout, no_such_table};
use crate::{Result, TableId};

pub(crate) type Drafts = BTreeMap<TableId, Draft>;

#[derive(Clone)]
pub(crate) enum Draft {
    /// Changes to the extents, which hold whatever others commit meanwhile.
    Edited {
        removed: Range<u64>,
        added: Vec<Arc<Extent>>,
    },
    /// The whole layout, of a table that the transaction has to itself.
    Whole(Arc<Layout>),
    Dropped,
}

impl Draft {
    /// `base` gives the layout that others have committed.
    pub(crate) fn apply(
        &self,
        table: TableId,
        base: impl FnOnce() -> Result<Arc<Layout>>,
    ) -> Result<Arc<Layout>> {
        match self {
            Self::Edited { removed, added } => {
                let mut layout = base()?.successor();
                (layout.extents).retain(|extent| !removed.contains(&extent.ids.start));
                layout.extents.extend(added.iter().cloned());
                layout.extents.sort_by_key(|extent| extent.ids.start);
                Ok(Arc::new(layout))
            }
            Self::Whole(layout) => Ok(layout.clone()),
            Self::Dropped => Err(no_such_table(table)),
        }
    }

    /// Like [`apply`](Self::apply), for a snapshot of the transaction. `seen` is the committed
    /// layout of the snapshot's time, and `latest` the one that the draft builds on. Segments that
    /// others have added in between stay out, as they have rows from after the snapshot.
    pub(crate) fn apply_in_past(
        &self,
        table: TableId,
        seen: Option<Arc<Layout>>,
        latest: Option<Arc<Layout>>,
    ) -> Result<Arc<Layout>> {
        let own = self.apply(table, || latest.clone().ok_or_else(|| no_such_table(table)))?;
        let is_seen = |latest: &Arc<_>| seen.as_ref().is_some_and(|seen| Arc::ptr_eq(seen, latest));
        let Some(latest) = latest.filter(|latest| !is_seen(latest)) else {
            return Ok(own);
        };
        let mut layout = match self {
            Self::Edited { .. } => seen.as_ref().ok_or_else(|| no_such_table(table))?,
            _ => &own,
        }
        .successor();
        let committed: BTreeSet<_> = latest.extents.iter().map(|e| e.file.id()).collect();
        let loaded = own.extents.iter();
        let loaded = loaded.filter(|extent| !committed.contains(&extent.file.id()));
        let earlier = seen.iter().filter(|s| Arc::ptr_eq(&s.heap, &layout.heap));
        let earlier = earlier.flat_map(|seen| seen.extents.iter().map(move |e| (e, seen)));
        // An extent keeps its segment open for the columns of the layout that it belongs to.
        let extents = earlier.chain(loaded.map(|extent| (extent, &own)));
        let extents = extents.map(
            |(extent, of)| match Arc::ptr_eq(&of.schema, &layout.schema) {
                true => extent.clone(),
                false => extent.unopened(),
            },
        );
        layout.extents = extents.collect();
        layout.extents.sort_by_key(|extent| extent.ids.start);
        Ok(Arc::new(layout))
    }
}
