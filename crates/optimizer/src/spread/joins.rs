//! Brings the two sides of a join together, in the way that is expected to send the fewest bytes.

use std::fmt;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;

use super::rule::{Spreader, has_volatile};
use super::whereabouts::{Part, Together, Whereabouts, Wish};
use super::{ExchangeExec, Movement, Senders};
use crate::estimate::Estimate;
use crate::exprs::Plan;
use crate::join::{JoinExec, JoinSpec};

const BUILD: usize = 0;
const PROBE: usize = 1;
/// What a key takes on its way to becoming a filter.
const KEY_BYTES: f64 = 1.0;
/// Each worker's keys lie further apart than those of all together.
const PARTED_KEYS_COST: f64 = 1.25;
/// What keeping a byte in a file costs, against sending it.
const KEEPING_COST: f64 = 0.2;
/// A stage costs about as much as sending this.
const STAGE_BYTES: f64 = 8192.0;
/// A few keys may turn out to match most probe rows, so it is safer to copy a build side for this much.
const SMALL_COPY_BYTES: f64 = 65_536.0;
/// A build side that would otherwise need no stage gets one if its filter passes less than this.
const SELECTIVE_SHARE: f64 = 0.5;

/// How the rows of a join meet, as EXPLAIN names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strategy {
    CoLocated,
    Broadcast,
    Repartition,
    BloomRepartition,
    BloomDirected,
    OnCoordinator,
}

impl fmt::Display for Strategy {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::CoLocated => "co-located",
            Self::Broadcast => "broadcast",
            Self::Repartition => "repartition",
            Self::BloomRepartition => "bloom-repartition",
            Self::BloomDirected => "bloom-directed",
            Self::OnCoordinator => "coordinator",
        })
    }
}

/// One way to join.
#[derive(Clone)]
enum Way {
    InPlace,
    /// Every worker gets this side whole, unless it has it already.
    Copy(usize),
    /// By the keys at these positions. The side that is named stays.
    Hash(Vec<usize>, Option<usize>),
    /// By the key at this position.
    Directed(usize),
    OnCoordinator,
}

/// What is expected of a join's sides.
struct Sizes {
    bytes: [f64; 2],
    /// The share of probe rows that would pass the join's filters.
    passing: f64,
    /// The key whose filter passes least.
    best_key: usize,
    build_keys: f64,
    build_rows: f64,
}

impl Sizes {
    fn of(spec: &JoinSpec, [build, probe]: [&Estimate; 2]) -> Self {
        let distinct = |side: &Estimate, column: usize| {
            side.groups(std::slice::from_ref(&side.columns[column]))
        };
        let shares = spec.keys.iter().map(|key| {
            let all = build.columns[key.build]
                .domain()
                .max(distinct(probe, key.probe));
            (distinct(build, key.build) / all, distinct(build, key.build))
        });
        // Of keys that remove nothing, the one with most values narrows down the workers best.
        let best = shares.enumerate().min_by(|(_, one), (_, other)| {
            one.0.total_cmp(&other.0).then(other.1.total_cmp(&one.1))
        });
        let (best_key, (passing, build_keys)) = best.unwrap_or((0, (1.0, build.rows)));
        Self {
            bytes: [build.bytes(), probe.bytes()],
            passing: passing.min(1.0),
            best_key,
            build_keys,
            build_rows: build.rows,
        }
    }
}

/// A side may be copied if the join gives nothing for its rows alone.
fn may_copy(spec: &JoinSpec, side: usize) -> bool {
    use JoinType::*;
    match side {
        BUILD => matches!(spec.kind, Inner | Right | RightSemi | RightAnti | RightMark),
        _ => matches!(spec.kind, Inner | Left | LeftSemi | LeftAnti | LeftMark),
    }
}

/// A stage must end before its rows are read, and these may not.
fn may_be_endless(plan: &Plan) -> Result<bool> {
    Ok(plan.boundedness().is_unbounded()
        || plan.exists(|node| Ok(node.is::<RecursiveQueryExec>()))?)
}

impl Spreader {
    fn sizes(&mut self, join: &JoinExec) -> Result<Sizes> {
        let (build, probe) = (
            self.estimator.estimate(&join.build)?,
            self.estimator.estimate(&join.probe)?,
        );
        Ok(Sizes::of(&join.spec, [&build, &probe]))
    }

    fn can_filter(&self, spec: &JoinSpec) -> bool {
        self.uses_filters
            && !spec.keeps_unmatched_probe_rows()
            && !spec.keys.is_empty()
            && spec.keys.iter().all(|key| !key.nulls_match)
    }

