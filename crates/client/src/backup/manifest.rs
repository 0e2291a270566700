//! What one backup consists of. These structs are a stored format.

use plaitdb_storage::SegmentImage;
use plaitdb_tables::RelationName;
use serde::{Deserialize, Serialize};

pub(super) const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    pub taken_at: String,
    pub catalog: Vec<(String, String)>,
    pub sequences: Vec<(RelationName, i64, bool)>,
    pub shards: Vec<Shard>,
}

/// A table, or one worker's share of it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Shard {
    pub table: u64,
    pub shard: usize,
    pub schema: Vec<u8>,
    pub segments: Vec<SegmentFile>,
    /// For the heap and each of a map table's trees, its layers from the oldest on.
    pub trees: Vec<Vec<Layer>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SegmentFile {
    #[serde(flatten)]
    pub image: SegmentImage,
    pub parts: Vec<Object>,
}

/// Changes to a tree, in the order of their keys.
pub(super) type Layer = Vec<Object>;

/// The SHA-256 of its bytes, which is also its name, and their number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Object(pub String, pub u64);
