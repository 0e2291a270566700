//! A table of keys and texts, and short ways to fill and read it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, Int64Array, RecordBatch, StringViewArray};
use arrow_schema::DataType;
use plaitdb_storage::disk::{Disk, FaultyDisk};
use plaitdb_storage::*;

pub const SEGMENT: usize = 64;

#[derive(Clone, PartialEq, Eq)]
pub struct Row {
    pub key: i64,
    pub text: Option<Arc<str>>,
    /// The values of the columns that have been added to the table.
    pub added: Vec<Option<i64>>,
}

impl std::fmt::Debug for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.text {
            Some(text) => write!(f, "{}: {text:.12} ({} bytes)", self.key, text.len())?,
            None => write!(f, "{}: NULL", self.key)?,
        }
        write!(f, " {:?}", self.added)
    }
}

pub type Rows = BTreeMap<RowId, Row>;

pub fn rows(keys: std::ops::Range<i64>, text: &str) -> Vec<Row> {
    let text = Some(Arc::from(text));
    let row = |key| Row {
        key,
        text: text.clone(),
        added: Vec::new(),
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
    let columns = vec![column(0, DataType::Int64), column(1, DataType::Utf8View)];
    Arc::new(TableSchema::new(columns).unwrap())
}

pub fn columns(rows: &[Row]) -> Vec<ArrayRef> {
    let keys = Int64Array::from_iter_values(rows.iter().map(|row| row.key));
    let texts = StringViewArray::from_iter(rows.iter().map(|row| row.text.as_deref()));
    let mut columns: Vec<ArrayRef> = vec![Arc::new(keys), Arc::new(texts)];
    for at in 0..rows.first().map_or(0, |row| row.added.len()) {
        columns.push(Arc::new(Int64Array::from_iter(
            rows.iter().map(|row| row.added[at]),
        )));
    }
    columns
}

pub fn batch(rows: &[Row]) -> RecordBatch {
    let named = (0..).map(|at| format!("column {at}")).zip(columns(rows));
    RecordBatch::try_from_iter(named).unwrap()
}

pub fn insert(transaction: &mut Transaction, table: TableId, rows: &[Row]) -> Result<RowId> {
    transaction.insert(table, &columns(rows), rows.len())
}

pub fn update(
    transaction: &mut Transaction,
    table: TableId,
    ids: &[RowId],
    rows: &[Row],
) -> Result<()> {
    transaction.update(table, ids, &columns(rows))
}

/// Locks the table exclusively.
pub fn own(transaction: &Transaction, table: TableId) -> Result<()> {
    (transaction.locker()).lock(LockTarget::Table(table), LockMode::EXCLUSIVE)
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
        .version_memory_bytes(24 << 10)
}

pub fn open(disk: &FaultyDisk, options: StoreOptions) -> Result<Store> {
    Store::open(Arc::new(disk.clone()), options)
}

fn rows_of(ids: impl Iterator<Item = RowId>, columns: &[ArrayRef]) -> Vec<(RowId, Row)> {
    let number = |column: &ArrayRef, at| {
        column
            .is_valid(at)
            .then(|| column.as_primitive::<Int64Type>().value(at))
    };
    let texts = columns[1].as_string_view().iter().enumerate();
    let rows = texts.map(|(at, text)| Row {
        key: number(&columns[0], at).unwrap(),
        text: text.map(Arc::from),
        added: columns[2..]
            .iter()
            .map(|column| number(column, at))
            .collect(),
    });
    ids.zip(rows).collect()
}

/// The selected rows of a vector that has `width` columns.
pub fn vector_rows(vector: &mut Vector, width: usize) -> Result<Vec<(RowId, Row)>> {
    let columns = (0..width).map(|column| vector.column(column));
    let columns = columns.collect::<Result<Vec<_>>>()?;
    Ok(rows_of(
        vector.row_ids().values().iter().map(|&id| RowId(id)),
        &columns,
    ))
}

pub fn scan(snapshot: &Snapshot, table: TableId) -> Result<Rows> {
    let (view, mut rows) = (snapshot.table(table)?, Rows::new());
    for morsel in view.morsels()? {
        let (mut reader, earlier) = (morsel.open()?, rows.keys().next_back().copied());
        while let Some(mut vector) = reader.next_vector()? {
            let found = vector_rows(&mut vector, view.schema().columns().len())?;
            assert!(
                found.is_sorted_by_key(|(id, _)| *id) && earlier < Some(found[0].0),
                "ids descend"
            );
            for (id, row) in found {
                assert!(rows.insert(id, row).is_none(), "{id:?} repeats");
            }
        }
    }
    Ok(rows)
}

pub fn fetch(view: &TableView, ids: &[RowId]) -> Result<Vec<(RowId, Row)>> {
    let fetched = view.fetch(ids, &Vec::from_iter(0..view.schema().columns().len()))?;
    Ok(rows_of(fetched.ids.into_iter(), &fetched.columns))
}

/// The candidates in a range of an index, read `limit` at a time.
pub fn read_index(
    view: &TableView,
    index: TreeId,
    mut range: KeyRange,
    direction: Direction,
    limit: usize,
) -> Result<Vec<(Vec<u8>, RowId)>> {
    let mut entries = Vec::new();
    while !range.is_empty() {
        let mut visit = |key: &[u8], id| entries.push((key.to_vec(), id));
        view.index_read(index, &mut range, direction, limit, &mut visit)?;
    }
    Ok(entries)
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
        let mut transaction = store.begin();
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

    /// A transaction that may change the table's rows.
    pub fn begin(&self) -> Transaction {
        let transaction = self.store.begin();
        let (table, mode) = (LockTarget::Table(self.table), LockMode::INTENTION_EXCLUSIVE);
        transaction.locker().lock(table, mode).unwrap();
        transaction
    }

    /// Like [`write`](Self::write), with the table to itself.
    #[track_caller]
    pub fn alter<T>(&self, change: impl FnOnce(&mut Transaction, TableId) -> Result<T>) -> T {
        self.write(|t, table| own(t, table).and_then(|()| change(t, table)))
    }

    pub fn create_index(&self) -> TreeId {
        self.alter(|t, table| t.create_index(table, self.store.build_index()?))
    }

    #[track_caller]
    pub fn write<T>(&self, change: impl FnOnce(&mut Transaction, TableId) -> Result<T>) -> T {
        let mut transaction = self.begin();
        let result = change(&mut transaction, self.table).unwrap();
        transaction.commit().unwrap();
        result
    }

    pub fn insert(&self, rows: &[Row]) -> RowId {
        self.write(|t, table| insert(t, table, rows))
    }

    pub fn update(&self, ids: &[RowId], rows: &[Row]) {
        self.write(|t, table| update(t, table, ids, rows));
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

    pub fn view(&self) -> TableView {
        self.store.snapshot().into_table(self.table).unwrap()
    }

    pub fn counts(&self) -> RowCounts {
        self.view().count().unwrap()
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
