//! An optimizer for any DataFusion table.
//!
//! [`with_optimizer`] adds it to a session. It turns every subquery into joins, orders joins by
//! cost, filters scans by the keys of joins, and runs joins and aggregates on operators that spill.
//! [`OptimizerOptions`] has a switch for each rule.
//!
//! A [`PhysicalRule`] can also be added alone. A node of a plan can be downcast
//! to [`JoinExec`], [`BloomFilterExec`] or [`GroupExec`]:
//!
//! ```
//! use datafusion::common::JoinType;
//! use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
//! use datafusion::execution::SessionStateBuilder;
//! use datafusion::prelude::SessionContext;
//! use plaitdb_optimizer::{JoinExec, with_optimizer};
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::common::Result<()> {
//! let builder = SessionStateBuilder::new().with_default_features();
//! let context = SessionContext::from(with_optimizer(builder).build());
//! context.sql("CREATE TABLE parts (id int, name text) AS VALUES (1, 'bolt'), (2, 'hinge')").await?;
//! context.sql("CREATE TABLE sales (part int, sold int) AS VALUES (1, 40), (1, 5), (2, 3)").await?;
//!
//! let query = context.sql("SELECT name, sold FROM sales JOIN parts ON id = part").await?;
//! let plan = query.create_physical_plan().await?;
//! let mut joins = Vec::new();
//! plan.apply(|node| {
//!     joins.extend(node.downcast_ref::<JoinExec>().map(JoinExec::join_type));
//!     Ok(TreeNodeRecursion::Continue)
//! })?;
//! assert_eq!(joins, [JoinType::Inner]);
//! # Ok(())
//! # }
//! ```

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

pub use aggregate::GroupExec;
pub use bloom::BloomFilterExec;
pub use codec::PlanCodec;
pub use corrections::count_duplicates;

pub use explain::PlanTree;
pub use join::JoinExec;
pub use rules::{PhysicalRule, with_optimizer};
pub use runtime::SharedMemoryPool;
pub use settings::OptimizerOptions;

/// For Plait's own tables. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::aggregate::{FirstStage, StageCall};
    pub use crate::bloom::{KeyFilter, KeyFilterInput, Trial};
    pub use crate::corrections::with_corrections;
    pub use crate::decorrelate::{
        Decorrelate, outer_references, with_input_kept, with_volatile_queries_kept,
    };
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
