//! The entries of a blend's tree, which `docs/formats/tables.md` describes, and the locks on them.

use std::ops::Range;

use foldhash::HashSet;
use parking_lot::{MappedRwLockReadGuard, RwLockReadGuard};
use plaitdb_functions::Error;
use plaitdb_storage::{
    self as storage, Direction, EntryVisitor, Fetched, KeyRange, Keys, LockTarget, Packs, RowId,
    TableView, VECTOR_ROWS,
};

use crate::catalog::Blend;
use crate::error::SqlResult;

/// Begins the marks of rows that are not copied. No group's key begins with it.
pub(super) const MARK: u8 = 0;

/// Which rows of a node are not copied. It may name too many, such as those whose mark has been rolled back.
#[derive(Debug, Default)]
pub(crate) struct Uncopied {
    is_all: bool,
    keys: HashSet<Box<[u8]>>,
}

impl Uncopied {
    pub(super) fn is_empty(&self) -> bool {
        !self.is_all && self.keys.is_empty()
    }

    pub(super) fn has(&self, key: &[u8]) -> bool {
        self.is_all || self.keys.contains(key)
    }

    fn add(&mut self, key: &[u8]) {
        self.is_all |= key.is_empty();
        self.keys.insert(key.into());
    }
}

/// For the node's rows with this join key, or with an empty one for all.
pub(super) fn mark_key(node: usize, key: &[u8]) -> Vec<u8> {
    [&[MARK, node as u8], key].concat()
}

/// That of the node's first pack. In a suppressed group its value is empty.
pub(super) fn node_key(group: &[u8], node: usize) -> Vec<u8> {
    [group, &[node as u8]].concat()
}

pub(super) fn pack_key(group: &[u8], node: usize, bound: RowId) -> Vec<u8> {
    let mut key = node_key(group, node);
    if bound != RowId(0) {
        Keys::put_row(bound, &mut key);
    }
    key
}

impl Blend {
    /// A group's key stands for the group, and a [`mark_key`] for those rows and for referring to them.
    pub(super) fn lock_on<'a>(&self, key: &'a [u8]) -> LockTarget<'a> {
        LockTarget::Key(self.id(), self.tree(), key)
    }

    /// Whoever marks rows changes them without locking their groups, so locking readers share this.
    pub(super) fn lock_on_marks(&self) -> LockTarget<'static> {
        self.lock_on(&[MARK])
    }

    pub(super) fn visit(
        &self,
        view: &TableView,
        mut range: KeyRange,
        visit: &mut EntryVisitor,
    ) -> Result<(), Error> {
        while !range.is_empty() {
            view.entries_read(
                self.tree(),
                &mut range,
                Direction::Forward,
                VECTOR_ROWS,
                visit,
            )
            .sql()?;
        }
        Ok(())
    }

    pub(super) fn malformed(&self) -> storage::Error {
        storage::Error::corrupt(&self.source, 0, "a key is malformed")
    }

    /// The copies of each node, of which only `nodes` are read. `None` if the group is suppressed.
    pub(super) fn copies(
        &self,
        view: &TableView,
        group: &[u8],
        nodes: Range<usize>,
    ) -> Result<Option<Vec<Packs>>, Error> {
        let range = KeyRange {
            low: node_key(group, nodes.start),
            high: Some(node_key(group, nodes.end)),
        };
        let (mut copies, mut is_suppressed) = (Vec::new(), false);
        copies.resize_with(nodes.end, Packs::default);
        self.visit(view, range, &mut |key, pack| {
            let (node, bound) = key
                .get(group.len()..)
                .and_then(<[u8]>::split_first)
                .ok_or_else(|| self.malformed())?;
            match (copies.get_mut(usize::from(*node)), Keys::take_row(bound)) {
                _ if pack.is_empty() => is_suppressed = true,
                (Some(packs), Some((bound, []))) => packs.push(bound, pack),
                (Some(packs), None) if bound.is_empty() => packs.push(RowId(0), pack),
                _ => return Err(self.malformed()),
            }
            Ok(())
        })?;
        Ok((!is_suppressed).then_some(copies))
    }

    pub(super) fn is_suppressed(&self, view: &TableView, group: &[u8]) -> Result<bool, Error> {
        Ok(view
            .entry(self.tree(), &node_key(group, 0))
            .sql()?
            .is_some_and(|pack| pack.is_empty()))
    }

    /// `columns` are the table's, and ascend.
    pub(super) fn decode(
        &self,
        node: usize,
        rows: Packs,
        columns: &[usize],
    ) -> Result<Fetched, Error> {
        let copied = &self.nodes()[node].copied;
        let places = columns
            .iter()
            .map(|column| copied.partition_point(|other| other < column));
        rows.decode(&self.schemas[node], places, &self.source).sql()
    }

    /// For each node. Any view will do: whoever has marked rows since opening has noted that here.
    pub(super) fn uncopied(
        &self,
        view: &TableView,
    ) -> Result<MappedRwLockReadGuard<'_, [Uncopied]>, Error> {
        loop {
            if let Ok(known) =
                RwLockReadGuard::try_map(self.uncopied.read_recursive(), Option::as_deref)
            {
                return Ok(known);
            }
            let mut all: Vec<_> = self.nodes().iter().map(|_| Uncopied::default()).collect();
            self.visit(view, KeyRange::starting_with(&[MARK]), &mut |key, _| {
                let node = key.get(1).and_then(|node| all.get_mut(usize::from(*node)));
                node.map(|node| node.add(&key[2..]))
                    .ok_or_else(|| self.malformed())
            })?;
            self.uncopied.write().get_or_insert(all);
        }
    }

    /// Must come after [`Self::uncopied`], and before the mark commits.
    pub(super) fn note_uncopied(&self, node: usize, key: &[u8]) {
        self.uncopied
            .write()
            .iter_mut()
            .for_each(|all| all[node].add(key));
    }

    /// Exactly, as a writer must know it.
    pub(super) fn is_marked(
        &self,
        view: &TableView,
        node: usize,
        key: &[u8],
    ) -> Result<bool, Error> {
        let exists = |key| {
            Ok::<_, Error>(
                view.entry(self.tree(), &mark_key(node, key))
                    .sql()?
                    .is_some(),
            )
        };
        let may_be = self.uncopied(view)?[node].has(key);
        Ok(may_be && (exists(key)? || exists(&[])?))
    }
}
