//! An optimizer for any DataFusion table.
//!
//! [`with_optimizer`] adds it to a session. It turns every subquery into joins, orders joins by
//! cost, filters scans by the keys of joins, and runs joins and aggregates on operators that spill.
//! [`OptimizerOptions`] has a switch for each rule.

mod aggregate;
mod bloom;
mod charge;
mod codec;
mod corrections;
mod decorrelate;
mod estimate;
mod explain;
mod exprs;
mod join;
mod order;
mod rules;
mod runtime;
mod scan;
mod settings;
mod share;
mod spread;
mod words;

pub use codec::PlanCodec;
pub use corrections::count_duplicates;
pub use explain::PlanTree;
pub use rules::with_optimizer;
pub use runtime::SharedMemoryPool;
pub use settings::OptimizerOptions;

/// For Plait's own tables. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::aggregate::{FirstStage, StageCall};
    pub use crate::bloom::{KeyFilter, KeyFilterInput, Trial};
    pub use crate::corrections::with_corrections;
    pub use crate::decorrelate::{Decorrelate, outer_references, with_volatile_queries_kept};
    pub use crate::estimate::Estimator;
    pub use crate::exprs::as_column;
    pub use crate::join::{Equality, JoinParts};
    pub use crate::rules::{JOIN_ORDER_RULE, with_own_operators};
    pub use crate::runtime::{bytes_in_use, properties, stream_of};
    pub use crate::scan::{ScanInquiry, TableProfile, TableScan};
    pub use crate::spread::{
        BUCKETS, Delivery, Inbox, KeySet, Lanes, Placement, Received, RouteExec, Routing, Shards,
        Stage, Tap, WorkerSet, Workers, bucket_of, placement_hashes, rows_by_worker, worker_of,
    };
}
