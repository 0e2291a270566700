//! Finds the blends that can stand in for a query's tables.

use std::sync::Arc;

use datafusion::common::ScalarValue;

use super::read::{BlendRead, Seed};
use crate::catalog::{Blend, Node, TableDefinition};
use crate::index::{Conditions, IndexPath};
use crate::session::Session;

/// A query that wants more groups is better planned as a whole.
const MOST_GROUPS: f64 = 1000.0;

/// One mention of a table in a query.
pub struct TableUse {
    pub table: Arc<TableDefinition>,
    /// What all its rows that matter meet.
    pub conditions: Conditions,
    /// All that the query reads.
    pub columns: Vec<usize>,
}

/// A use, and a column of its table.
pub(super) type Place = (usize, usize);

#[derive(Default)]
pub struct JoinGraph {
    pub uses: Vec<TableUse>,
    ties: Vec<(Place, Place)>,
}

impl JoinGraph {
    /// Says that a row matters only if its value at `to` equals the one at `from` of a row that matters.
    pub fn tie(&mut self, from: Place, to: Place) {
        self.ties.push((from, to));
    }

    /// All places that are tied to this one, directly or not.
    pub(super) fn tied_to(&self, from: Place) -> Vec<Place> {
        let (mut reached, mut next) = (vec![from], 0);
        while let Some(place) = reached.get(next).copied() {
            for (_, to) in self.ties.iter().filter(|(from, _)| *from == place) {
                if !reached.contains(to) {
                    reached.push(*to);
                }
            }
            next += 1;
        }
        reached.split_off(1)
    }

    /// No two serve the same use. The values of the parameters count only for estimates.
    pub fn reads(
        &self,
        blends: &[Arc<Blend>],
        session: &Session,
        parameters: &[ScalarValue],
    ) -> Vec<BlendRead> {
        let (mut reads, mut is_free) = (Vec::new(), vec![true; self.uses.len()]);
        loop {
            let mut best: Option<BlendRead> = None;
            for (first, blend) in (0..self.uses.len())
                .filter(|first| is_free[*first])
                .flat_map(|first| blends.iter().map(move |blend| (first, blend)))
            {
                let heads = blend
                    .nodes()
                    .iter()
                    .enumerate()
                    .filter(|(_, node)| node.parent.is_none() && self.fits(first, node));
                for (head, _) in heads {
                    let served = self.reach(blend, (first, head), &is_free);
                    let Some((seed, groups_expected)) =
                        self.seed(blend, (first, head), served.len() > 1, session, parameters)
                    else {
                        continue;
                    };
                    let wanted = blend.wanted(
                        served
                            .iter()
                            .map(|(table_use, node)| (*node, &self.uses[*table_use].columns[..])),
                    );
                    let read = BlendRead {
                        blend: blend.clone(),
                        seed,
                        served,
                        wanted,
                        groups_expected,
                    };
                    if best.as_ref().is_none_or(|best| read.merit() > best.merit()) {
                        best = Some(read);
                    }
                }
            }
            let Some(read) = best else {
                return reads;
            };
            read.uses().for_each(|table_use| is_free[table_use] = false);
            reads.push(read);
        }
    }

    fn fits(&self, table_use: usize, node: &Node) -> bool {
        let TableUse { table, columns, .. } = &self.uses[table_use];
        table.id() == node.table() && columns.iter().all(|column| node.copies(*column))
    }

    /// The uses whose rows that matter are all in the same groups as those of the first.
    fn reach(&self, blend: &Blend, first: (usize, usize), is_free: &[bool]) -> Vec<(usize, usize)> {
        let (mut served, mut next) = (vec![first], 0);
        while let Some((from, at)) = served.get(next).copied() {
            let known = &blend.nodes()[at];
            for (number, node) in blend.nodes().iter().enumerate() {
                let columns = match node.parent {
                    Some(parent) if parent == at => &node.parent_columns,
                    // Heads have the same join keys, and so have two that hang from the same columns.
                    parent
                        if parent == known.parent
                            && node.parent_columns == known.parent_columns =>
                    {
                        &known.columns
                    }
                    _ => continue,
                };
                for to in (0..self.uses.len()).filter(|to| is_free[*to] && self.fits(*to, node)) {
                    let is_tied = |(own, other): (&usize, &usize)| {
                        self.tied_to((from, *own)).contains(&(to, *other))
                    };
                    if served.iter().all(|(known, _)| *known != to)
                        && columns.iter().zip(&node.columns).all(is_tied)
                    {
                        served.push((to, number));
                    }
                }
            }
            next += 1;
        }
        served
    }

    /// With the number of groups to expect.
    fn seed(
        &self,
        blend: &Blend,
        (first, head): (usize, usize),
        is_join: bool,
        session: &Session,
        parameters: &[ScalarValue],
    ) -> Option<(Seed, f64)> {
        let (
            TableUse {
                table, conditions, ..
            },
            key,
        ) = (&self.uses[first], &blend.nodes()[head].columns);
        let mut paths = table
            .plain_indexes()
            .map(|index| IndexPath::new(index, conditions));
        if let Some(path) = IndexPath::listing(key, conditions) {
            let is_narrower = |other: IndexPath| other.is_narrower_than(key);
            let count = path.key_count() as f64;
            return (count <= MOST_GROUPS && (is_join || !paths.any(is_narrower)))
                .then_some((Seed::Keys(path), count));
        }
        let view = (is_join && !table.is_spread()).then(|| session.estimating_view(table))??;
        let estimates = paths
            .filter(IndexPath::is_bounded)
            .filter_map(|path| Some((path.estimate(&view, parameters).ok()?.0, path)));
        let (rows, path) = estimates
            .min_by(|one, other| one.0.total_cmp(&other.0))
            .filter(|(rows, _)| *rows <= MOST_GROUPS / 10.0)?;
        Some((
            Seed::Index {
                table: table.clone(),
                node: head,
                path,
            },
            rows,
        ))
    }
}

impl BlendRead {
    /// A root's own blend is where the statements around this one are likely to read too.
    fn merit(&self) -> (usize, f64, bool, bool) {
        (
            self.served.len(),
            -self.groups_expected.max(1.0),
            matches!(self.seed, Seed::Keys(_)),
            self.served[0].1 == 0,
        )
    }
}
