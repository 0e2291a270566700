//! What a coordinator and its workers say to each other about tables. Nothing here is stored.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::ipc::MetadataVersion;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use plaitdb_functions::{Error, SqlState};
use plaitdb_storage::{Keys, RowId, TableId, TreeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Marks;
use crate::blend::GroupRequest;
use crate::catalog::MapLayout;
use crate::index::IndexCursor;
use crate::session::{Pause, Reading, RowLock, Step};

/// Transactions are known by their ids on the coordinator.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// Keeps a snapshot of this moment under a number.
    Pin(u64),
    Unpin(u64),
    Work(Context, Operation),
    EndAttempt {
        transaction: u64,
        attempt: u64,
    },
    Undo {
        transaction: u64,
        mark: u64,
    },
    Rollback(u64),
    /// In one phase.
    Commit(u64),
    Prepare {
        transaction: u64,
        name: u128,
    },
    CommitPrepared(u64),
    /// Makes the commits of prepared transactions durable.
    Settle,
    Locks {
        only_wanted: bool,
    },
    /// Ends the waits of the cycle's first transaction.
    BreakDeadlock(Vec<u64>),
    Profile {
        table: TableId,
        sample_rows: usize,
    },
    Sizes,
    BlendCounts,
    Chore(Chore),
    Check,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Chore {
    Checkpoint,
    Vacuum(Option<TableId>),
    Analyze(Option<TableId>),
}

/// All that a worker needs to start its part of an attempt at a statement.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Context {
    pub attempt: u64,
    pub transaction: Option<u64>,
    /// Without one, it reads what has committed when it starts.
    pub pin: Option<u64>,
    pub reading: Reading,
    pub marks: Marks,
    pub lock_timeout: Option<Duration>,
    pub index_scans: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Operation {
    /// A stage of a query.
    Task {
        targets: Vec<TableId>,
        task: ByteBuf,
    },
    Read {
        table: TableId,
        shape: u64,
        cursor: IndexCursor,
        columns: Vec<usize>,
        limit: usize,
        may_wait: bool,
    },
    ReadBlend {
        request: GroupRequest,
        may_wait: bool,
    },
    LockRow {
        table: TableId,
        row: RowId,
        lock: RowLock,
        may_wait: bool,
    },
    /// What a [`Writer`](crate::Writer) does to one table.
    Write {
        table: TableId,
        action: Action,
        may_wait: bool,
    },
    EnterKeys {
        may_rebuild: bool,
        may_wait: bool,
    },
    Finish {
        may_wait: bool,
    },
    /// Makes a table agree with its entry in the catalog, which is given as JSON.
    Mirror(String),
    /// A piece of a backup.
    Image(TableId, crate::image::Piece),
}

/// Rows are known by their ids on the worker.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Action {
    Insert(Columns),
    /// Rows of one of a load's inputs, with its position and their number.
    Load(Columns, (usize, usize)),
    EndLoad,
    PutMaps(Columns, MapLayout),
    /// By their labels and times.
    DeleteMaps(Columns),
    Claim(Vec<RowId>),
    Replace {
        ids: Vec<RowId>,
        rows: Columns,
        assigned: Vec<usize>,
    },
    Remove(Vec<RowId>),
    /// Finds and locks rows that are equal to these.
    Match(Columns),
    Lock {
        ids: Vec<RowId>,
        is_exclusive: bool,
    },
    Fetch {
        ids: Vec<RowId>,
        columns: Vec<usize>,
    },
    CheckVisible(Vec<RowId>),
    CheckSeenWhole,
    /// Checks the foreign key of this name for all rows, if the table has it yet.
    CheckReferences(String),
    Probe {
        index: TreeId,
        keys: Keys,
        purpose: Purpose,
    },
    /// The rows with one of the keys in these columns.
    Referrers {
        columns: Vec<usize>,
        keys: Keys,
    },
    Count,
    /// Starts reading the table as it is now.
    OpenRows(Vec<usize>),
    NextRows,
    Truncate,
    Drop,
    AddColumn(Columns),
    DropColumn(usize),
    /// One whose root this table is, as JSON.
    AddBlend(String),
    DropBlend(TableId),
    /// Gives the emptied table the types of its entry in the catalog.
    Retype,
}

