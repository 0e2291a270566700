//! Computes a repeated aggregate once, as when a query reads one view or `WITH` twice.

mod exec;
mod kept;
mod once;
mod same;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;

use crate::aggregate::GroupExec;
use crate::exprs::Plan;
use crate::spread::ExchangeExec;
pub(crate) use exec::{SharedExec, Sharing};
pub(crate) use once::{ComputeOnce, is_marked_once, once_mark};
use same::gives_same_rows;

pub(crate) fn share_subplans(plan: Plan) -> Result<Plan> {
    // The first of each kind of aggregate, and how often it occurs. A copy's inputs never run.
    let mut kinds: Vec<(Plan, usize)> = Vec::new();
    let mut occurrences = Vec::new();
    plan.apply(|node| {
        if node.is::<GroupExec>() {
            let known = kinds
                .iter()
                .position(|(first, _)| gives_same_rows(first, node));
            occurrences.push(known.unwrap_or(kinds.len()));
            match known {
                Some(kind) => kinds[kind].1 += 1,
                None => kinds.push((node.clone(), 1)),
            }
            if known.is_some() {
                return Ok(TreeNodeRecursion::Jump);
            }
        }

        Ok(if stays_apart(node) {
            TreeNodeRecursion::Jump
        } else {
            TreeNodeRecursion::Continue
        })
    })?;
    if kinds.iter().all(|(_, count)| *count == 1) {
        return Ok(plan);
    }
    let mut sharer = Sharer {
        occurrences: occurrences.into_iter(),
        kinds: kinds
            .into_iter()
            .map(|(_, readers)| Kind {
                readers,
                planned: 0,
                shared: None,
            })
            .collect(),
    };
    sharer.share(plan)
}

/// A recursive step runs many times, and what lies beneath an exchange runs on other nodes.
fn stays_apart(plan: &Plan) -> bool {
    plan.is::<RecursiveQueryExec>() || plan.is::<ExchangeExec>()
}

struct Kind {
    readers: usize,
    planned: usize,
    shared: Option<Arc<Sharing>>,
}

/// Meets the aggregates in the same order as the search did.
struct Sharer {
    occurrences: std::vec::IntoIter<usize>,
    kinds: Vec<Kind>,
}

impl Sharer {
    fn share(&mut self, plan: Plan) -> Result<Plan> {
        if stays_apart(&plan) {
            return Ok(plan);
        }
        let kind = plan
            .is::<GroupExec>()
            .then(|| self.occurrences.next())
            .flatten();
        let kind = kind.filter(|kind| self.kinds[*kind].readers > 1);
        let schema = plan.schema();
        let sharing = match kind.and_then(|kind| self.kinds[kind].shared.clone()) {
            Some(sharing) => sharing,
            None => {
                let plan = plan
                    .map_children(|child| self.share(child).map(Transformed::yes))?
                    .data;
                let Some(kind) = kind else {
                    return Ok(plan);
                };
                let sharing = Sharing::new(plan, kind + 1, self.kinds[kind].readers);
                self.kinds[kind].shared.insert(sharing).clone()
            }
        };
        let planned = &mut self.kinds[sharing.number - 1].planned;
        *planned += 1;
        Ok(SharedExec::plan(sharing, *planned - 1, schema))
    }
}
