//! Orders commits and snapshots, and keeps what the open snapshots can see.
//!
//! A commit publishes its layouts, dates its before-images and advances the time in one step, and
//! only once it is durable. A replaced layout is kept while a snapshot falls within its lifetime,
//! so their number follows the snapshots and not the commits. Tables load on first use.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Bound, Range};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::maintenance::Agenda;
use crate::table::{Layout, no_such_table, records};
use crate::versions::{Audience, Stamp, Time, Versions};
use crate::{Engine, FileId, Result, RowId, TableId};

pub(crate) struct Timeline {
    pub(super) engine: Arc<Engine>,
    pub(super) versions: Versions,
    agenda: Arc<Agenda>,
    /// Tables from this id on were made since opening, and are never loaded: the system tree
    /// shows them before they commit.
    first_new_table: TableId,
    /// A writer loads a table before changing it, so this keeps loads from seeing changes.
    loading: Mutex<()>,
    state: Mutex<State>,
}

struct Published {
    since: Time,
    layout: Arc<Layout>,
}

/// A table, and the time at which one of its layouts was replaced.
type PastKey = (TableId, Time);

/// The snapshots of one time.
#[derive(Default)]
struct Readers {
    count: usize,
    /// The replaced layouts that these are the newest snapshots to see.
    keeping: Vec<PastKey>,
}

#[derive(Default)]
struct State {
    now: Time,
    current: HashMap<TableId, Published>,
    past: BTreeMap<PastKey, Published>,
    readers: BTreeMap<Time, Readers>,
}

impl State {
    fn horizon(&self) -> Time {
        self.readers.keys().next().copied().unwrap_or(self.now)
    }

    fn replaced_after(&self, table: TableId, time: Time) -> impl Iterator<Item = &Published> {
        let after = Bound::Excluded((table, time));
        let range = self
            .past
            .range((after, Bound::Included((table, Time::NEVER))));
        range.map(|(_, published)| published)
    }

    fn layout_at(&self, table: TableId, time: Time) -> Option<Arc<Layout>> {
        let replaced = self.replaced_after(table, time).next();
        let published = replaced.or_else(|| self.current.get(&table))?;
        (published.since <= time).then(|| published.layout.clone())
    }

    /// Keeps a replaced layout if a snapshot sees it, and otherwise hands it back.
    fn keep(&mut self, key: PastKey, old: Published) -> Option<Published> {
        let Some((_, readers)) = self.readers.range_mut(old.since..key.1).next_back() else {
            return Some(old);
        };
        readers.keeping.push(key);
        self.past.insert(key, old)
    }
}

impl Timeline {
    pub(crate) fn new(
        engine: Arc<Engine>,
        versions: Versions,
        agenda: Arc<Agenda>,
        first_new_table: TableId,
    ) -> Self {
        Self {
            engine,
            versions,
            agenda,
            first_new_table,
            loading: Mutex::default(),
            state: Mutex::default(),
        }
    }

    pub(super) fn add_reader(&self) -> Time {
        let state = &mut *self.state.lock();
        state.readers.entry(state.now).or_default().count += 1;
        state.now
    }

    pub(super) fn remove_reader(&self, time: Time) {
        let mut state = self.state.lock();
        let mut unseen = Vec::new();
        if let Entry::Occupied(mut readers) = state.readers.entry(time) {
            readers.get_mut().count -= 1;
            if readers.get().count == 0 {
                for key in readers.remove().keeping {
                    let old = state.past.remove(&key);
                    unseen.extend(old.and_then(|old| state.keep(key, old)));
                }
            }
        }
        let horizon = state.horizon();
        // Dropping a layout can delete files, which must not hold up other threads.
        drop(state);
        drop(unseen);
        self.versions.collect(horizon);
    }

    /// The latest committed layout.
    pub(crate) fn layout(&self, table: TableId) -> Result<Arc<Layout>> {
        self.layout_at(table, Time::NEVER)
    }

    pub(super) fn layout_at(&self, table: TableId, time: Time) -> Result<Arc<Layout>> {
        if let Some(layout) = self.state.lock().layout_at(table, time) {
            return Ok(layout);
        }
        self.load(table)?;
        let layout = self.state.lock().layout_at(table, time);
        layout.ok_or_else(|| no_such_table(table))
    }

    fn load(&self, table: TableId) -> Result<()> {
        let _loading = self.loading.lock();
        if table >= self.first_new_table || self.state.lock().current.contains_key(&table) {
            return Ok(());
        }
        if let Some(layout) = records::load_table(&self.engine, table)? {
            let published = Published {
                since: Time::START,
                layout: Arc::new(layout),
            };
            self.state.lock().current.insert(table, published);
            // The last run may have left work undone.
            self.agenda.watch(table);
        }
        Ok(())
    }

    /// Whether a snapshot still reads the heap file for a range that has since been frozen.
    pub(crate) fn is_read_from_heap(&self, table: TableId, ids: &Range<u64>) -> bool {
        let state = self.state.lock();
        let past = state.replaced_after(table, Time::START);
        past.filter_map(|old| old.layout.extents.get(ids.start))
            .any(|extent| extent.segment().is_none())
    }

    /// Must come before the row changes.
    pub(crate) fn keep_before_image(
        &self,
        stamp: &Stamp,
        heap: FileId,
        id: RowId,
        row: &[u8],
    ) -> Result<()> {
        if !self.versions.record(stamp, (heap, id), row) {
            return Ok(());
        }
        let state = self.state.lock();
        let audience = Audience {
            snapshots: state.readers.keys().copied().collect(),
            now: state.now,
        };
        drop(state);
        self.versions.trim(&self.engine, &audience)
    }

    /// Ends a transaction that is durable, or wholly undone. `None` stands for a dropped table.
    pub(crate) fn publish(&self, stamp: &Stamp, layouts: Vec<(TableId, Option<Layout>)>) {
        let mut state = self.state.lock();
        let since = state.now.next();
        stamp.end(since);
        state.now = since;
        let mut unseen = Vec::new();
        for (table, layout) in layouts {
            let old = match layout.map(Arc::new) {
                Some(layout) => {
                    self.agenda.watch(table);
                    state.current.insert(table, Published { since, layout })
                }
                None => state.current.remove(&table),
            };
            unseen.extend(old.and_then(|old| state.keep((table, since), old)));
        }
        let horizon = state.horizon();
        drop(state);
        drop(unseen);
        self.versions.collect(horizon);
    }
}
