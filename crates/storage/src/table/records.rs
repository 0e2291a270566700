//! The entries of the system tree that describe tables, indexes and the caller's catalog.
//!
//! A key is a tag byte and big-endian words; a value is big-endian words too, unless it holds
//! bits or a schema. `docs/formats/tables.md` lists them.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Content, Extent, Layout};
use crate::{Engine, Error, FileId, Result, SEGMENT_ROWS, TableId, TableSchema, Tree, TreeId};

const CATALOG: u8 = 1;
const NEXT_ID: u8 = 2;
const TABLE: u8 = 3;
const TABLE_PART: u8 = 4;
const INDEX: u8 = 5;

/// The parts of a table. Extents sort before the delete bits that refer to them.
const NEXT_ROW: u64 = 0;
const EXTENT: u64 = 1;
const DELETE_BITS: u64 = 2;
const STALE: u64 = 3;

pub(crate) type Entry = (Vec<u8>, Vec<u8>);

pub(crate) fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn parse_words(bytes: &[u8]) -> Option<Vec<u64>> {
    let (words, rest) = bytes.as_chunks();
    let words = words.iter().copied().map(u64::from_be_bytes);
    rest.is_empty().then(|| words.collect())
}

fn parse_word(bytes: &[u8]) -> Option<u64> {
    bytes.try_into().ok().map(u64::from_be_bytes)
}

fn key(tag: u8, parts: &[u64]) -> Vec<u8> {
    let parts = parts.iter().flat_map(|word| word.to_be_bytes());
    std::iter::once(tag).chain(parts).collect()
}

pub(crate) fn catalog_key(name: &[u8]) -> Vec<u8> {
    [&[CATALOG], name].concat()
}

pub(crate) fn next_id_key() -> Vec<u8> {
    key(NEXT_ID, &[])
}

pub(crate) fn index_key(index: TreeId) -> Vec<u8> {
    key(INDEX, &[index.0])
}

pub(super) fn table_key(table: TableId) -> Vec<u8> {
    key(TABLE, &[table.0])
}

pub(super) fn parts_prefix(table: TableId) -> Vec<u8> {
    key(TABLE_PART, &[table.0])
}

pub(super) fn next_row_key(table: TableId) -> Vec<u8> {
    key(TABLE_PART, &[table.0, NEXT_ROW])
}

pub(super) fn extent_key(table: TableId, start: u64) -> Vec<u8> {
    key(TABLE_PART, &[table.0, EXTENT, start])
}

pub(super) fn delete_bits_prefix(table: TableId, start: u64) -> Vec<u8> {
    key(TABLE_PART, &[table.0, DELETE_BITS, start])
}

pub(super) fn delete_bits_key(table: TableId, start: u64, block: u32) -> Vec<u8> {
    key(TABLE_PART, &[table.0, DELETE_BITS, start, block.into()])
}

pub(super) fn stale_key(table: TableId, start: u64) -> Vec<u8> {
    key(TABLE_PART, &[table.0, STALE, start])
}

pub(super) fn table_value(layout: &Layout) -> Vec<u8> {
    let mut value = words(&[layout.heap.id().0]);
    layout.schema.encode(&mut value);
    value
}

pub(super) fn extent_value(extent: &Extent) -> Vec<u8> {
    let end = extent.ids.end;
    match &extent.content {
        Content::Heap { rows, bytes } => words(&[end, *rows, *bytes]),
        Content::Frozen { file, .. } => {
            words(&[end, file.rows.into(), file.bytes, file.file.id().0])
        }
    }
}

/// The entries whose keys start with `prefix`, without it.
pub(super) fn entries(system: &Tree, prefix: &[u8]) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    system.scan_prefix(prefix, &mut |key, value| {
        let Some(rest) = key.strip_prefix(prefix) else {
            return ControlFlow::Break(());
        };
        entries.push((rest.to_vec(), value.to_vec()));
        ControlFlow::Continue(())
    })?;
    Ok(entries)
}

