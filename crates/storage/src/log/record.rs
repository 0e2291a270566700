//! Log records and their bytes.
//!
//! A record holds edits to pages of one file, which are redone all or none, and says what they
//! mean to a transaction. Integers are LEB128. Sectors, not records, carry the checksums.

use super::{Lsn, TxnId};
use crate::FileId;
use crate::page::{Chain, Edit, Meta, PageId, Value};
use crate::wire::{Reader, put_bytes, put_varint};

/// A record's kind and length take at most this many bytes.
pub(super) const MAX_FRAME_BYTES: usize = 11;

/// How to take a change back. Keys are looked up again, since splits move them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Undo<'a> {
    /// Delete the key that the record's edit inserts.
    Insertion,
    /// Give `key` its `old` value, or delete it if it had none.
    Restore {
        key: &'a [u8],
        old: Option<Value<'a>>,
    },
    /// Free a page of an overflow chain.
    Allocation(PageId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action<'a> {
    /// A split or the like, which stays whatever becomes of the transaction that caused it.
    Structure,
    Change(Undo<'a>),
    /// Undoes a change, and is itself never undone.
    Compensation,
    /// Lists the overflow chains that the transaction replaced, which are freed next.
    Commit(Vec<(FileId, Chain)>),
    /// Promises that the transaction can commit. It has a name, and the chains that a commit would list.
    Prepare(u128, Vec<(FileId, Chain)>),
    /// Frees the last chain on the commit's list that is not yet free.
    Reclaim,
    /// The transaction needs nothing more from recovery.
    End,
}

impl Action<'_> {
    pub(crate) fn ends_transaction(&self) -> bool {
        match self {
            Self::Commit(chains) => chains.is_empty(),
            other => matches!(other, Self::End),
        }
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Structure => 1,
            Self::Change(Undo::Insertion) => 2,
            Self::Change(Undo::Restore { .. }) => 3,
            Self::Change(Undo::Allocation(_)) => 4,
            Self::Compensation => 5,
            Self::Commit(_) => 6,
            Self::Reclaim => 7,
            Self::End => 8,
            Self::Prepare(..) => 9,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub(crate) txn: TxnId,
    /// The change to undo once this record has been dealt with.
    pub(crate) undo_next: Lsn,
    pub(crate) action: Action<'a>,
    pub(crate) file: FileId,
    pub(crate) edits: Vec<(PageId, Edit<'a>)>,
}

/// Replaces the contents of `out` with a record.
pub(super) fn encode(
    out: &mut Vec<u8>,
    txn: TxnId,
    undo_next: Lsn,
    action: &Action,
    file: FileId,
    edits: &[(PageId, Edit)],
) {
    out.clear();
    out.extend_from_slice(&[action.kind(), 0]);
    put_numbers(out, [txn.0, undo_next.0, file.0]);
    match action {
        Action::Change(Undo::Restore { key, old }) => {
            put_bytes(out, key);
            put_value(out, *old);
        }
        Action::Change(Undo::Allocation(page)) => put_varint(out, page.0.into()),
        Action::Commit(chains) => put_chains(out, chains),
        Action::Prepare(name, chains) => {
            out.extend_from_slice(&name.to_le_bytes());
            put_chains(out, chains);
        }
        _ => {}
    }
    for (page, edit) in edits {
        put_varint(out, page.0.into());
        put_edit(out, edit);
    }
    // The length goes in front, where one byte was left for it.
    let end = out.len();
    if end - 2 < 0x80 {
        out[1] = (end - 2) as u8;
    } else {
        put_varint(out, (end - 2) as u64);
        let length_bytes = out.len() - end;
        out[1..].rotate_right(length_bytes);
        out.remove(1 + length_bytes);
    }
}

/// The length of the record that `start` is the beginning of.
pub(super) fn length(start: &[u8]) -> Option<u64> {
    let mut input = Input(Reader::new(start.get(1..)?));
    let body = input.number()?;
    body.checked_add((start.len() - input.0.rest().len()) as u64)
}

impl<'a> Record<'a> {
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut input = Input(Reader::new(bytes));
        let kind = input.0.byte()?;
        input.number()?;
        let txn = TxnId(input.number()?);
        let undo_next = Lsn(input.number()?);
        let file = FileId(input.number()?);
        let action = match kind {
            1 => Action::Structure,
            2 => Action::Change(Undo::Insertion),
            3 => Action::Change(Undo::Restore {
                key: input.bytes()?,
                old: input.value()?,
            }),
            4 => Action::Change(Undo::Allocation(input.page()?)),
            5 => Action::Compensation,
            6 => Action::Commit(input.chains()?),
            7 => Action::Reclaim,
            8 => Action::End,
            9 => {
                let name = input.0.take(size_of::<u128>())?.first_chunk()?;
                Action::Prepare(u128::from_le_bytes(*name), input.chains()?)
            }
            _ => return None,
        };
        let mut edits = Vec::new();
        while !input.0.rest().is_empty() {
            edits.push((input.page()?, input.edit()?));
        }
        Some(Self {
            txn,
            undo_next,
            action,
            file,
            edits,
        })
    }
}

fn put_numbers<const N: usize>(out: &mut Vec<u8>, numbers: [u64; N]) {
    for number in numbers {
        put_varint(out, number);
    }
}

fn put_chains(out: &mut Vec<u8>, chains: &[(FileId, Chain)]) {
    put_varint(out, chains.len() as u64);
    for (file, chain) in chains {
        put_varint(out, file.0);
        out.extend_from_slice(&chain.encode());
    }
}

fn put_value(out: &mut Vec<u8>, value: Option<Value>) {
    match value {
        None => out.push(0),
        Some(value) if value.spilled => out.push(1),
        Some(value) => put_varint(out, value.bytes.len() as u64 + 2),
    }
    out.extend_from_slice(value.unwrap_or_default().bytes);
}

fn put_edit(out: &mut Vec<u8>, edit: &Edit) {
    match *edit {
        Edit::Image { head, tail } => {
            out.push(1);
            put_bytes(out, head);
            put_bytes(out, tail);
        }
        Edit::Insert { slot, key, value } => {
            put_numbers(out, [2, slot as u64]);
            put_bytes(out, key);
            put_value(out, Some(value));
        }
        Edit::Set { slot, value } => {
            put_numbers(out, [3, slot as u64]);
            put_value(out, value);
        }
        Edit::Remove { from, to } => put_numbers(out, [4, from as u64, to as u64]),
        Edit::RemoveChild { index } => put_numbers(out, [5, index as u64]),
        Edit::Tidy => out.push(6),
        Edit::Link(next) => put_numbers(out, [7, next.0.into()]),
        Edit::Meta(meta) => {
            let fields = [8, meta.pages, meta.first_free.0, meta.free_pages];
            put_numbers(out, fields.map(u64::from));
        }
    }
}

/// The bytes of a record that are still to be decoded.
struct Input<'a>(Reader<'a>);

