//! Builds a tree from sorted keys, straight into a new file.
//!
//! Pages are filled, by default completely, and written in order, past the log and the pool. The file counts
//! for nothing until a transaction adopts it, so a crash needs only to remove it.

use crate::disk::DiskFile;
use crate::engine::NewFile;
use crate::page::{
    CONTENT_BYTES, Cell, Chain, MAX_INLINE_BYTES, Meta, PAGE_BYTES, Page, PageId, PageKind, Value,
    cell_bytes, common_prefix, separator,
};
use crate::{Error, FileId, Result};

const WRITE_BYTES: usize = 1 << 20;

/// The node being filled on one level.
struct Level {
    kind: PageKind,
    first_child: PageId,
    /// Keys and values, end to end.
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// What the cells would take if they shared no prefix.
    plain_bytes: usize,
    room: usize,
}

struct Entry {
    key_at: usize,
    value_at: usize,
    end: usize,
    spilled: bool,
}

impl Level {
    fn new(kind: PageKind, first_child: PageId) -> Self {
        Self {
            kind,
            first_child,
            bytes: Vec::new(),
            entries: Vec::new(),
            plain_bytes: 0,
            room: CONTENT_BYTES,
        }
    }

    fn key(&self, entry: &Entry) -> &[u8] {
        &self.bytes[entry.key_at..entry.value_at]
    }

    fn has_room(&self, key: &[u8], value: Value) -> bool {
        let plain_bytes = self.plain_bytes + cell_bytes(key.len(), value.bytes.len());
        let saved = |first| common_prefix(self.key(first), key) * self.entries.len();
        // Large cells would otherwise leave pages emptier on average than was asked for.
        let room = CONTENT_BYTES.min(self.room + value.bytes.len() / 2);
        plain_bytes <= room || plain_bytes - self.entries.first().map_or(0, saved) <= room
    }

    fn push(&mut self, key: &[u8], value: Value) {
        let key_at = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.bytes);
        self.entries.push(Entry {
            key_at,
            value_at: key_at + key.len(),
            end: self.bytes.len(),
            spilled: value.spilled,
        });
        self.plain_bytes += cell_bytes(key.len(), value.bytes.len());
    }

    fn set_last_child(&mut self, child: PageId) {
        match self.entries.last() {
            Some(last) => self.bytes[last.value_at..].copy_from_slice(&child.0.to_le_bytes()),
            None => self.first_child = child,
        }
    }

    fn take_node(&mut self) -> Page {
        let cell = |entry: &Entry| {
            let value = Value {
                bytes: &self.bytes[entry.value_at..entry.end],
                spilled: entry.spilled,
            };
            Cell::new(self.key(entry), value)
        };
        let cells: Vec<_> = self.entries.iter().map(cell).collect();
        let node = Page::node(self.kind, self.first_child, &cells);
        self.bytes.clear();
        self.entries.clear();
        self.plain_bytes = 0;
        node.expect("cells are pushed only while they fit")
    }
}

pub(crate) struct TreeBuilder {
    file: NewFile,
    leaf: Level,
    /// From the leaves' parents up. A node's separator is pushed before it is written, and its
    /// page is filled in afterwards.
    interior: Vec<Level>,
    /// Sealed pages that end at page `pages`.
    unwritten: Vec<u8>,
    pages: u32,
    failed: bool,
}

impl TreeBuilder {
    pub(crate) fn new(file: NewFile) -> Self {
        Self {
            file,
            leaf: Level::new(PageKind::Leaf, PageId::NONE),
            interior: Vec::new(),
            unwritten: Vec::new(),
            pages: PageId::ROOT.0 + 1,
            failed: false,
        }
    }

    pub(crate) fn fill_leaves_to(&mut self, percent: u8) {
        self.leaf.room = CONTENT_BYTES * usize::from(percent.min(100)) / 100;
    }

