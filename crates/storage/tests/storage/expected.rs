//! A model of tables, and checks that every way of reading a snapshot agrees with it.
//!
//! Each table has one index, on its keys, and a catalog entry that names both. The store's
//! attachment is the model after the commits so far, so each snapshot carries what it must see.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use plaitdb_storage::*;
use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};

use crate::support::*;

#[derive(Clone, Debug, PartialEq)]
pub struct ModelTable {
    pub index: TreeId,
    pub added_columns: usize,
    pub rows: Rows,
}

impl ModelTable {
    pub fn index_entries(&self) -> BTreeMap<Vec<u8>, RowId> {
        let entries = self.rows.iter();
        entries.map(|(&id, row)| (index_key(row.key), id)).collect()
    }
}

pub type Model = BTreeMap<TableId, ModelTable>;

/// Long enough for an index to have several pages.
pub fn index_key(key: i64) -> Vec<u8> {
    key.to_le_bytes().repeat(8)
}

pub fn is_within(range: &KeyRange, key: &[u8]) -> bool {
    range.low[..] <= *key && range.high.as_deref().is_none_or(|high| key < high)
}

#[derive(Clone)]
pub enum Change {
    Create(TreeId),
    Drop,
    Truncate,
    NewIndex(TreeId),
    AddColumn(Option<i64>),
    /// Counts among the added columns.
    DropColumn(usize),
    Put(RowId, Row),
    Delete(RowId),
}

impl Change {
    pub fn apply(&self, id: TableId, model: &mut Model) {
        if let Self::Create(index) = *self {
            let table = ModelTable {
                index,
                added_columns: 0,
                rows: Rows::new(),
            };
            model.insert(id, table);
        }
        let table = model.get_mut(&id).unwrap();
        match self {
            Self::Create(_) => {}
            Self::Drop => drop(model.remove(&id)),
            Self::Truncate => table.rows.clear(),
            Self::NewIndex(index) => table.index = *index,
            Self::AddColumn(value) => {
                table.added_columns += 1;
                table
                    .rows
                    .values_mut()
                    .for_each(|row| row.added.push(*value));
            }
            Self::DropColumn(at) => {
                table.added_columns -= 1;
                table
                    .rows
                    .values_mut()
                    .for_each(|row| _ = row.added.remove(*at));
            }
            Self::Put(id, row) => drop(table.rows.insert(*id, row.clone())),
            Self::Delete(id) => drop(table.rows.remove(id).unwrap()),
        }
    }

    pub fn row(&self) -> Option<RowId> {
        match self {
            Self::Put(id, _) | Self::Delete(id) => Some(*id),
            _ => None,
        }
    }
}

/// The rows that one transaction wrote.
pub struct Commit {
    pub changed: BTreeSet<(TableId, RowId)>,
    /// Also those whose change a savepoint took back.
    pub touched: BTreeSet<(TableId, RowId)>,
}

pub struct History {
    pub model: Model,
    pub commits: Vec<Arc<Commit>>,
}

impl History {
    pub fn attach(store: &Store, model: &Model) {
        let (model, commits) = (model.clone(), Vec::new());
        store.attach(Arc::new(Self { model, commits }));
    }

    pub fn of(attachment: &Attachment) -> Arc<Self> {
        attachment.clone().downcast().unwrap()
    }
}

/// What the store holds. The inner error is a disagreement within it.
pub fn read_model(store: &Store) -> Result<Result<Model, String>> {
    let word = |bytes: Vec<u8>| u64::from_be_bytes(bytes.try_into().unwrap());
    let (snapshot, mut model) = (store.snapshot(), Model::new());
    for (key, value) in store.catalog_entries()? {
        let (table, index) = (TableId(word(key)), TreeId(word(value)));
        let view = snapshot.table(table)?;
        let found = ModelTable {
            index,
            added_columns: view.schema().columns().len() - 2,
            rows: scan(&snapshot, table)?,
        };
        let entries = read_index(&view, index, KeyRange::default(), Direction::Forward, 500)?;
        if entries != Vec::from_iter(found.index_entries())
            || view.count()?.rows != found.rows.len() as u64
        {
            return Ok(Err(format!("{table:?} disagrees with its index or count")));
        }
        model.insert(table, found);
    }
    Ok(Ok(model))
}

