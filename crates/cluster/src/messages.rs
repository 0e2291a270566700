//! What nodes say to each other about joining and about queries. Nothing here is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use plaitdb::Error;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::directory::Id;

/// A worker's number, or `None` for the coordinator.
pub(crate) type Node = Option<usize>;

/// The first message on a connection to a coordinator. The answer is a [`Greeting`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub worker: Id,
    pub cluster: Option<Id>,
    pub purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// To get a number, or hear it again.
    Enrol,
    /// To learn the fate of a prepared transaction.
    Ask(u128),
    /// The connection then stays, as the worker's link.
    Serve(Offer),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    /// Where other workers fetch its rows.
    pub address: SocketAddr,
    pub process: u32,
    /// Those that it has beyond the built-in ones.
    pub functions: BTreeSet<String>,
}

pub(crate) type Greeting = Result<Welcome, Error>;

#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub cluster: Id,
    pub number: usize,
    /// For [`Purpose::Ask`], unless it is still open.
    pub has_committed: Option<bool>,
}

/// About the files of a job, which is one run of some stages.
#[derive(Serialize, Deserialize)]
pub(crate) enum JobMessage {
    Open(u64),
    /// Stops its tasks and removes its files.
    Close(u64),
    /// The answer is a `Result<ByteBuf, Error>`.
    Fetch {
        job: u64,
        stage: usize,
        file: usize,
        offset: u64,
        length: usize,
    },
    /// For [`Keys::Held`]. The answer is the same.
    FetchKeys {
        job: u64,
        stage: usize,
        position: usize,
    },
}

/// One node's part of a stage. The answer is a [`Report`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Task {
    pub job: u64,
    pub stage: usize,
    pub plan: ByteBuf,
    /// Some of DataFusion's options.
    pub options: Vec<(String, String)>,
    pub split: Split,
    pub tapped: Vec<Tapped>,
    /// The keys of other stages that it needs.
    pub keys: Vec<KeyParts>,
    /// For each filter of its scans, a position among those.
    pub filters: Vec<(u32, usize)>,
    /// Whether only this node will read its rows.
    pub is_kept: bool,
    /// For each stage that it reads.
    pub inputs: BTreeMap<usize, Vec<Piece>>,
    pub addresses: BTreeMap<usize, SocketAddr>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Split {
    OneLane,
    Hash {
        columns: Vec<usize>,
        workers: usize,
    },
    /// By the task's keys at this position. A worker with no part of them wants no rows.
    Directed {
        column: usize,
        keys: usize,
        workers: usize,
    },
}

/// A column whose keys other stages need.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Tapped {
    pub column: usize,
    /// Whether many keys wait for other workers to fetch them, and do not pass the coordinator.
    pub may_be_held: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Keys {
    Enclosed(ByteBuf),
    Held { bytes: u64 },
}

/// What each node has found in one tapped column.
#[derive(Serialize, Deserialize)]
pub(crate) struct KeyParts {
    pub stage: usize,
    pub position: usize,
    pub parts: Vec<(Node, Keys)>,
}

/// A file of rows that a task has written.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub node: Node,
    pub file: usize,
    pub partition: usize,
    pub lane: usize,
    pub bytes: u64,
    /// Whether its numbers are stored as planes of bytes.
    pub has_planes: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Report {
    /// Those that have rows.
    pub pieces: Vec<Piece>,
    /// For each tapped column.
    pub keys: Vec<Keys>,
    /// What the worker has exchanged with other workers since its last report.
    pub peer_bytes: u64,
    /// The rows and bytes that it has had from attached servers since then.
    pub remote: [u64; 2],
}
