//! Slotted nodes: sorted cells whose keys share a prefix that is stored once.
//!
//! ```text
//! header | prefix | slots -> ...free... <- cells | trailer
//! ```
//!
//! A deleted cell stays as a *ghost*, and a cell whose value shrank keeps its *room*, until the
//! page is tidied. So putting the old value back never needs space.

use std::cmp::Ordering;

use super::{
    BODY_BYTES, CELLS_AT, CONTENT_BYTES, COUNT_AT, Chain, HEADER_BYTES, MAX_INLINE_BYTES,
    MAX_KEY_BYTES, PREFIX_AT, Page, PageId, PageKind,
};

/// How far from a guessed slot the search looks next.
const GUESS_SPREAD: usize = 7;
const SLOT_BYTES: usize = 2;
const OFFSET_MASK: usize = 0x1fff;
const SPILLED: usize = 0x2000;
/// The value is shorter than its room, whose last one or two bytes say by how much.
const PADDED: usize = 0x4000;
const GHOST: usize = 0x8000;

/// A value as a cell holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Value<'a> {
    pub(crate) bytes: &'a [u8],
    /// Whether `bytes` are a [`Chain`] that leads to the real value.
    pub(crate) spilled: bool,
}

impl<'a> Value<'a> {
    pub(crate) fn inline(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            spilled: false,
        }
    }

    pub(crate) fn spilled(chain: &'a [u8; Chain::BYTES]) -> Self {
        Self {
            bytes: chain,
            spilled: true,
        }
    }

    pub(crate) fn chain(self) -> Option<Chain> {
        self.spilled.then(|| Chain::decode(self.bytes)).flatten()
    }
}

/// One entry of a node. Its key is `prefix` followed by `suffix`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cell<'a> {
    prefix: &'a [u8],
    pub(crate) suffix: &'a [u8],
    /// `None` for a ghost.
    pub(crate) value: Option<Value<'a>>,
    room: usize,
}

impl<'a> Cell<'a> {
    pub(crate) fn new(key: &'a [u8], value: Value<'a>) -> Self {
        Self {
            prefix: &[],
            suffix: key,
            value: Some(value),
            room: value.bytes.len(),
        }
    }

    pub(crate) fn key(&self) -> Vec<u8> {
        [self.prefix, self.suffix].concat()
    }

    fn key_bytes(&self) -> usize {
        self.prefix.len() + self.suffix.len()
    }

    /// The bytes that the cell takes in a node whose prefix has the given length.
    pub(crate) fn bytes(&self, prefix_bytes: usize) -> usize {
        cell_bytes(self.key_bytes().saturating_sub(prefix_bytes), self.room)
    }

    /// The cell with `value` in place of its own. Its room never shrinks.
    fn holding(self, value: Value<'a>) -> Self {
        Self {
            value: Some(value),
            room: self.room.max(value.bytes.len()),
            ..self
        }
    }
}

/// The bytes that a cell and its slot take.
pub(crate) fn cell_bytes(suffix: usize, room: usize) -> usize {
    SLOT_BYTES + length_bytes(suffix) + length_bytes(room) + suffix + room
}

pub(crate) fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(a, b)| a == b).count()
}

/// The shortest key that is above `left` and not above `right`.
pub(crate) fn separator(left: &[u8], right: &[u8]) -> Vec<u8> {
    right[..right.len().min(common_prefix(left, right) + 1)].to_vec()
}

fn length_bytes(length: usize) -> usize {
    if length < 0x80 { 1 } else { 2 }
}

/// The prefix that sorted `cells` share, if they fit a page with it.
fn fitting_prefix(cells: &[Cell]) -> Option<Vec<u8>> {
    let (Some(first), Some(last)) = (cells.first(), cells.last()) else {
        return Some(Vec::new());
    };
    let mut prefix = first.key();
    prefix.truncate(common_prefix(&prefix, &last.key()));
    let bytes: usize = cells.iter().map(|cell| cell.bytes(prefix.len())).sum();
    (prefix.len() + bytes <= CONTENT_BYTES).then_some(prefix)
}

impl Page {
    /// A node of sorted `cells`, or `None` if they do not fit.
    pub(crate) fn node(kind: PageKind, link: PageId, cells: &[Cell]) -> Option<Self> {
        let prefix = fitting_prefix(cells)?;
        let mut page = Self::empty(kind, link);
        page.set_u16(PREFIX_AT, prefix.len());
        page.set(HEADER_BYTES, &prefix);
        page.set_u16(COUNT_AT, cells.len());
        for (slot, cell) in cells.iter().enumerate() {
            page.place(slot, cell);
        }
        Some(page)
    }

