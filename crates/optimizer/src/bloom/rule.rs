//! Decides where each join's filters apply.
//!
//! A filter is made only by a join that drops probe rows without a match. It moves down only along
//! a column that reaches the join unchanged, and only to where removing a row does nothing but
//! remove rows with that value further up. So it stops at limits and windows, and never enters the
//! optional side of an outer, anti or mark join.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;

use super::{BloomFilterExec, KeyFilterInput, beneath_filters};
use crate::aggregate::GroupExec;
use crate::exprs::{Plan, as_column};
use crate::join::JoinExec;
use crate::scan::table_scan;
use crate::share::{SharedExec, Sharing};
use crate::spread::{ExchangeExec, Movement, Senders};

#[derive(Clone, Copy)]
struct Offer {
    number: u32,
    column: usize,
    /// Whether any work lies between here and the join, which a filter could spare.
    spares_work: bool,
    /// Whether it may go to another stage of a cluster's plan.
    may_travel: bool,
}

#[derive(Default)]
struct Placement {
    /// By number, from one.
    is_taken: Vec<bool>,
    /// The filters that have passed an exchange.
    travelled: Vec<u32>,
    /// Each shared subplan, and the same with its filters.
    sharings: Vec<(Arc<Sharing>, Arc<Sharing>)>,
}

pub(crate) fn place_filters(plan: Plan) -> Result<Plan> {
    Placement::default().place(plan, Vec::new())
}

impl Placement {
    fn place(&mut self, plan: Plan, offers: Vec<Offer>) -> Result<Plan> {
        if let Some(join) = plan.downcast_ref::<JoinExec>() {
            return self.place_in_join(join, offers);
        }
        // Its other readers want all of its rows.
        if let Some(reader) = plan.downcast_ref::<SharedExec>() {
            let old = reader.sharing();
            let known = self
                .sharings
                .iter()
                .find(|(known, _)| Arc::ptr_eq(known, old));
            let new = match known {
                Some((_, new)) => new.clone(),
                None => old.with_plan(self.place(old.plan.clone(), Vec::new())?),
            };
            self.sharings.push((old.clone(), new.clone()));
            return Ok(self.filtered(reader.reading(new), offers));
        }
        if !offers.is_empty()
            && let Some(scan) = table_scan(&plan)
            && let Some(filtered) = scan.with_key_filters(inputs_for(&plan, &offers))
        {
            self.take(&offers);
            return Ok(filtered);
        }
        let (mut passed, mut stopped) = (Vec::new(), Vec::new());
        for offer in offers {
            match pass_through(&plan, offer) {
                Some(offer) => passed.push(offer),
                None => stopped.push(offer),
            }
        }
        if plan.is::<ExchangeExec>() {
            self.travelled
                .extend(passed.iter().map(|offer| offer.number));
        }
        let placed = plan.map_children(|child| {
            let placed = self.place(child.clone(), passed.clone())?;
            Ok(Transformed::new_transformed(
                placed.clone(),
                !Arc::ptr_eq(&placed, &child),
            ))
        })?;
        Ok(self.filtered(placed.data, stopped))
    }

    fn place_in_join(&mut self, join: &JoinExec, offers: Vec<Offer>) -> Result<Plan> {
        use JoinType::*;
        let spec = &join.spec;
        let (mut to_build, mut to_probe, mut stopped) = (Vec::new(), Vec::new(), Vec::new());
        for offer in offers {
            let source = &spec.columns[offer.column];
            let on = |column| Offer {
                column,
                spares_work: true,
                ..offer
            };
            let key = spec
                .keys
                .iter()
                .find(|key| key.probe == source.index && !key.nulls_match);
            match (source.side, spec.kind, key) {
                (JoinSide::Left, Inner | Left | LeftSemi | LeftAnti | LeftMark, _) => {
                    to_build.push(on(source.index));
                }
                // This join's own filter will carry it to the probe side.
                (JoinSide::Right, Inner | RightSemi, Some(key)) => to_build.push(on(key.build)),
                (JoinSide::Right, Inner | Right | RightSemi | RightAnti | RightMark, _) => {
                    to_probe.push(on(source.index));
                }
                _ => stopped.push(offer),
            }
        }
        let mut numbers = Vec::new();
        for key in spec
            .keys
            .iter()
            .filter(|_| !spec.keeps_unmatched_probe_rows())
        {
            self.is_taken.push(false);
            let number = self.is_taken.len() as u32;
            numbers.push(number);
            to_probe.push(Offer {
                number,
                column: key.probe,
                spares_work: false,
                may_travel: spec.ships_keys,
            });
        }
        let mut build = self.place(join.build.clone(), to_build)?;
        let probe = self.place(join.probe.clone(), to_probe)?;
        if numbers.iter().any(|number| self.travelled.contains(number))
            && !beneath_filters(&build).is::<ExchangeExec>()
        {
            build = ExchangeExec::plan(build, Movement::Keep, Senders::Readers);
        }
        let mut spec = spec.as_ref().clone();
        for (key, number) in spec.keys.iter_mut().zip(numbers) {
            key.filter = self.is_taken[number as usize - 1].then_some(number);
        }
        Ok(self.filtered(JoinExec::plan(build, probe, spec), stopped))
    }

    fn filtered(&mut self, plan: Plan, mut offers: Vec<Offer>) -> Plan {
        offers.retain(|offer| offer.spares_work);
        // A recursive query may never end, and the few rows that pass would wait for a full batch.
        if offers.is_empty() || plan.is::<RecursiveQueryExec>() {
            return plan;
        }
        self.take(&offers);
        let filters = inputs_for(&plan, &offers);
        BloomFilterExec::plan(plan, filters)
    }

    fn take(&mut self, offers: &[Offer]) {
        for offer in offers {
            self.is_taken[offer.number as usize - 1] = true;
        }
    }
}

fn inputs_for(plan: &Plan, offers: &[Offer]) -> Vec<KeyFilterInput> {
    let input = |offer: &Offer| KeyFilterInput::new(offer.number, offer.column, &plan.schema());
    offers.iter().map(input).collect()
}

/// The same offer to the node's inputs, if they may take it.
fn pass_through(plan: &Plan, offer: Offer) -> Option<Offer> {
    if plan.fetch().is_some() {
        return None;
    }
    let (column, works) = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let computes = projection
            .expr()
            .iter()
            .any(|item| as_column(&item.expr).is_none());
        (as_column(&projection.expr()[offer.column].expr)?, computes)
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        let kept = filter.projection().as_ref();
        (kept.map_or(offer.column, |kept| kept[offer.column]), true)
    } else if let Some(groups) = plan.downcast_ref::<GroupExec>() {
        (groups.spec.keys.get(offer.column)?.column, true)
    } else if plan.is::<RepartitionExec>()
        || (offer.may_travel
            && plan
                .downcast_ref()
                .is_some_and(ExchangeExec::is_between_workers))
    {
        (offer.column, true)
    } else if plan.is::<CoalescePartitionsExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<UnionExec>()
    {
        (offer.column, false)
    } else {
        return None;
    };
    let data_type = plan.schema().field(offer.column).data_type().clone();
    let keeps_type = |child: &&Plan| *child.schema().field(column).data_type() == data_type;
    plan.children().iter().all(keeps_type).then_some(Offer {
        column,
        spares_work: offer.spares_work || works,
        ..offer
    })
}
