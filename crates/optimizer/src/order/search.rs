//! Finds the cheapest tree of joins: among all of them for a few relations, and for more by first
//! joining greedily until a few are left.

use datafusion::common::{Result, internal_datafusion_err};

use super::graph::Graph;
use super::sizes::Sizes;
use super::{Set, members};

/// The work grows threefold with each.
const MOST_EXACT: usize = 11;
/// In units of probing with one row.
const BUILD_COST: f64 = 3.0;
const OUTPUT_COST: f64 = 2.0;

pub(super) struct Tree {
    pub(super) set: Set,
    pub(super) rows: f64,
    pub(super) sides: Option<Box<[Tree; 2]>>,
}

struct Search<'a> {
    graph: &'a Graph,
    sizes: &'a Sizes,
    /// For each relation, those that it may be joined to.
    neighbours: Vec<Set>,
}

#[derive(Clone, Copy)]
struct Best {
    set: Set,
    rows: f64,
    cost: f64,
    /// The pieces on one side of its last join.
    split: usize,
}

pub(super) fn cheapest(graph: &Graph, sizes: &Sizes) -> Result<Tree> {
    let search = Search {
        graph,
        sizes,
        neighbours: neighbours(graph),
    };
    let leaf = |relation: usize| Tree {
        set: 1 << relation,
        rows: sizes.rows(1 << relation),
        sides: None,
    };
    let mut pieces: Vec<_> = (0..graph.relations.len()).map(leaf).collect();
    let stuck = || internal_datafusion_err!("these joins have no valid order");
    while pieces.len() > MOST_EXACT {
        search.join_best_pair(&mut pieces).ok_or_else(stuck)?;
    }
    search.exact(pieces).ok_or_else(stuck)
}

/// Relations are joined without a condition only where nothing else connects them.
fn neighbours(graph: &Graph) -> Vec<Set> {
    let mut neighbours = vec![0; graph.relations.len()];
    let classes = (graph.classes.iter()).map(|class| {
        class
            .iter()
            .fold(0, |set, member| set | 1 << member.relation)
    });
    let pairs = graph
        .conditions
        .iter()
        .map(|condition| condition.reads)
        .filter(|reads| reads.count_ones() == 2);
    for linked in classes.chain(pairs) {
        members(linked).for_each(|relation| neighbours[relation] |= linked);
    }
    let is_inner = |relation: &usize| graph.relations[*relation].attachment.is_none();
    let inner = (0..neighbours.len())
        .filter(is_inner)
        .fold(0, |set: Set, relation| set | 1 << relation);
    let component = |relation: usize| {
        let (mut reached, mut before) = (1 << relation, 0);
        while reached != before {
            before = reached;
            reached |= members(before).fold(0, |set, known| set | neighbours[known]) & inner;
        }
        reached
    };
    let unreached: Vec<_> = members(inner)
        .map(|relation| (relation, inner & !component(relation)))
        .collect();
    for (relation, others) in unreached {
        neighbours[relation] |= others;
    }
    neighbours
}

impl Search<'_> {
    fn can_join(&self, one: Set, other: Set) -> bool {
        let needs = |set: Set| {
            let relation = self.graph.relations.get(set.trailing_zeros() as usize)?;
            relation
                .attachment
                .as_ref()
                .filter(|_| set.is_power_of_two())
                .map(|attachment| attachment.needs)
        };
        match (needs(one), needs(other)) {
            (Some(_), Some(_)) => false,
            (Some(needs), None) => needs & !other == 0,
            (None, Some(needs)) => needs & !one == 0,
            (None, None) => members(one).any(|relation| self.neighbours[relation] & other != 0),
        }
    }

    fn cost(&self, sides: [(Set, f64); 2], rows: f64) -> f64 {
        let [(one, one_rows), (other, other_rows)] = sides;
        let tries = match self.sizes.have_key(one, other) {
            true => one_rows.max(other_rows),
            false => one_rows * other_rows * OUTPUT_COST,
        };
        one_rows.min(other_rows) * BUILD_COST + tries + rows * OUTPUT_COST
    }

    /// Makes the join that leaves least of its larger input.
    fn join_best_pair(&self, pieces: &mut Vec<Tree>) -> Option<()> {
        let pairs = (0..pieces.len()).flat_map(|other| (0..other).map(move |one| (one, other)));
        let scored = pairs
            .filter(|(one, other)| self.can_join(pieces[*one].set, pieces[*other].set))
            .map(|(one, other)| {
                let sides = [&pieces[one], &pieces[other]].map(|piece| (piece.set, piece.rows));
                let rows = self.sizes.rows(sides[0].0 | sides[1].0);
                let growth = rows / sides[0].1.max(sides[1].1);
                (self.cost(sides, rows) * growth, rows, one, other)
            });
        let (_, rows, one, other) = scored.min_by(|one, other| one.0.total_cmp(&other.0))?;
        let (other, one) = (pieces.remove(other), pieces.remove(one));
        pieces.push(Tree {
            set: one.set | other.set,
            rows,
            sides: Some(Box::new([one, other])),
        });
        Some(())
    }

    fn exact(&self, pieces: Vec<Tree>) -> Option<Tree> {
        // Indexed by a bit for each piece.
        let mut best: Vec<Option<Best>> = vec![None; 1 << pieces.len()];
        for (index, piece) in pieces.iter().enumerate() {
            best[1 << index] = Some(Best {
                set: piece.set,
                rows: piece.rows,
                cost: 0.0,
                split: 0,
            });
        }
        for chosen in (1..best.len()).filter(|chosen| !chosen.is_power_of_two()) {
            // The last piece stays on the other side, so that each split is met once.
            let free = chosen & !(1 << chosen.ilog2());
            let splits = std::iter::successors(Some(free), |split| {
                Some((split - 1) & free).filter(|next| *next != 0)
            });
            for split in splits {
                let (Some(one), Some(other)) = (best[split], best[chosen ^ split]) else {
                    continue;
                };
                let is_beaten =
                    best[chosen].is_some_and(|known| known.cost <= one.cost + other.cost);
                if is_beaten || !self.can_join(one.set, other.set) {
                    continue;
                }
                let set = one.set | other.set;
                let rows = best[chosen].map_or_else(|| self.sizes.rows(set), |known| known.rows);
                let cost = one.cost
                    + other.cost
                    + self.cost([(one.set, one.rows), (other.set, other.rows)], rows);
                if best[chosen].is_none_or(|known| cost < known.cost) {
                    best[chosen] = Some(Best {
                        set,
                        rows,
                        cost,
                        split,
                    });
                }
            }
        }
        tree_of(
            best.len() - 1,
            &best,
            &mut pieces.into_iter().map(Some).collect::<Vec<_>>(),
        )
    }
}

fn tree_of(chosen: usize, best: &[Option<Best>], pieces: &mut [Option<Tree>]) -> Option<Tree> {
    let Best {
        set, rows, split, ..
    } = best[chosen]?;
    if split == 0 {
        return pieces[chosen.trailing_zeros() as usize].take();
    }
    let sides = [
        tree_of(split, best, pieces)?,
        tree_of(chosen ^ split, best, pieces)?,
    ];
    Some(Tree {
        set,
        rows,
        sides: Some(Box::new(sides)),
    })
}
