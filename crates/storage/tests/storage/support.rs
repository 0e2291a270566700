//! A table of keys and texts, and short ways to fill and read it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringViewArray};
use arrow_schema::DataType;
use plaitdb_storage::disk::{Disk, FaultyDisk};
use plaitdb_storage::*;

pub const SEGMENT: usize = 64;

#[derive(Clone, PartialEq, Eq)]
pub struct Row {
    pub key: i64,
    pub text: Option<Arc<str>>,
}

impl std::fmt::Debug for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.text {
            Some(text) => write!(f, "{}: {text:.12} ({} bytes)", self.key, text.len()),
            None => write!(f, "{}: NULL", self.key),
        }
    }
}

pub type Rows = BTreeMap<RowId, Row>;

pub fn rows(keys: std::ops::Range<i64>, text: &str) -> Vec<Row> {
    let text = Some(Arc::from(text));
    let row = |key| Row {
        key,
        text: text.clone(),
    };
    keys.map(row).collect()
}

pub fn ids(range: std::ops::Range<u64>) -> Vec<RowId> {
    range.map(RowId).collect()
}

pub fn schema() -> Arc<TableSchema> {
    let column = |id, data_type| ColumnSpec {
        id: ColumnId(id),
        data_type,
    };
    let columns = vec![column(1, DataType::Int64), column(2, DataType::Utf8View)];
    Arc::new(TableSchema::new(columns).unwrap())
}

pub fn batch(rows: &[Row]) -> RecordBatch {
    let keys = Int64Array::from_iter_values(rows.iter().map(|row| row.key));
    let texts = StringViewArray::from_iter(rows.iter().map(|row| row.text.as_deref()));
    let columns: [(_, ArrayRef); 2] = [("key", Arc::new(keys)), ("text", Arc::new(texts))];
    RecordBatch::try_from_iter(columns).unwrap()
}

/// Budgets so small that a few rows reach eviction, spilling, log recycling and freezing.
pub fn tiny_options() -> StoreOptions {
    let engine = Options::default()
        .buffer_pool_bytes(256 << 10)
        .log_file_bytes(64 << 10)
        .checkpoint_after_log_bytes(96 << 10);
    StoreOptions::default()
        .engine(engine)
        .background(false)
        .segment_rows(SEGMENT)
        .version_memory_bytes(4 << 10)
}

pub fn open(disk: &FaultyDisk, options: StoreOptions) -> Result<Store> {
    Store::open(Arc::new(disk.clone()), options)
}

pub fn vector_rows(vector: &mut Vector) -> Result<Vec<(RowId, Row)>> {
    let (ids, keys, texts) = (vector.row_ids(), vector.column(0)?, vector.column(1)?);
    let keys = keys.as_primitive::<Int64Type>().values().iter();
    let rows = keys.zip(texts.as_string_view()).map(|(&key, text)| Row {
        key,
        text: text.map(Arc::from),
    });
    Ok(ids.values().iter().map(|&id| RowId(id)).zip(rows).collect())
}

pub fn scan(snapshot: &Snapshot, table: TableId) -> Result<Rows> {
    let mut rows = Vec::new();
    for morsel in snapshot.morsels(table)? {
        let mut reader = morsel.open()?;
        while let Some(mut vector) = reader.next_vector()? {
            rows.extend(vector_rows(&mut vector)?);
        }
    }
    assert!(rows.is_sorted_by(|a, b| a.0 < b.0), "ids repeat or descend");
    Ok(Rows::from_iter(rows))
}

pub fn counter(store: &Store, name: &str) -> u64 {
    let mut values = store.counters().values().into_iter();
    values.find(|value| value.0 == name).unwrap().1
}

/// How many files have names that start so.
pub fn count_files(disk: &FaultyDisk, prefix: &str) -> usize {
    let names = disk.list().unwrap();
    names.iter().filter(|name| name.starts_with(prefix)).count()
}

/// The total size of the files whose names start so.
pub fn file_bytes(disk: &FaultyDisk, prefix: &str) -> u64 {
    let names = disk.list().unwrap();
    let names = names.iter().filter(|name| name.starts_with(prefix));
    names
        .filter_map(|name| disk.open(name).ok()?.size().ok())
        .sum()
}

pub const PAGE_FILES: &str = "pages-";
pub const SEGMENT_FILES: &str = "segment-";
pub const TEMPORARY_FILES: &str = "temporary-";

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "it did not happen in a minute");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Runs `test` for each seed, and names the one that fails.
pub fn for_seeds(seeds: impl IntoIterator<Item = u64>, mut test: impl FnMut(u64)) {
    struct Report(u64);
    impl Drop for Report {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("the failing seed is {}", self.0);
            }
        }
    }
    for seed in seeds {
        let _report = Report(seed);
        test(seed);
    }
}

/// A store with one table.
pub struct Fixture {
    pub disk: FaultyDisk,
    pub store: Store,
    pub table: TableId,
    options: StoreOptions,
}

impl Fixture {
    pub fn new(options: StoreOptions) -> Self {
        let disk = FaultyDisk::new(0);
        let store = open(&disk, options.clone()).unwrap();
        let mut transaction = store.begin().unwrap();
        let table = transaction.create_table(schema()).unwrap();
        transaction.commit().unwrap();
        Self {
            disk,
            store,
            table,
            options,
        }
    }

    /// Tiny budgets, and that many rows in the heap.
    pub fn with_rows(count: usize) -> Self {
        let fixture = Self::new(tiny_options());
        fixture.insert(&rows(0..count as i64, "old"));
        fixture
    }

    #[track_caller]
    pub fn write<T>(&self, change: impl FnOnce(&mut Transaction, TableId) -> Result<T>) -> T {
        let mut transaction = self.store.begin().unwrap();
        let result = change(&mut transaction, self.table).unwrap();
        transaction.commit().unwrap();
        result
    }

    pub fn insert(&self, rows: &[Row]) -> RowId {
        self.write(|t, table| t.insert(table, &batch(rows)))
    }

    pub fn update(&self, ids: &[RowId], rows: &[Row]) -> Vec<RowId> {
        self.write(|t, table| t.update(table, ids, &batch(rows)))
    }

    pub fn delete(&self, ids: &[RowId]) {
        self.write(|t, table| t.delete(table, ids));
    }

    pub fn load(&self, rows: &[Row]) -> RowId {
        let segment = self.store.write_segment(&schema(), &[batch(rows)]).unwrap();
        self.write(|t, table| t.adopt_segments(table, vec![segment]))[0]
    }

    pub fn rows(&self) -> Rows {
        scan(&self.store.snapshot(), self.table).unwrap()
    }

    pub fn stats(&self) -> Arc<TableStats> {
        self.store.table_stats(self.table).unwrap()
    }

    /// Cuts the power and recovers.
    pub fn crash(&mut self) {
        self.disk.cut_power();
        let _ = self.store.close();
        self.disk.restart();
        self.store = open(&self.disk, self.options.clone()).unwrap();
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        let problems = self.store.check();
        assert!(problems.is_empty(), "{problems:?}");
    }
}
