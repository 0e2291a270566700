//! The entries of the system tree that describe tables, sequences and the caller's catalog.
//!
//! A key is a tag byte and big-endian words; a value is big-endian words too, unless it holds
//! a schema or the caller's bytes. `docs/formats/tables.md` lists them.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{Extent, Heap, Layout, id_of_key};
use crate::versions::VersionedTree;
use crate::{
    Engine, Error, FileId, Result, SEGMENT_ROWS, SequenceId, TableId, TableSchema, Tree, TreeId,
};

const CATALOG: u8 = 1;
const NEXT_ID: u8 = 2;
const TABLE: u8 = 3;
const TABLE_PART: u8 = 4;
const SEQUENCE: u8 = 5;

/// The parts of a table.
const EXTENT: u64 = 1;
const INDEX: u64 = 2;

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

pub(crate) fn sequence_key(sequence: SequenceId) -> Vec<u8> {
    key(SEQUENCE, &[sequence.0])
}

pub(crate) fn table_key(table: TableId) -> Vec<u8> {
    key(TABLE, &[table.0])
}

pub(crate) fn extent_key(table: TableId, extent: &Extent) -> Vec<u8> {
    key(TABLE_PART, &[table.0, EXTENT, extent.ids.start])
}

pub(crate) fn index_key(table: TableId, index: TreeId) -> Vec<u8> {
    key(TABLE_PART, &[table.0, INDEX, index.0])
}

pub(crate) fn table_value(heap: FileId, schema: &TableSchema) -> Vec<u8> {
    let mut value = words(&[heap.0]);
    schema.encode(&mut value);
    value
}

pub(crate) fn extent_value(extent: &Extent) -> Vec<u8> {
    let file = extent.file.id();
    words(&[extent.ids.end, extent.rows.into(), extent.bytes, file.0])
}

/// The entries whose keys start with `prefix`, without it.
fn entries(system: &Tree, prefix: &[u8]) -> Result<Vec<Entry>> {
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

/// The id that the next table, index or sequence gets.
pub(crate) fn next_id(system: &Tree) -> Result<u64> {
    match system.get(&next_id_key())? {
        Some(value) => parse_word(&value).ok_or_else(|| malformed(system, "the next id")),
        None => Ok(1),
    }
}

fn ids<T>(system: &Tree, tag: u8, wrap: fn(u64) -> T) -> Result<Vec<T>> {
    let id = |(key, _): Entry| parse_word(&key).map(wrap);
    let ids: Option<_> = entries(system, &[tag])?.into_iter().map(id).collect();
    ids.ok_or_else(|| malformed(system, "a table or sequence"))
}

/// Includes those of open transactions.
pub(crate) fn table_ids(system: &Tree) -> Result<Vec<TableId>> {
    ids(system, TABLE, TableId)
}

pub(crate) fn sequence_ids(system: &Tree) -> Result<Vec<SequenceId>> {
    ids(system, SEQUENCE, SequenceId)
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

    let (mut extents, mut indexes, mut covered_end) = (Vec::new(), Vec::new(), 0);
    for (key, value) in entries(&system, &key(TABLE_PART, &[table.0]))? {
        let (key, value) = (parse_words(&key).zip(parse_words(&value))).ok_or_else(malformed)?;
        match (&key[..], &value[..]) {
            (&[EXTENT, start], &[end, rows, bytes, file])
                if (covered_end..end).contains(&start)
                    && end - start <= u32::MAX.into()
                    && rows <= SEGMENT_ROWS as u64 =>
            {
                let file = engine.file(FileId(file))?;
                extents.push(Extent::new(start..end, file, rows as u32, bytes));
                covered_end = end;
            }
            (&[INDEX, index], &[file]) => {
                let tree = VersionedTree::new(engine.tree(FileId(file))?);
                indexes.push((TreeId(index), Arc::new(tree)));
            }
            _ => return Err(malformed()),
        }
    }
    let last = heap.last_key()?.map(|key| id_of_key(&heap, &key));
    let next = last.transpose()?.map_or(0, |id| id.saturating_add(1));
    let heap = Arc::new(Heap::new(heap, next.max(covered_end), covered_end));
    let mut layout = Layout::new(table, Arc::new(schema), heap);
    (layout.extents, layout.indexes) = (extents, indexes);
    Ok(Some(layout))
}