    /// The build side should lie where the probe side does.
    pub(super) fn sides(&mut self, join: &JoinExec, wish: Option<&Wish>) -> Result<Vec<Part>> {
        let spec = &join.spec;
        let handed_to = |side| {
            wish?.beneath(|column| {
                Some(&spec.columns[column])
                    .filter(|source| source.side == side)
                    .map(|source| source.index)
            })
        };
        let probe = self.spread(&join.probe, true, handed_to(JoinSide::Right).as_ref())?;
        let wish = match probe.key().hashed_among(&spec.probe_keys()) {
            Some(positions) if !join.build.children().is_empty() => {
                let sizes = self.sizes(join)?;
                let passing = if self.can_filter(spec) {
                    sizes.passing
                } else {
                    1.0
                };
                Some(Wish {
                    columns: positions.iter().map(|key| spec.keys[*key].build).collect(),
                    needs_hash: true,
                    bytes: sizes.bytes[BUILD].min(sizes.bytes[PROBE] * passing),
                })
            }
            _ => handed_to(JoinSide::Left),
        };
        Ok(vec![self.spread(&join.build, true, wish.as_ref())?, probe])
    }

    pub(super) fn join(
        &mut self,
        node: &Plan,
        join: &JoinExec,
        mut sides: [Part; 2],
        wish: Option<&Wish>,
    ) -> Result<Part> {
        let mut spec = join.spec.as_ref().clone();
        let (sizes, filters) = (self.sizes(join)?, self.can_filter(&spec));
        if sides.iter().all(Part::is_everywhere) {
            if has_volatile(node)? {
                sides = sides.map(Part::without_copies);
            } else {
                spec.strategy = Some(Strategy::CoLocated);
                let [build, probe] = sides;
                return Ok(Part {
                    plan: JoinExec::plan(build.plan, probe.plan, spec),
                    ..probe
                });
            }
        }
        let mut is_bound = false;
        for side in sides.iter().filter(|side| side.is_on_coordinator()) {
            is_bound |= may_be_endless(&side.plan)?;
        }
        let way = if is_bound {
            Way::OnCoordinator
        } else {
            self.cheapest(&spec, &sides, &sizes, wish)
        };

        let keys = [spec.build_keys(), spec.probe_keys()];
        let (strategy, [build, probe]) = self.arranged(&way, sides, &keys);
        let is_staged = build.plan.is::<ExchangeExec>();
        spec.ships_keys =
            filters && !build.is_on_coordinator() && (is_staged || sizes.passing < SELECTIVE_SHARE);
        let filters_probe = spec.ships_keys
            && probe
                .plan
                .downcast_ref()
                .is_some_and(ExchangeExec::is_between_workers);
        spec.strategy = Some(if strategy == Strategy::Repartition && filters_probe {
            Strategy::BloomRepartition
        } else {
            strategy
        });
        let whereabouts = match way {
            Way::OnCoordinator => Whereabouts::Coordinator,
            _ => {
                let holders = [&build, &probe]
                    .into_iter()
                    .filter(|side| !side.is_everywhere())
                    .flat_map(Part::holders);
                Whereabouts::Divided(
                    holders.collect(),
                    output_key(&spec, [build.key(), probe.key()]),
                )
            }
        };
        Ok(Part {
            plan: JoinExec::plan(build.plan, probe.plan, spec),
            whereabouts,
        })
    }

    fn cheapest(
        &self,
        spec: &JoinSpec,
        sides: &[Part; 2],
        sizes: &Sizes,
        wish: Option<&Wish>,
    ) -> Way {
        let filters = self.can_filter(spec);
        let (workers, keys) = (
            self.workers.count() as f64,
            [spec.build_keys(), spec.probe_keys()],
        );
        let is_divided = |side: usize| matches!(sides[side].whereabouts, Whereabouts::Divided(..));
        let placed_by = [BUILD, PROBE].map(|side| sides[side].key().hashed_among(&keys[side]));
        let lies_together = |positions: &Vec<usize>| {
            let Together {
                parts: probe,
                is_hashed,
            } = sides[PROBE].key();
            is_hashed
                && probe.len() == positions.len()
                && probe
                    .iter()
                    .zip(positions)
                    .all(|(part, key)| part.contains(&keys[PROBE][*key]))
        };
        let has_one_holder =
            sides[BUILD].holders().len() == 1 && sides[BUILD].holders() == sides[PROBE].holders();
        if is_divided(BUILD)
            && is_divided(PROBE)
            && (has_one_holder || placed_by[BUILD].as_ref().is_some_and(lies_together))
        {
            return Way::InPlace;
        }

        let sending_keys = sizes.build_keys * KEY_BYTES * workers;
        // A build side that stays needs a stage of its own to make a filter.
        let keeping = STAGE_BYTES + sizes.bytes[BUILD] * KEEPING_COST;
        let moving = 1.0 - 1.0 / workers + KEEPING_COST;
        // What it takes to send each of a side's rows to that many workers.
        let sending = |side: usize, receivers: f64, build_stays: bool| {
            let share = if sides[side].is_on_coordinator() {
                1.0 + KEEPING_COST
            } else {
                moving
            };
            let cost = sizes.bytes[side] * receivers * share;
            let filtered = side == PROBE && filters && !sides[PROBE].is_on_coordinator();
            let filtering = sending_keys + if build_stays { keeping } else { 0.0 };
            STAGE_BYTES
                + if filtered {
                    cost.min(cost * sizes.passing + filtering)
                } else {
                    cost
                }
        };
        let gathering = [BUILD, PROBE]
            .into_iter()
            .filter(|side| !sides[*side].is_on_coordinator())
            .map(|side| sizes.bytes[side]);
        // One node would do the work of all, and of all that follows.
        let mut ways = vec![(
            gathering.sum::<f64>() * 2.0 * workers + STAGE_BYTES,
            Way::OnCoordinator,
        )];
        for (side, other) in [(BUILD, PROBE), (PROBE, BUILD)] {
            if may_copy(spec, side) && is_divided(other) {
                let cost = match sending(side, workers, true) {
                    _ if sides[side].is_everywhere() => 0.0,
                    ..SMALL_COPY_BYTES if side == BUILD => STAGE_BYTES,
                    cost => cost,
                };
                ways.push((cost, Way::Copy(side)));
            }
            if let Some(positions) = &placed_by[side] {
                ways.push((
                    sending(other, 1.0, true),
                    Way::Hash(positions.clone(), Some(side)),
                ));
            }
        }
        if !spec.keys.is_empty() {
            ways.push((
                sending(BUILD, 1.0, false) + sending(PROBE, 1.0, false),
                Way::Hash((0..spec.keys.len()).collect(), None),
            ));
        }
        if filters && may_copy(spec, PROBE) && is_divided(BUILD) && is_divided(PROBE) {
            let holders_of_key =
                workers * (1.0 - (1.0 - 1.0 / workers).powf(sizes.build_rows / sizes.build_keys));
            let rows = sizes.bytes[PROBE] * sizes.passing * holders_of_key * moving;
            ways.push((
                STAGE_BYTES + sending_keys * PARTED_KEYS_COST + keeping + rows,
                Way::Directed(sizes.best_key),
            ));
        }
        if let Some(wish) = wish {
            for (cost, way) in ways
                .iter_mut()
                .filter(|(_, way)| !matches!(way, Way::OnCoordinator))
            {
                let arranged = self.arranged(way, sides.clone(), &keys).1;
                if !wish.is_met_by(&output_key(spec, arranged.map(|side| side.key()))) {
                    *cost += STAGE_BYTES + wish.bytes * moving;
                }
            }
        }
        ways.into_iter()
            .min_by(|one, other| one.0.total_cmp(&other.0))
            .map_or(Way::OnCoordinator, |(_, way)| way)
    }

