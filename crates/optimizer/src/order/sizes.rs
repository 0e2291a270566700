//! The number of rows that joining a set of relations gives, in whatever order.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::graph::Graph;
use super::{Set, members};
use crate::estimate::{Estimate, KeyPair, Matching, across, composite_correction};
use crate::exprs::Expr;
use crate::join::Equality;

/// The classes that two relations share.
struct Edge {
    ends: Set,
    /// For each class, a number for either relation's part in it, and the selectivity.
    keys: Vec<(usize, usize, f64)>,
    correction: f64,
}

pub(super) struct Sizes {
    relations: Vec<Arc<Estimate>>,
    /// Of all the graph's columns.
    pub(super) all: Estimate,
    /// What each relation multiplies the rows by.
    factors: Vec<f64>,
    /// Those that tell most come first; an equality that earlier ones imply does not count.
    edges: Vec<Edge>,
    class_parts: usize,
    conditions: Vec<(Set, f64)>,
    /// For each relation, those that it has an equality with.
    keyed: Vec<Set>,
}

impl Sizes {
    pub(super) fn new(graph: &Graph, relations: Vec<Arc<Estimate>>) -> Self {
        let mut all = Estimate {
            rows: 1.0,
            columns: Vec::new(),
        };
        for relation in &relations {
            all.rows = all.rows.max(relation.rows);
            all.columns.extend(relation.columns.iter().cloned());
            all.columns.push(relation.mark());
        }
        let mut sizes = Self {
            factors: relations.iter().map(|relation| relation.rows).collect(),
            keyed: vec![0; relations.len()],
            relations,
            all,
            edges: Vec::new(),
            class_parts: 0,
            conditions: Vec::new(),
        };
        sizes.add_edges(graph);
        sizes.add_conditions(graph);
        for (index, relation) in graph.relations.iter().enumerate() {
            if let Some(attachment) = &relation.attachment {
                let (keys, others) = sizes.keys(graph, &attachment.conditions, 1 << index);
                let sides = [&sizes.all, sizes.relations[index].as_ref()];
                sizes.factors[index] =
                    Matching::new(sides, &keys, &others, &sizes.all).factor(attachment.kind);
                if !keys.is_empty() {
                    sizes.note_keyed(attachment.needs | 1 << index);
                }
            }
        }
        sizes
    }

    fn add_edges(&mut self, graph: &Graph) {
        let mut shared: BTreeMap<Set, Vec<(usize, usize, KeyPair)>> = BTreeMap::new();
        for class in &graph.classes {
            let mut parts: Vec<_> = class.iter().collect();
            parts.sort_by_key(|member| member.relation);
            parts.dedup_by_key(|member| member.relation);
            let values: Vec<_> = parts
                .iter()
                .map(|member| self.all.value(&member.value))
                .collect();
            for other in 0..parts.len() {
                for one in 0..other {
                    let pair = KeyPair::new([values[one].clone(), values[other].clone()]);
                    let keys = shared.entry(1 << parts[one].relation | 1 << parts[other].relation);
                    keys.or_default().push((
                        self.class_parts + one,
                        self.class_parts + other,
                        pair,
                    ));
                }
            }
            self.class_parts += parts.len();
        }
        for (ends, keys) in shared {
            self.note_keyed(ends);
            self.edges.push(Edge {
                ends,
                correction: composite_correction(
                    &keys.iter().map(|key| &key.2).collect::<Vec<_>>(),
                ),
                keys: keys
                    .into_iter()
                    .map(|(one, other, pair)| (one, other, pair.selectivity))
                    .collect(),
            });
        }
        // Of equalities that imply each other, those with the fewest values stand for the rest.
        self.edges.sort_by(|one, other| {
            (other.keys.len().cmp(&one.keys.len())).then(other.keys[0].2.total_cmp(&one.keys[0].2))
        });
    }

    fn add_conditions(&mut self, graph: &Graph) {
        let mut by_reads: BTreeMap<Set, Vec<Expr>> = BTreeMap::new();
        for condition in &graph.conditions {
            by_reads
                .entry(condition.reads)
                .or_default()
                .push(condition.expr.clone());
        }
        for (reads, conditions) in by_reads {
            let last = 1 << reads.ilog2();
            let (keys, others) = self.keys(graph, &conditions, last);
            if !keys.is_empty() {
                self.note_keyed(reads);
            }
            let by_keys = keys.iter().map(|key| key.selectivity).product::<f64>()
                * composite_correction(&keys.iter().collect::<Vec<_>>());
            let by_others: f64 = others
                .iter()
                .map(|other| across(other, &self.all))
                .product();
            self.conditions.push((reads, by_keys * by_others));
        }
    }

    /// The equalities between a value of `right` and one of other relations, and the rest.
    fn keys(&self, graph: &Graph, conditions: &[Expr], right: Set) -> (Vec<KeyPair>, Vec<Expr>) {
        let (mut keys, mut others) = (Vec::new(), Vec::new());
        for condition in conditions {
            let key = Equality::of(condition).and_then(|Equality { mut sides, .. }| {
                sides.sort_by_key(|side| graph.reads(side) == right);
                let [one, other] = sides.each_ref().map(|side| graph.reads(side));
                (one != 0 && one & right == 0 && other == right).then_some(sides)
            });
            match key {
                Some(sides) => keys.push(KeyPair::new(sides.map(|side| self.all.value(&side)))),
                None => others.push(condition.clone()),
            }
        }
        (keys, others)
    }

    fn note_keyed(&mut self, relations: Set) {
        members(relations).for_each(|relation| self.keyed[relation] |= relations);
    }

    /// Whether a join of the two can look its matches up.
    pub(super) fn have_key(&self, one: Set, other: Set) -> bool {
        members(one).any(|relation| self.keyed[relation] & other != 0)
    }

    pub(super) fn rows(&self, set: Set) -> f64 {
        if set.is_power_of_two() {
            return self.relations[set.trailing_zeros() as usize].rows;
        }
        // As a logarithm, since the product of many tables' sizes can overflow.
        let mut rows: f64 = members(set)
            .map(|relation| self.factors[relation].max(1e-9).ln())
            .sum();
        let mut leaders: Vec<usize> = (0..self.class_parts).collect();
        for edge in self.edges.iter().filter(|edge| edge.ends & !set == 0) {
            let mut all_count = true;
            for &(one, other, selectivity) in &edge.keys {
                let [one, other] = [one, other].map(|mut part| {
                    while leaders[part] != part {
                        part = leaders[part];
                    }
                    part
                });
                leaders[other] = one;
                all_count &= one != other;
                rows += if one != other { selectivity.ln() } else { 0.0 };
            }
            rows += if all_count && edge.keys.len() > 1 {
                edge.correction.ln()
            } else {
                0.0
            };
        }
        let conditions = self
            .conditions
            .iter()
            .filter(|(reads, _)| reads & !set == 0);
        rows += conditions
            .map(|(_, share)| share.max(1e-30).ln())
            .sum::<f64>();
        rows.exp().clamp(1.0, 1e30)
    }
}
