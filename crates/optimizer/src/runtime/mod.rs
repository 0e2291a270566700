//! What the operators share as they run: tasks, memory and spill files.

mod batches;
mod buckets;
mod pool;
mod tasks;

pub use batches::bytes_in_use;
pub(crate) use batches::{batch_of, bytes_of, compact, concat, gathered, pick, slices, take_rows};
pub(crate) use buckets::{BUCKETS, Bucket, BucketWriter, hash_rows, split};
pub use pool::SharedMemoryPool;
pub(crate) use tasks::{Once, OncePerRun, in_parallel, read_in_parallel};
pub use tasks::{properties, stream_of};