/// Why keys are looked up, which says how they are locked.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// They are locked already.
    Look,
    /// Rows refer to them.
    Refer,
    /// They have just been written to one shard, and must be in no other.
    Unique,
    /// An upsert proposes them.
    Propose { updates: bool },
}

impl Operation {
    pub(crate) fn writes(&self) -> bool {
        use Action::*;
        match self {
            Self::Write { action, .. } => matches!(
                action,
                Insert(_)
                    | Load(..)
                    | PutMaps(..)
                    | DeleteMaps(_)
                    | Replace { .. }
                    | Remove(_)
                    | Truncate
                    | Drop
                    | AddColumn(_)
                    | DropColumn(_)
                    | AddBlend(_)
                    | DropBlend(_)
                    | Retype
            ),
            other => matches!(other, Self::Mirror(_)),
        }
    }

    /// Whether it neither waits for locks nor takes long.
    pub(crate) fn is_quick(&self) -> bool {
        match self {
            Self::Task { .. } => true,
            Self::Mirror(_) | Self::Image(..) => false,
            Self::Read { may_wait, .. }
            | Self::ReadBlend { may_wait, .. }
            | Self::LockRow { may_wait, .. }
            | Self::Write { may_wait, .. }
            | Self::EnterKeys { may_wait, .. }
            | Self::Finish { may_wait } => !may_wait,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Answer<T> {
    pub must_rerun: bool,
    /// It fails without an error if it needs a lock for which it may not wait.
    outcome: Result<T, Option<Error>>,
}

impl<T> Answer<T> {
    pub(crate) fn into_step(self) -> Step<T> {
        self.outcome
            .map_err(|error| error.map_or(Pause::WouldWait, Pause::from))
    }
}

impl Answer<ByteBuf> {
    /// `outcome` is encoded already.
    pub(crate) fn message(outcome: Step<Vec<u8>>, must_rerun: bool) -> Vec<u8> {
        let outcome = outcome.map(ByteBuf::from).map_err(|pause| match pause {
            Pause::Fail(error) => Some(*error),
            Pause::Wait(_) | Pause::WouldWait => None,
        });
        encode(&Self {
            must_rerun,
            outcome,
        })
    }

    pub(super) fn typed<T: DeserializeOwned>(self) -> Result<Answer<T>, Error> {
        let outcome = match self.outcome {
            Ok(bytes) => Ok(decode(&bytes)?),
            Err(error) => Err(error),
        };
        Ok(Answer {
            must_rerun: self.must_rerun,
            outcome,
        })
    }
}

/// Arrays of one length, as an Arrow stream.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Columns(ByteBuf);

impl Columns {
    pub(crate) fn of(columns: &[ArrayRef]) -> Result<Self, Error> {
        if columns.is_empty() {
            return Ok(Self::default());
        }
        // A few views would bring along all the text that their buffers hold.
        let trimmed = columns.iter().map(|column| match column.data_type() {
            DataType::Utf8View => ("", Arc::new(column.as_string_view().gc()) as ArrayRef),
            DataType::BinaryView => ("", Arc::new(column.as_binary_view().gc()) as ArrayRef),
            _ => ("", column.clone()),
        });
        let (batch, options) = (
            RecordBatch::try_from_iter(trimmed)?,
            IpcWriteOptions::try_new(16, false, MetadataVersion::V5)?,
        );
        let mut writer =
            StreamWriter::try_new_with_options(Vec::new(), batch.schema_ref(), options)?;
        writer.write(&batch)?;
        Ok(Self(writer.into_inner()?.into()))
    }

    pub(crate) fn arrays(&self) -> Result<Vec<ArrayRef>, Error> {
        if self.0.is_empty() {
            return Ok(Vec::new());
        }
        let batch = StreamReader::try_new(&self.0[..], None)?
            .next()
            .transpose()?;
        Ok(batch.map(|batch| batch.into_parts().1).unwrap_or_default())
    }
}

/// Only types that always can be encoded are. Were one not, its empty message would fail to decode.
pub fn encode<T: Serialize>(message: &T) -> Vec<u8> {
    postcard::to_allocvec(message).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    postcard::from_bytes(bytes).map_err(|cause| {
        SqlState::PROTOCOL_VIOLATION
            .error(format!("a message between nodes cannot be read: {cause}"))
    })
}