    /// Keys must be strictly ascending.
    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        super::write::check_lengths(key, value)?;
        let last = self.leaf.entries.last();
        if last.is_some_and(|last| self.leaf.key(last) >= key) {
            let problem = "the keys of a bulk build must be strictly ascending";
            return Err(Error::InvalidInput(problem.to_owned()));
        }
        let chain;
        let value = if key.len() + value.len() > MAX_INLINE_BYTES {
            chain = self.write_chain(value)?.encode();
            Value::spilled(&chain)
        } else {
            Value::inline(value)
        };
        if !self.leaf.has_room(key, value)
            && let Some(last) = self.leaf.entries.last()
        {
            let separator = separator(self.leaf.key(last), key);
            let node = self.leaf.take_node();
            self.close_node(node, &separator)?;
        }
        self.leaf.push(key, value);
        Ok(())
    }

    /// Does not sync: adoption does.
    pub(crate) fn finish(mut self) -> Result<NewFile> {
        let mut node = self.leaf.take_node();
        for depth in 0..self.interior.len() {
            let child = self.append(&node)?;
            self.interior[depth].set_last_child(child);
            node = self.interior[depth].take_node();
        }
        self.write_out()?;
        write_first_pages(&*self.file.file(), self.file.id(), self.pages, &node)?;
        Ok(self.file)
    }

    /// Writes a full leaf, whose successor will start at `separator`.
    fn close_node(&mut self, mut node: Page, separator: &[u8]) -> Result<()> {
        let unknown_child = Value::inline(&[0; size_of::<u32>()]);
        for depth in 0.. {
            let child = self.append(&node)?;
            if depth == self.interior.len() {
                self.interior.push(Level::new(PageKind::Interior, child));
            }
            let parent = &mut self.interior[depth];
            parent.set_last_child(child);
            if parent.has_room(separator, unknown_child) {
                parent.push(separator, unknown_child);
                break;
            }
            node = parent.take_node();
        }
        Ok(())
    }

    fn write_chain(&mut self, value: &[u8]) -> Result<Chain> {
        let first = PageId(self.pages);
        let mut last = first;
        let mut contents = value.chunks(CONTENT_BYTES).peekable();
        while let Some(content) = contents.next() {
            let next = match contents.peek() {
                Some(_) => PageId(one_more_page(self.pages)?),
                None => PageId::NONE,
            };
            last = self.append(&Page::linked(next, content))?;
        }
        Ok(Chain {
            first,
            last,
            value_bytes: value.len() as u32,
        })
    }

    fn append(&mut self, page: &Page) -> Result<PageId> {
        let id = PageId(self.pages);
        self.pages = one_more_page(self.pages)?;
        page.seal_into(self.file.id(), id, &mut self.unwritten);
        if self.unwritten.len() >= WRITE_BYTES {
            self.write_out()?;
        }
        Ok(id)
    }

    fn write_out(&mut self) -> Result<()> {
        // A node may have been lost with the failure, so the build must not be finished.
        if std::mem::replace(&mut self.failed, true) {
            let problem = "the bulk build has already failed";
            return Err(Error::InvalidInput(problem.to_owned()));
        }
        if !self.unwritten.is_empty() {
            let offset = PageId(self.pages).offset() - self.unwritten.len() as u64;
            self.file.file().write_at(offset, &self.unwritten)?;
            let pages = self.unwritten.len() / PAGE_BYTES;
            self.file.counters().pages_written.add(pages as u64);
            self.unwritten.clear();
        }
        self.failed = false;
        Ok(())
    }
}

pub(crate) fn write_empty_tree(file: &dyn DiskFile, id: FileId) -> Result<()> {
    let root = Page::empty(PageKind::Leaf, PageId::NONE);
    write_first_pages(file, id, PageId::ROOT.0 + 1, &root)
}

fn write_first_pages(file: &dyn DiskFile, id: FileId, pages: u32, root: &Page) -> Result<()> {
    let meta = Meta {
        pages,
        first_free: PageId::NONE,
        free_pages: 0,
    };
    let mut bytes = Vec::with_capacity(2 * PAGE_BYTES);
    Page::describing(id, meta).seal_into(id, PageId::META, &mut bytes);
    root.seal_into(id, PageId::ROOT, &mut bytes);
    file.write_at(0, &bytes)
}

pub(super) fn one_more_page(pages: u32) -> Result<u32> {
    let full = || Error::Limit("a tree cannot be larger than 32 TiB".to_owned());
    pages.checked_add(1).ok_or_else(full)
}