fn malformed(system: &Tree, what: impl std::fmt::Display) -> Error {
    let detail = format!("the description of {what} is malformed");
    Error::corrupt(system.path(), 0, detail)
}

pub(crate) fn catalog_entries(system: &Tree) -> Result<Vec<Entry>> {
    entries(system, &[CATALOG])
}

/// The id that the next table or index gets.
pub(crate) fn next_id(system: &Tree) -> Result<u64> {
    match system.get(&next_id_key())? {
        Some(value) => parse_word(&value).ok_or_else(|| malformed(system, "the next id")),
        None => Ok(1),
    }
}

fn ids<T>(system: &Tree, tag: u8, wrap: fn(u64) -> T) -> Result<Vec<T>> {
    let id = |(key, _): Entry| parse_word(&key).map(wrap);
    let ids: Option<_> = entries(system, &[tag])?.into_iter().map(id).collect();
    ids.ok_or_else(|| malformed(system, "a table or index"))
}

pub(crate) fn table_ids(system: &Tree) -> Result<Vec<TableId>> {
    ids(system, TABLE, TableId)
}

pub(crate) fn index_ids(system: &Tree) -> Result<Vec<TreeId>> {
    ids(system, INDEX, TreeId)
}

pub(crate) fn load_index(engine: &Engine, index: TreeId) -> Result<Tree> {
    let system = engine.system_tree();
    let value = system
        .get(&index_key(index))?
        .ok_or_else(|| Error::InvalidInput(format!("index {} does not exist", index.0)))?;
    let file =
        parse_word(&value).ok_or_else(|| malformed(&system, format!("index {}", index.0)))?;
    engine.tree(FileId(file))
}

/// Reads a table that no transaction is changing.
pub(crate) fn load_table(engine: &Engine, table: TableId) -> Result<Option<Layout>> {
    let system = engine.system_tree();
    let malformed = || malformed(&system, format!("table {}", table.0));
    let Some(value) = system.get(&table_key(table))? else {
        return Ok(None);
    };
    let (heap, schema) = value.split_first_chunk().ok_or_else(malformed)?;
    let schema = TableSchema::decode(schema).ok_or_else(malformed)?;
    let heap = engine.tree(FileId(u64::from_be_bytes(*heap)))?;
    let mut layout = Layout::new(table, Arc::new(schema), heap);
    for (key, value) in entries(&system, &parts_prefix(table))? {
        load_part(engine, &mut layout, &key, &value).ok_or_else(malformed)??;
    }
    Ok(Some(layout))
}

/// `None` if the entry is malformed.
fn load_part(engine: &Engine, layout: &mut Layout, key: &[u8], value: &[u8]) -> Option<Result<()>> {
    match parse_words(key)?[..] {
        [NEXT_ROW] => layout.next_row.store(parse_word(value)?, Ordering::Relaxed),
        [EXTENT, start] => {
            let (end, content) = match parse_words(value)?[..] {
                [end, rows, bytes] => (end, Content::Heap { rows, bytes }),
                [end, rows, bytes, file] if rows <= SEGMENT_ROWS as u64 => {
                    match engine.file(FileId(file)) {
                        Ok(file) => (end, Content::frozen(file, rows as u32, bytes)),
                        Err(error) => return Some(Err(error)),
                    }
                }
                _ => return None,
            };
            let previous_end = layout.extents.last().map_or(0, |last| last.ids.end);
            if start < previous_end || end <= start || end - start > u32::MAX.into() {
                return None;
            }
            layout.extents.insert(Extent::new(start..end, content));
            layout.next_row.fetch_max(end, Ordering::Relaxed);
        }
        [DELETE_BITS, start, block] => match &mut layout.extents.get_mut(start)?.content {
            Content::Frozen { file, deleted } => deleted.load_block(block, value, file.rows)?,
            Content::Heap { .. } => return None,
        },
        [STALE, start] => Arc::make_mut(&mut layout.stale).push(start..parse_word(value)?),
        _ => return None,
    }
    Some(Ok(()))
}
