//! Steers DataFusion's planner and rules around the places where they would give wrong rows.

mod bags;
mod guards;
mod keys;
mod null_keys;
mod relations;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::{Optimizer, OptimizerRule};

pub use bags::count_duplicates;
use guards::KeepGuards;
use keys::SoundKeys;
use null_keys::UnmixedNullKeys;
use relations::SoundRelations;

use crate::share::ComputeOnce;

/// Adds the corrections to a session, unless it has them.
pub fn with_corrections(builder: &mut SessionStateBuilder) {
    let rules = &mut builder.optimizer().get_or_insert_with(Optimizer::new).rules;
    if rules.iter().any(|rule| rule.name() == SoundKeys.name()) {
        return;
    }
    for position in (0..rules.len()).rev() {
        match rules[position].name() {
            "replace_distinct_aggregate"
            | "eliminate_join"
            | "eliminate_duplicated_expr"
            | "optimize_projections" => {
                rules.insert(position, Arc::new(SoundKeys));
            }
            "extract_equijoin_predicate" | "eliminate_cross_join" => {
                rules.insert(position, Arc::new(UnmixedNullKeys))
            }
            _ => {}
        }
    }
    rules.insert(0, Arc::new(KeepGuards));
    rules.insert(0, Arc::new(ComputeOnce));
    builder
        .relation_planners()
        .get_or_insert_default()
        .push(Arc::new(SoundRelations));
}
