//! The 8 KiB pages that a tree's file consists of.
//!
//! Page 0 describes the file, page 1 is the root, and any other is a slotted node or a *linked*
//! page: part of an overflow chain or of the free list. Each ends with a trailer that names it,
//! dates it by its last log record and checksums it. Nothing here does I/O.

mod edit;
mod node;

use std::path::Path;

pub(crate) use edit::Edit;
pub(crate) use node::{Cell, Value, cell_bytes, common_prefix, separator};

use crate::header::checksum;
use crate::log::Lsn;
use crate::{Error, FileHeader, FileId, FileKind, Result};

pub(crate) const PAGE_BYTES: usize = 8192;
/// The part of a page before its trailer.
const BODY_BYTES: usize = PAGE_BYTES - 24;
const HEADER_BYTES: usize = 12;
/// What a node or a linked page can hold.
pub(crate) const CONTENT_BYTES: usize = BODY_BYTES - HEADER_BYTES;

/// The longest key that a tree accepts.
pub const MAX_KEY_BYTES: usize = 2048;
/// The most bytes of key and value in one cell. Any two cells fit a page, so splitting ends.
pub(crate) const MAX_INLINE_BYTES: usize = 4000;

const COUNT_AT: usize = 2;
const CELLS_AT: usize = 4;
const PREFIX_AT: usize = 6;
const LINK_AT: usize = 8;
const FILE_AT: usize = BODY_BYTES;
const ID_AT: usize = BODY_BYTES + 8;
const LSN_AT: usize = BODY_BYTES + 12;
const CHECKSUM_AT: usize = BODY_BYTES + 20;

/// A page's position in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageId(pub(crate) u32);

impl PageId {
    pub(crate) const META: Self = Self(0);
    pub(crate) const ROOT: Self = Self(1);
    /// Ends a list of linked pages.
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn offset(self) -> u64 {
        u64::from(self.0) * PAGE_BYTES as u64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PageKind {
    Leaf = 1,
    Interior = 2,
    Linked = 3,
}

/// What page 0 says about its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Meta {
    /// Pages in use or on the free list. The file may go on with zeros.
    pub(crate) pages: u32,
    pub(crate) first_free: PageId,
    pub(crate) free_pages: u32,
}

/// Where a value that is too long for a leaf lies. The leaf holds this in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Chain {
    pub(crate) first: PageId,
    /// Known so that the chain can join the free list without being walked.
    pub(crate) last: PageId,
    pub(crate) value_bytes: u32,
}

impl Chain {
    pub(crate) const BYTES: usize = 12;

    pub(crate) fn pages(self) -> u32 {
        self.value_bytes.div_ceil(CONTENT_BYTES as u32)
    }

    pub(crate) fn encode(self) -> [u8; Self::BYTES] {
        bytemuck::cast([self.first.0, self.last.0, self.value_bytes].map(u32::to_le_bytes))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let bytes: [u8; Self::BYTES] = bytes.try_into().ok()?;
        let words: [[u8; 4]; 3] = bytemuck::cast(bytes);
        let [first, last, value_bytes] = words.map(u32::from_le_bytes);
        Some(Self {
            first: PageId(first),
            last: PageId(last),
            value_bytes,
        })
    }
}

#[derive(Clone)]
pub(crate) struct Page(Box<[u8; PAGE_BYTES]>);

impl Page {
    pub(crate) fn zeroed() -> Self {
        Self(Box::new([0; PAGE_BYTES]))
    }

    pub(crate) fn empty(kind: PageKind, link: PageId) -> Self {
        let mut page = Self::zeroed();
        page.0[0] = kind as u8;
        page.set_u16(CELLS_AT, BODY_BYTES);
        page.set_link(link);
        page
    }

    /// A page that holds `content`, at most [`CONTENT_BYTES`], and leads to `next`.
    pub(crate) fn linked(next: PageId, content: &[u8]) -> Self {
        let mut page = Self::empty(PageKind::Linked, next);
        let start = BODY_BYTES - content.len();
        page.0[start..BODY_BYTES].copy_from_slice(content);
        page.set_u16(CELLS_AT, start);
        page
    }