    /// The number of cells, ghosts included.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.u16_at(COUNT_AT)
    }

    #[inline]
    pub(crate) fn prefix(&self) -> &[u8] {
        let range = HEADER_BYTES..self.slot_at(0);
        self.0.get(range).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn cell(&self, slot: usize) -> Cell<'_> {
        self.parse_cell(slot).unwrap_or_default()
    }

    pub(crate) fn cells(&self) -> Vec<Cell<'_>> {
        let mut cells = Vec::with_capacity(self.count() + 1);
        cells.extend((0..self.count()).map(|slot| self.cell(slot)));
        cells
    }

    /// The slot that holds `key`, or else the one where it belongs.
    pub(crate) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let Some(suffix) = key.strip_prefix(self.prefix()) else {
            return Err(if key < self.prefix() { 0 } else { self.count() });
        };
        let (mut low, mut high) = (0, self.count());
        let (mut guess, mut guesses_left) = (self.guess_slot(suffix), 2);
        while low < high {
            let near = guess.filter(|slot| guesses_left > 0 && (low..high).contains(slot));
            let middle = near.unwrap_or((low + high) / 2);
            guesses_left -= 1;
            match compare(self.suffix(middle), suffix) {
                Ordering::Less => (low, guess) = (middle + 1, near.map(|slot| slot + GUESS_SPREAD)),
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => {
                    (high, guess) = (middle, near.and_then(|slot| slot.checked_sub(GUESS_SPREAD)))
                }
            }
        }
        Err(low)
    }

    /// The first slot from `start` on whose key is not below `key`. It is quickest for a near one.
    pub(crate) fn position_from(&self, start: usize, key: &[u8]) -> usize {
        let Some(suffix) = key.strip_prefix(self.prefix()) else {
            return if key < self.prefix() {
                start
            } else {
                self.count()
            };
        };
        let (mut low, mut high, mut reach) = (start, self.count(), 1);
        while low < high {
            let middle = (low + reach).min((low + high) / 2);
            match compare(self.suffix(middle), suffix) {
                Ordering::Less => (low, reach) = (middle + 1, (reach * 4).min(high)),
                _ => high = middle,
            }
        }
        low
    }

    /// Where the key would be if the keys were spread evenly, as row ids and most numbers are.
    /// Each step of a plain binary search misses the processor's cache.
    fn guess_slot(&self, suffix: &[u8]) -> Option<usize> {
        let last = self
            .count()
            .checked_sub(1)
            .filter(|last| *last > 4 * GUESS_SPREAD)?;
        let leading = |key: &[u8]| {
            (0..4).fold(0, |number, at| {
                number << 8 | u64::from(key.get(at).copied().unwrap_or(0))
            })
        };
        let first = leading(self.suffix(0));
        let (offset, span) = (
            leading(suffix).checked_sub(first)?,
            leading(self.suffix(last)).checked_sub(first)?,
        );
        Some((offset.min(span) * last as u64).checked_div(span)? as usize)
    }

    /// Whether the node has cells and `key` sorts after them all.
    pub(crate) fn ends_before(&self, key: &[u8]) -> bool {
        let Some(last) = self.count().checked_sub(1) else {
            return false;
        };
        match key.strip_prefix(self.prefix()) {
            Some(suffix) => compare(self.suffix(last), suffix).is_lt(),
            None => key > self.prefix(),
        }
    }

    /// Which of an interior node's `count() + 1` children covers `key`.
    pub(crate) fn child_index(&self, key: &[u8]) -> usize {
        self.search(key).map_or_else(|slot| slot, |slot| slot + 1)
    }

    pub(crate) fn child(&self, index: usize) -> PageId {
        let Some(slot) = index.checked_sub(1) else {
            return self.link();
        };
        let bytes = self.cell(slot).value.unwrap_or_default().bytes;
        PageId(bytes.try_into().map_or(0, u32::from_le_bytes))
    }

    pub(crate) fn has_only_ghosts(&self) -> bool {
        (0..self.count()).all(|slot| self.slot(slot) & GHOST != 0)
    }

    /// Whether tidying would gain space.
    pub(crate) fn is_untidy(&self) -> bool {
        (0..self.count()).any(|slot| self.slot(slot) & (GHOST | PADDED) != 0)
    }

    pub(crate) fn can_insert(&self, slot: usize, key: &[u8], value: Value) -> bool {
        let cell = Cell::new(key, value);
        slot <= self.count()
            && (self.has_gap_for(&cell) || fitting_prefix(&self.cells_with(slot, cell)).is_some())
    }

    pub(super) fn insert(&mut self, slot: usize, key: &[u8], value: Value) -> Option<()> {
        let (cell, count) = (Cell::new(key, value), self.count());
        if slot > count {
            return None;
        }
        if self.has_gap_for(&cell) {
            let (at, end) = (self.slot_at(slot), self.slot_at(count));
            self.0.copy_within(at..end, at + SLOT_BYTES);
            self.set_u16(COUNT_AT, count + 1);
            self.place(slot, &cell);
        } else {
            *self = self.repacked(&self.cells_with(slot, cell))?;
        }
        Some(())
    }

    pub(crate) fn can_set(&self, slot: usize, value: Value) -> bool {
        let cell = self.cell(slot);
        value.bytes.len() <= cell.room
            || cell.holding(value).bytes(self.prefix().len()) <= self.gap()
            || fitting_prefix(&self.cells_holding(slot, value)).is_some()
    }

    /// Replaces a cell's value. `None` makes it a ghost.
    pub(super) fn set_value(&mut self, slot: usize, value: Option<Value>) -> Option<()> {
        if slot >= self.count() {
            return None;
        }
        let offset = self.slot(slot) & OFFSET_MASK;
        let cell = self.parse_cell(slot)?;
        let room = cell.room;
        match value {
            Some(value) if value.bytes.len() > room => {
                if cell.holding(value).bytes(self.prefix().len()) <= self.gap() {
                    self.place(slot, &Cell::new(&cell.key(), value));
                } else {
                    *self = self.repacked(&self.cells_holding(slot, value))?;
                }
            }
            _ => {
                let (suffix, _, suffix_at) = self.lengths(offset);
                let flags = self.fill_room(suffix_at + suffix, room, value);
                self.set_u16(self.slot_at(slot), offset | flags);
            }
        }
        Some(())
    }

    /// Removes the cells in `from..to`. Their space comes back when the page is next repacked.
    pub(super) fn remove(&mut self, from: usize, to: usize) -> Option<()> {
        let count = self.count();
        if from > to || to > count {
            return None;
        }
        let (rest, target) = (self.slot_at(to)..self.slot_at(count), self.slot_at(from));
        self.0.copy_within(rest, target);
        self.set_u16(COUNT_AT, count - (to - from));
        Some(())
    }

    /// Drops ghosts and spare room.
    pub(super) fn tidy(&mut self) -> Option<()> {
        let trim = |cell| {
            let Cell { value, .. } = cell;
            let room = value?.bytes.len();
            Some(Cell { room, ..cell })
        };
        let cells: Vec<_> = self.cells().into_iter().filter_map(trim).collect();
        *self = self.repacked(&cells)?;
        Some(())
    }

    /// The header, prefix and slots.
    pub(super) fn head(&self) -> &[u8] {
        &self.0[..self.slot_at(self.count()).min(BODY_BYTES)]
    }

    pub(super) fn is_well_formed(&self) -> bool {
        let Some(kind) = self.kind() else {
            return false;
        };
        let cells_at = self.u16_at(CELLS_AT);
        let is_sound = |slot| {
            self.parse_cell(slot).is_some_and(|cell| {
                let value = cell.value.unwrap_or_default();
                self.slot(slot) & OFFSET_MASK >= cells_at
                    && cell.key_bytes() <= MAX_KEY_BYTES
                    && cell.key_bytes() + cell.room <= MAX_INLINE_BYTES
                    && (!value.spilled || value.bytes.len() == Chain::BYTES)
                    && (kind == PageKind::Leaf || value.bytes.len() == size_of::<u32>())
            })
        };
        // Nearly every cell of a leaf is short and has no flag, and can then only be out of bounds.
        let has_room = kind == PageKind::Leaf
            && self.u16_at(PREFIX_AT) + 2 * 0x7f <= MAX_KEY_BYTES.min(MAX_INLINE_BYTES);
        let is_plain = |offset: usize| match self.0[..BODY_BYTES].get(offset..) {
            Some([suffix @ ..0x80, room @ ..0x80, rest @ ..]) => {
                has_room && offset >= cells_at && usize::from(suffix + room) <= rest.len()
            }
            _ => false,
        };
        (self.slot_at(self.count())..=BODY_BYTES).contains(&cells_at)
            && (0..self.count()).all(|slot| is_plain(self.slot(slot)) || is_sound(slot))
    }

    #[inline]
    fn slot_at(&self, slot: usize) -> usize {
        HEADER_BYTES + self.u16_at(PREFIX_AT) + slot * SLOT_BYTES
    }

    #[inline]
    fn slot(&self, slot: usize) -> usize {
        self.u16_at(self.slot_at(slot))
    }

    /// The lengths of the suffix and the room of the cell at `offset`, and where its suffix is.
    #[inline]
    fn lengths(&self, offset: usize) -> (usize, usize, usize) {
        let length_at = |at: usize| match self.array_at(at) {
            [short @ ..0x80, _] => (usize::from(short), at + 1),
            [high, low] => (usize::from(high & 0x7f) << 8 | usize::from(low), at + 2),
        };
        let (suffix, at) = length_at(offset);
        let (room, at) = length_at(at);
        (suffix, room, at)
    }

    #[inline]
    fn suffix(&self, slot: usize) -> &[u8] {
        let (length, _, at) = self.lengths(self.slot(slot) & OFFSET_MASK);
        self.0.get(at..at + length).unwrap_or_default()
    }

    #[inline]
    fn parse_cell(&self, slot: usize) -> Option<Cell<'_>> {
        let slot = self.slot(slot);
        let (suffix, room, at) = self.lengths(slot & OFFSET_MASK);
        let stored = self.0[..BODY_BYTES].get(at..at + suffix + room)?;
        let (suffix, mut bytes) = stored.split_at(suffix);
        if slot & PADDED != 0 {
            let padding = match *bytes {
                [.., short @ ..0x80] => usize::from(short),
                [.., low, high] => usize::from(high & 0x7f) << 8 | usize::from(low),
                _ => return None,
            };
            bytes = &bytes[..room.checked_sub(padding)?];
        }
        let spilled = slot & SPILLED != 0;
        Some(Cell {
            prefix: self.prefix(),
            suffix,
            value: (slot & GHOST == 0).then_some(Value { bytes, spilled }),
            room,
        })
    }

    /// The free bytes between the slots and the cells.
    fn gap(&self) -> usize {
        let slots_end = self.slot_at(self.count());
        self.u16_at(CELLS_AT).saturating_sub(slots_end)
    }

    pub(crate) fn has_gap_for(&self, new: &Cell) -> bool {
        new.suffix.starts_with(self.prefix()) && new.bytes(self.prefix().len()) <= self.gap()
    }

    fn cells_with<'a>(&'a self, slot: usize, cell: Cell<'a>) -> Vec<Cell<'a>> {
        let mut cells = self.cells();
        cells.insert(slot, cell);
        cells
    }

    fn cells_holding<'a>(&'a self, slot: usize, value: Value<'a>) -> Vec<Cell<'a>> {
        let mut cells = self.cells();
        cells[slot] = cells[slot].holding(value);
        cells
    }

    fn repacked(&self, cells: &[Cell]) -> Option<Self> {
        Self::node(self.kind()?, self.link(), cells)
    }

    /// Writes `cell` at the end of the gap, which has space for it, and points `slot` to it.
    fn place(&mut self, slot: usize, cell: &Cell) {
        let shared = self.u16_at(PREFIX_AT);
        let start = self.u16_at(CELLS_AT) - (cell.bytes(shared) - SLOT_BYTES);
        let front = cell.prefix.get(shared..).unwrap_or_default();
        let skipped = shared.saturating_sub(cell.prefix.len());
        let back = cell.suffix.get(skipped..).unwrap_or_default();
        let mut at = start;
        for length in [front.len() + back.len(), cell.room] {
            if length < 0x80 {
                self.0[at] = length as u8;
            } else {
                self.set(at, &[0x80 | (length >> 8) as u8, length as u8]);
            }
            at += length_bytes(length);
        }
        for part in [front, back] {
            if !part.is_empty() {
                self.set(at, part);
                at += part.len();
            }
        }
        let flags = self.fill_room(at, cell.room, cell.value);
        self.set_u16(CELLS_AT, start);
        self.set_u16(self.slot_at(slot), start | flags);
    }

    /// Writes `value` into the room at `at`, and returns the flags for its slot.
    fn fill_room(&mut self, at: usize, room: usize, value: Option<Value>) -> usize {
        let Some(value) = value else {
            return GHOST;
        };
        self.set(at, value.bytes);
        let flags = if value.spilled { SPILLED } else { 0 };
        match room - value.bytes.len() {
            0 => return flags,
            padding @ ..0x80 => self.0[at + room - 1] = padding as u8,
            padding => self.set(at + room - 2, &[padding as u8, 0x80 | (padding >> 8) as u8]),
        }
        flags | PADDED
    }
}

/// Suffixes mostly differ within a byte or two, where a call to `memcmp` would cost more.
#[inline]
fn compare(left: &[u8], right: &[u8]) -> Ordering {
    for (a, b) in left.iter().zip(right).take(8) {
        if a != b {
            return a.cmp(b);
        }
    }
    left.cmp(right)
}