    /// The sides as the join reads them. One that every worker has whole is `Everywhere`.
    fn arranged(
        &self,
        way: &Way,
        mut sides: [Part; 2],
        keys: &[Vec<usize>; 2],
    ) -> (Strategy, [Part; 2]) {
        let strategy = match way {
            Way::InPlace => Strategy::CoLocated,
            Way::Copy(side) if sides[*side].is_everywhere() => Strategy::CoLocated,
            Way::Copy(side) => {
                sides[*side] = Part {
                    plan: sides[*side].moved(Movement::Broadcast),
                    whereabouts: Whereabouts::Everywhere(self.all_workers()),
                };
                Strategy::Broadcast
            }
            Way::Hash(positions, staying) => {
                for side in [BUILD, PROBE]
                    .into_iter()
                    .filter(|side| Some(*side) != *staying)
                {
                    let columns: Vec<_> = positions.iter().map(|key| keys[side][*key]).collect();
                    let whereabouts =
                        Whereabouts::Divided(self.all_workers(), Together::hashed(&columns));
                    sides[side] = Part {
                        plan: sides[side].moved(Movement::Hash(columns)),
                        whereabouts,
                    };
                }
                Strategy::Repartition
            }
            Way::Directed(key) => {
                let movement = Movement::Directed {
                    build: keys[BUILD][*key],
                    probe: keys[PROBE][*key],
                };
                sides[PROBE] = Part {
                    plan: sides[PROBE].moved(movement),
                    whereabouts: Whereabouts::Everywhere(self.all_workers()),
                };
                sides[BUILD].plan =
                    ExchangeExec::plan(sides[BUILD].plan.clone(), Movement::Keep, Senders::Readers);
                Strategy::BloomDirected
            }
            Way::OnCoordinator => {
                sides = sides.map(|side| Part::on_coordinator(self.gathered(side)));
                Strategy::OnCoordinator
            }
        };
        (strategy, sides)
    }
}

/// A side's key holds of the join's rows unless the join fills that side with NULLs.
fn output_key(spec: &JoinSpec, [build, probe]: [Together; 2]) -> Together {
    use JoinType::*;
    let (side, key) = match spec.kind {
        Full => return Together::default(),
        Left | LeftSemi | LeftAnti | LeftMark => (JoinSide::Left, build),
        Inner if !probe.is_known() => (JoinSide::Left, build),
        _ => (JoinSide::Right, probe),
    };
    key.through(spec.columns.len(), |column| {
        let source = &spec.columns[column];
        let mut keys = spec.keys.iter().filter(|_| spec.kind == Inner);
        match (source.side, side) {
            (found, wanted) if found == wanted => Some(source.index),
            (JoinSide::Left, _) => keys
                .find(|key| key.build == source.index)
                .map(|key| key.probe),
            (JoinSide::Right, _) => keys
                .find(|key| key.probe == source.index)
                .map(|key| key.build),
            (JoinSide::None, _) => None,
        }
    })
}