impl<'a> Input<'a> {
    fn number(&mut self) -> Option<u64> {
        self.0.varint()
    }

    fn word(&mut self) -> Option<u32> {
        self.number()?.try_into().ok()
    }

    /// A position or length within a page.
    fn small(&mut self) -> Option<usize> {
        u16::try_from(self.number()?).ok().map(usize::from)
    }

    fn page(&mut self) -> Option<PageId> {
        self.word().map(PageId)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.small()?;
        self.0.take(length)
    }

    fn value(&mut self) -> Option<Option<Value<'a>>> {
        Some(match self.small()? {
            0 => None,
            1 => Some(Value::spilled(self.0.take(Chain::BYTES)?.first_chunk()?)),
            length => Some(Value::inline(self.0.take(length - 2)?)),
        })
    }

    fn chains(&mut self) -> Option<Vec<(FileId, Chain)>> {
        (0..self.number()?)
            .map(|_| {
                let file = FileId(self.number()?);
                Some((file, Chain::decode(self.0.take(Chain::BYTES)?)?))
            })
            .collect()
    }

    fn edit(&mut self) -> Option<Edit<'a>> {
        Some(match self.0.byte()? {
            1 => Edit::Image {
                head: self.bytes()?,
                tail: self.bytes()?,
            },
            2 => Edit::Insert {
                slot: self.small()?,
                key: self.bytes()?,
                value: self.value()??,
            },
            3 => Edit::Set {
                slot: self.small()?,
                value: self.value()?,
            },
            4 => Edit::Remove {
                from: self.small()?,
                to: self.small()?,
            },
            5 => Edit::RemoveChild {
                index: self.small()?,
            },
            6 => Edit::Tidy,
            7 => Edit::Link(self.page()?),
            8 => Edit::Meta(Meta {
                pages: self.word()?,
                first_free: self.page()?,
                free_pages: self.word()?,
            }),
            _ => return None,
        })
    }
}
