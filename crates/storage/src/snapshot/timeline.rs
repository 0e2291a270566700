//! Orders commits and snapshots, and keeps what the open snapshots can see.
//!
//! A commit publishes its layouts, dates its before-images and advances the time in one step, and
//! only once it is durable. A replaced layout is kept while a snapshot falls within its lifetime,
//! so their number follows the snapshots and not the commits. Tables load on first use.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Attachment;
use crate::maintenance::Agenda;
use crate::table::{Draft, Drafts, Heap, Layout, no_such_table, records};
use crate::versions::{Audience, Stamp, Time, Versions};
use crate::{Engine, Result, TableId};

pub(crate) struct Timeline {
    pub(super) engine: Arc<Engine>,
    pub(crate) versions: Versions,
    agenda: Arc<Agenda>,
    /// A writer loads a table before changing it, so this keeps loads from seeing changes.
    /// It has the tables made since opening. Those are never loaded: the system tree shows them
    /// before they commit.
    loading: Mutex<HashSet<TableId>>,
    state: Mutex<State>,
    /// Written under the state's lock.
    last_rollback: AtomicU64,
}

/// What a snapshot is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Reading,
    /// Only to learn what has changed since. It keeps no layout and holds up no purge.
    Watching,
}

/// What a commit makes visible, besides its changes to trees.
pub(crate) struct Outcome<'a> {
    /// The heaps of the tables that it wrote to.
    pub(crate) heaps: &'a [(TableId, Arc<Heap>)],
    pub(crate) drafts: Option<&'a Drafts>,
    pub(crate) attach: Option<&'a dyn Fn(&Attachment) -> Attachment>,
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
    /// How many of them are [`Purpose::Reading`].
    reading: usize,
    /// The replaced layouts that these are the newest snapshots to see.
    keeping: Vec<PastKey>,
}

struct State {
    now: Time,
    attachment: Attachment,
    current: HashMap<TableId, Published>,
    past: BTreeMap<PastKey, Published>,
    readers: BTreeMap<Time, Readers>,
}

impl State {
    /// The snapshots that have not expired, oldest first.
    fn living(&self, versions: &Versions) -> impl Iterator<Item = (&Time, &Readers)> {
        self.readers.range(versions.expired_before()..)
    }

    fn horizon(&self, versions: &Versions) -> Time {
        let oldest = self.living(versions).next();
        oldest.map_or(self.now, |(time, _)| *time)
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

    /// Returns the layout that the draft's takes the place of.
    fn replace(&mut self, table: TableId, draft: &Draft, since: Time) -> Option<Published> {
        let old = self.current.remove(&table);
        let base =
            || (old.as_ref().map(|old| old.layout.clone())).ok_or_else(|| no_such_table(table));
        if let Ok(layout) = draft.apply(table, base) {
            self.current.insert(table, Published { since, layout });
        }
        old
    }

    /// Keeps a replaced layout if a snapshot sees it, and otherwise hands it back.
    fn keep(&mut self, key: PastKey, old: Published) -> Option<Published> {
        let mut readers = self.readers.range_mut(old.since..key.1);
        let Some((_, readers)) = readers.rfind(|(_, readers)| readers.reading > 0) else {
            return Some(old);
        };
        readers.keeping.push(key);
        self.past.insert(key, old)
    }
}

impl Timeline {
    pub(crate) fn new(engine: Arc<Engine>, versions: Versions, agenda: Arc<Agenda>) -> Self {
        Self {
            engine,
            versions,
            agenda,
            loading: Mutex::default(),
            last_rollback: AtomicU64::new(Time::START.0),
            state: Mutex::new(State {
                now: Time::START,
                attachment: Arc::new(()),
                current: HashMap::default(),
                past: BTreeMap::new(),
                readers: BTreeMap::new(),
            }),
        }
    }

    pub(crate) fn attach(&self, attachment: Attachment) {
        self.state.lock().attachment = attachment;
    }

    pub(crate) fn attachment(&self) -> Attachment {
        self.state.lock().attachment.clone()
    }

    pub(super) fn add_reader(&self, purpose: Purpose) -> (Time, Attachment) {
        let state = &mut *self.state.lock();
        let readers = state.readers.entry(state.now).or_default();
        readers.count += 1;
        readers.reading += usize::from(purpose == Purpose::Reading);
        (state.now, state.attachment.clone())
    }

    pub(super) fn remove_reader(&self, time: Time, purpose: Purpose) {
        let mut state = self.state.lock();
        let mut unseen = Vec::new();
        if let Entry::Occupied(mut readers) = state.readers.entry(time) {
            readers.get_mut().count -= 1;
            readers.get_mut().reading -= usize::from(purpose == Purpose::Reading);
            let kept = match readers.get_mut() {
                Readers { count: 0, .. } => readers.remove().keeping,
                Readers {
                    reading: 0,
                    keeping,
                    ..
                } => std::mem::take(keeping),
                _ => Vec::new(),
            };
            for key in kept {
                let old = state.past.remove(&key);
                unseen.extend(old.and_then(|old| state.keep(key, old)));
            }
        }
        let horizon = state.horizon(&self.versions);
        // Dropping a layout can delete files, which must not hold up other threads.
        drop(state);
        drop(unseen);
        if time < horizon {
            self.versions.collect(horizon);
        }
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

    pub(crate) fn note_new(&self, table: TableId) {
        self.loading.lock().insert(table);
    }

    fn load(&self, table: TableId) -> Result<()> {
        let new_tables = self.loading.lock();
        if new_tables.contains(&table) || self.state.lock().current.contains_key(&table) {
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

    /// Whether a snapshot from before `time` may still read rows.
    pub(crate) fn is_read_before(&self, time: Time) -> bool {
        let state = self.state.lock();
        let mut earlier = (state.living(&self.versions)).take_while(|(then, _)| **then < time);
        earlier.any(|(_, readers)| readers.reading > 0)
    }

    pub(crate) fn now(&self) -> Time {
        self.state.lock().now
    }

    pub(crate) fn last_rollback(&self) -> Time {
        Time(self.last_rollback.load(Acquire))
    }

    pub(crate) fn trim_versions(&self) -> Result<()> {
        let state = self.state.lock();
        let audience = Audience {
            snapshots: state
                .living(&self.versions)
                .map(|(time, _)| *time)
                .collect(),
            now: state.now,
        };
        drop(state);
        self.versions.trim(&self.engine, &audience)
    }

    /// Ends a transaction that is durable, or with no outcome one that is wholly undone.
    pub(crate) fn publish(&self, stamp: &Stamp, outcome: Option<Outcome>) {
        let mut state = self.state.lock();
        let since = state.now.next();
        let (mut unseen, mut detached) = (Vec::new(), None);
        if let Some(Outcome {
            heaps,
            drafts,
            attach,
        }) = outcome
        {
            heaps
                .iter()
                .for_each(|(_, heap)| heap.set_last_commit(since));
            for (&table, draft) in drafts.into_iter().flatten() {
                let old = state.replace(table, draft, since);
                unseen.extend(old.and_then(|old| state.keep((table, since), old)));
            }
            if let Some(attach) = attach {
                let new = attach(&state.attachment);
                detached = Some(std::mem::replace(&mut state.attachment, new));
            }
        } else {
            stamp.mark_undone();
        }
        stamp.end(since);
        if stamp.is_undone() {
            self.last_rollback.store(since.0, Release);
        }
        state.now = since;
        let horizon = state.horizon(&self.versions);
        drop(state);
        drop((unseen, detached));
        self.versions.collect(horizon);
    }
}