/// Checks what the snapshot sees, and that it can tell what has committed since.
pub fn assert_sees_its_commits(
    store: &Store,
    snapshot: &Snapshot,
    rng: &mut impl Rng,
) -> Result<()> {
    let (then, now) = (
        History::of(snapshot.attachment()),
        History::of(&store.attachment()),
    );
    assert_sees(snapshot, &then.model, rng)?;
    for later in now.model.keys().filter(|id| !then.model.contains_key(id)) {
        assert!(snapshot.table(*later).is_err());
    }
    for (&table, expected) in &then.model {
        let view = snapshot.table(table)?;
        for &id in expected.rows.keys().choose_multiple(rng, 20) {
            let row = (table, id);
            if view.has_row_changed(id)? {
                let since = &History::of(&store.attachment()).commits[then.commits.len()..];
                assert!(
                    since.iter().any(|commit| commit.touched.contains(&row)),
                    "{row:?}"
                );
            } else {
                let since = &now.commits[then.commits.len()..];
                assert!(
                    !since.iter().any(|commit| commit.changed.contains(&row)),
                    "{row:?}"
                );
            }
        }
    }
    Ok(())
}

pub fn assert_sees(snapshot: &Snapshot, model: &Model, rng: &mut impl Rng) -> Result<()> {
    for (&table, expected) in model {
        let view = snapshot.table(table)?;
        assert_eq!(scan(snapshot, table)?, expected.rows, "{snapshot:?}");
        assert_eq!(view.count()?.rows, expected.rows.len() as u64);

        let end = expected.rows.keys().next_back().map_or(0, |id| id.0) + 50;
        let mut wanted = expected.rows.keys().copied().choose_multiple(rng, 10);
        wanted.extend((0..10).map(|_| RowId(rng.random_range(0..end))));
        wanted.shuffle(rng);
        let found = wanted
            .iter()
            .filter_map(|id| Some((*id, expected.rows.get(id)?.clone())));
        assert_eq!(fetch(&view, &wanted)?, Vec::from_iter(found));
        assert_index_agrees(&view, expected, rng)?;
    }
    Ok(())
}

fn assert_index_agrees(view: &TableView, expected: &ModelTable, rng: &mut impl Rng) -> Result<()> {
    let entries = expected.index_entries();
    let is_visible = |id| view.fetch(&[id], &[]).map(|found| !found.ids.is_empty());
    let mut keys = entries.keys().cloned().choose_multiple(rng, 5);
    keys.extend((0..5).map(|_| index_key(rng.random_range(0..KEYS))));
    for key in &keys {
        match (view.index_get(expected.index, key)?, entries.get(key)) {
            (Some(candidate), None) => assert!(!is_visible(candidate)?),
            (found, expected) => assert_eq!(found.as_ref(), expected),
        }
    }

    let range = KeyRange {
        low: keys.pop().filter(|_| rng.random()).unwrap_or_default(),
        high: keys.pop().filter(|_| rng.random()),
    };
    let mut wanted = Vec::from_iter(entries);
    wanted.retain(|(key, _)| is_within(&range, key));
    let direction = [Direction::Forward, Direction::Backward][rng.random_range(0..2)];
    if direction == Direction::Backward {
        wanted.reverse();
    }
    let limit = [1, 3, 17, 200][rng.random_range(0..4)];
    let mut found = Vec::new();
    for (key, id) in read_index(view, expected.index, range, direction, limit)? {
        if expected.rows.contains_key(&id) || is_visible(id)? {
            found.push((key, id));
        }
    }
    assert_eq!(found, wanted);
    Ok(())
}

/// Keys lie below this, so that those of deleted rows come back.
pub const KEYS: i64 = 1500;
