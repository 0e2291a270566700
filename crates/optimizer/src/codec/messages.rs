//! The protobuf messages of the optimizer's plan nodes. They pass between processes of one
//! version, and are never stored.

use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode, Schema};
use prost::{Message, Oneof};

#[derive(Clone, PartialEq, Message)]
pub(super) struct Node {
    #[prost(oneof = "Kind", tags = "1, 2, 3, 4, 5, 6, 7")]
    pub(super) kind: Option<Kind>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(super) enum Kind {
    #[prost(message, boxed, tag = "1")]
    Join(Box<Join>),
    #[prost(message, tag = "2")]
    Aggregate(Aggregate),
    #[prost(message, tag = "3")]
    BloomFilter(BloomFilter),
    #[prost(message, tag = "4")]
    Shared(Schema),
    #[prost(message, tag = "6")]
    Charge(()),
    #[prost(message, tag = "7")]
    Receive(Receive),
    /// As the other codec wrote it.
    #[prost(bytes, tag = "5")]
    Other(Vec<u8>),
}

/// Columns are numbered across the build side, the probe side and the mark.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Join {
    #[prost(string, tag = "1")]
    pub(super) kind: String,
    /// For each key, the number of its Bloom filter, or 0.
    #[prost(uint32, repeated, tag = "2")]
    pub(super) filters: Vec<u32>,
    #[prost(message, repeated, tag = "3")]
    pub(super) conditions: Vec<PhysicalExprNode>,
    #[prost(uint32, repeated, tag = "4")]
    pub(super) output: Vec<u32>,
    #[prost(double, tag = "5")]
    pub(super) estimated_rows: f64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Aggregate {
    #[prost(uint32, repeated, tag = "1")]
    pub(super) keys: Vec<u32>,
    #[prost(bool, repeated, tag = "2")]
    pub(super) determined: Vec<bool>,
    #[prost(message, repeated, tag = "3")]
    pub(super) calls: Vec<Call>,
    #[prost(bool, tag = "4")]
    pub(super) takes_states: bool,
    #[prost(bool, tag = "5")]
    pub(super) gives_states: bool,
    #[prost(message, optional, tag = "6")]
    pub(super) schema: Option<Schema>,
    #[prost(double, tag = "7")]
    pub(super) estimated_rows: f64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Call {
    /// One of DataFusion's aggregates, with just this function.
    #[prost(message, optional, tag = "1")]
    pub(super) function: Option<PhysicalPlanNode>,
    #[prost(uint32, repeated, tag = "2")]
    pub(super) arguments: Vec<u32>,
    #[prost(uint32, optional, tag = "3")]
    pub(super) filter: Option<u32>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct BloomFilter {
    #[prost(uint32, repeated, tag = "1")]
    pub(super) numbers: Vec<u32>,
    #[prost(uint32, repeated, tag = "2")]
    pub(super) columns: Vec<u32>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Receive {
    #[prost(uint32, tag = "1")]
    pub(super) stage: u32,
    #[prost(uint32, tag = "2")]
    pub(super) partitions: u32,
    #[prost(message, optional, tag = "3")]
    pub(super) schema: Option<Schema>,
}