    pub(crate) fn describing(file: FileId, meta: Meta) -> Self {
        let mut page = Self::zeroed();
        page.0[..FileHeader::BYTES].copy_from_slice(&file_header(file).encode());
        page.set_meta(meta);
        page
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0[..]
    }

    /// For reading from disk, after which the page is untrusted until [`Page::verify`] passes.
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0[..]
    }

    /// `None` for page 0.
    pub(crate) fn kind(&self) -> Option<PageKind> {
        match self.0[0] {
            1 => Some(PageKind::Leaf),
            2 => Some(PageKind::Interior),
            3 => Some(PageKind::Linked),
            _ => None,
        }
    }

    /// An interior node's first child, or a linked page's successor.
    pub(crate) fn link(&self) -> PageId {
        PageId(self.u32_at(LINK_AT))
    }

    fn set_link(&mut self, link: PageId) {
        self.set(LINK_AT, &link.0.to_le_bytes());
    }

    /// A linked page's content, or the area that holds a node's cells.
    pub(crate) fn content(&self) -> &[u8] {
        &self.0[self.u16_at(CELLS_AT).min(BODY_BYTES)..BODY_BYTES]
    }

    pub(crate) fn meta(&self) -> Meta {
        Meta {
            pages: self.u32_at(FileHeader::BYTES),
            first_free: PageId(self.u32_at(FileHeader::BYTES + 4)),
            free_pages: self.u32_at(FileHeader::BYTES + 8),
        }
    }

    fn set_meta(&mut self, meta: Meta) {
        let words = [meta.pages, meta.first_free.0, meta.free_pages].map(u32::to_le_bytes);
        self.set(FileHeader::BYTES, words.as_flattened());
    }

    /// The last log record that changed the page.
    pub(crate) fn lsn(&self) -> Lsn {
        Lsn(u64::from_le_bytes(self.array_at(LSN_AT)))
    }

    pub(crate) fn set_lsn(&mut self, lsn: Lsn) {
        self.set(LSN_AT, &lsn.0.to_le_bytes());
    }

    /// Appends the page to `out` as it is stored: named and checksummed.
    pub(crate) fn seal_into(&self, file: FileId, id: PageId, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(self.bytes());
        let copy = &mut out[start..];
        copy[FILE_AT..ID_AT].copy_from_slice(&file.0.to_le_bytes());
        copy[ID_AT..LSN_AT].copy_from_slice(&id.0.to_le_bytes());
        let sum = checksum(&copy[..CHECKSUM_AT]);
        copy[CHECKSUM_AT..].copy_from_slice(&sum.to_le_bytes());
    }

    /// Which page this stored page is, if its checksum is right.
    pub(crate) fn identity(&self) -> Option<(FileId, PageId)> {
        let file = FileId(u64::from_le_bytes(self.array_at(FILE_AT)));
        (checksum(&self.0[..CHECKSUM_AT]) == self.u32_at(CHECKSUM_AT))
            .then_some((file, PageId(self.u32_at(ID_AT))))
    }

    /// Checks a page that was read from position `id` of the file at `path`.
    pub(crate) fn verify(&self, file: FileId, id: PageId, path: &Path) -> Result<()> {
        if id == PageId::META {
            file_header(file).verify(self.bytes(), path)?;
        }
        let problem = match self.identity() {
            None => "the page's checksum is wrong",
            Some(found) if found != (file, id) => "the page belongs elsewhere",
            Some(_) if id != PageId::META && !self.is_well_formed() => "the page is malformed",
            Some(_) => return Ok(()),
        };
        Err(Error::corrupt(path, id.offset(), problem))
    }

    #[inline]
    fn array_at<const N: usize>(&self, at: usize) -> [u8; N] {
        let bytes = self.0.get(at..).and_then(|rest| rest.first_chunk());
        bytes.copied().unwrap_or([0; N])
    }

    #[inline]
    fn u16_at(&self, at: usize) -> usize {
        u16::from_le_bytes(self.array_at(at)).into()
    }

    fn u32_at(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.array_at(at))
    }

    #[inline]
    fn set(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
    }

    #[inline]
    fn set_u16(&mut self, at: usize, value: usize) {
        self.set(at, &(value as u16).to_le_bytes());
    }
}

fn file_header(file: FileId) -> FileHeader {
    FileHeader {
        kind: FileKind::Pages,
        file,
    }
}
