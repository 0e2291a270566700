//! What can be locked, and how.

use crate::{RowId, TableId, TreeId};

const READS_SOME: u8 = 1;
const WRITES_SOME: u8 = 2;
const READS_ALL: u8 = 4;
const WRITES_ALL: u8 = 8;

/// A set of rights over a thing and its parts. Upgrading a lock adds to the set.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct LockMode(u8);

impl LockMode {
    pub const INTENTION_SHARED: Self = Self(READS_SOME);
    pub const INTENTION_EXCLUSIVE: Self = Self(READS_SOME | WRITES_SOME);
    pub const SHARED: Self = Self(READS_SOME | READS_ALL);
    pub const SHARED_INTENTION_EXCLUSIVE: Self = Self(READS_SOME | WRITES_SOME | READS_ALL);
    pub const EXCLUSIVE: Self = Self(READS_SOME | WRITES_SOME | READS_ALL | WRITES_ALL);

    pub fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::INTENTION_SHARED => "intention shared",
            Self::INTENTION_EXCLUSIVE => "intention exclusive",
            Self::SHARED => "shared",
            Self::SHARED_INTENTION_EXCLUSIVE => "shared intention exclusive",
            _ => "exclusive",
        }
    }

    pub(super) fn conflicts_with(self, other: Self) -> bool {
        let disturbs = |writer: u8, reader: u8| {
            writer & WRITES_ALL != 0 || (writer & WRITES_SOME != 0 && reader & READS_ALL != 0)
        };
        disturbs(self.0, other.0) || disturbs(other.0, self.0)
    }

    pub(super) fn writes(self) -> bool {
        self.0 & WRITES_SOME != 0
    }

    /// The lock on the whole that makes this one on any of its parts needless. An intention lock
    /// on the whole does not, since it lets others lock the parts in any mode.
    pub(super) fn for_all_parts(self) -> Self {
        match self.writes() {
            true => Self::EXCLUSIVE,
            false => Self::SHARED,
        }
    }

    /// What the whole must be locked with before a part is locked in this mode.
    pub(super) fn intention(self) -> Self {
        Self(self.0 & (READS_SOME | WRITES_SOME))
    }
}

/// Something to lock. Locking a part takes the intention locks on what contains it.
#[derive(Clone, Copy, Debug)]
pub enum LockTarget<'a> {
    /// Sharing it keeps out every writer.
    Database,
    /// A name in the caller's catalog, whether or not anything has it.
    Name(&'a str),
    Table(TableId),
    Row(TableId, RowId),
    /// One key of an index, present or not.
    Key(TableId, TreeId, &'a [u8]),
    /// The keys from the first bound up to but without the second.
    Keys(TableId, TreeId, &'a [u8], Option<&'a [u8]>),
}

/// A lock that is held or awaited.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct LockInfo {
    pub locker: u64,
    pub subject: LockSubject,
    pub mode: LockMode,
    /// Who it waits for. Empty if it is held.
    pub blocked_by: Vec<u64>,
}

/// A [`LockTarget`] that owns its parts.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub enum LockSubject {
    Database,
    Name(String),
    Table(TableId),
    Row(TableId, RowId),
    Key(TableId, TreeId, Vec<u8>),
    Keys(TableId, TreeId, Vec<u8>, Option<Vec<u8>>),
}
