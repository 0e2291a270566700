//! Plans a tree of joins, each carrying only the columns that are needed above it.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::filter::FilterExecBuilder;

use super::graph::{Attachment, Graph, Member};
use super::search::Tree;
use super::sizes::Sizes;
use super::{Set, mode_for};
use crate::exprs::{Expr, Plan, columns_read, position, project_as, reads_subquery, relocate};
use crate::join::{Equality, JoinParts};

/// What a row costs to build beyond its values, in bytes.
const ROW_OVERHEAD: f64 = 48.0;

type Columns = BTreeSet<usize>;

/// A plan, and the graph's number for each of its columns.
struct Planned {
    plan: Plan,
    layout: Vec<usize>,
}

struct Assembler<'a> {
    graph: &'a Graph,
    sizes: &'a Sizes,
    config: &'a ConfigOptions,
}

pub(super) fn plan(
    graph: &Graph,
    sizes: &Sizes,
    tree: &Tree,
    output: &[Expr],
    schema: &Schema,
    config: &ConfigOptions,
) -> Result<Plan> {
    let assembler = Assembler {
        graph,
        sizes,
        config,
    };
    let Planned { plan, layout } =
        assembler.assemble(tree, &columns_read(output).into_iter().collect())?;
    let output = output
        .iter()
        .map(|value| relocate(value, &layout, &plan.schema()));
    project_as(plan.clone(), output.collect::<Result<_>>()?, schema)
}

impl Assembler<'_> {
    fn attachment(&self, set: Set) -> Option<&Attachment> {
        let relation = &self.graph.relations[set.trailing_zeros() as usize];
        relation
            .attachment
            .as_ref()
            .filter(|_| set.is_power_of_two())
    }

    /// Whether the rows of `set` have passed the conditions that read only it.
    fn covers(&self, set: Set, reads: Set) -> bool {
        reads & !set == 0 && self.attachment(set).is_none()
    }

    fn assemble(&self, tree: &Tree, wanted: &Columns) -> Result<Planned> {
        let is_done_below = |reads| {
            tree.sides
                .iter()
                .flat_map(|sides| sides.iter())
                .any(|side| self.covers(side.set, reads))
        };
        let due = self
            .graph
            .conditions
            .iter()
            .filter(|due| self.covers(tree.set, due.reads) && !is_done_below(due.reads));
        let due: Vec<Expr> = due.map(|condition| condition.expr.clone()).collect();
        let Some([one, other]) = tree.sides.as_deref() else {
            let relation = &self.graph.relations[tree.set.trailing_zeros() as usize];
            let leaf = Planned {
                plan: relation.plan.clone(),
                layout: relation.columns.clone().collect(),
            };
            return filtered(leaf, due, wanted);
        };
        let (left, right) = if self.attachment(one.set).is_some() {
            (other, one)
        } else {
            (one, other)
        };
        let (kind, conditions, after) = match self.attachment(right.set) {
            Some(attachment) => (attachment.kind, attachment.conditions.clone(), due),
            None => {
                let (after, due): (Vec<_>, Vec<_>) = due.into_iter().partition(reads_subquery);
                (
                    JoinType::Inner,
                    [self.keys(left.set, right.set, wanted), due].concat(),
                    after,
                )
            }
        };
        let mut given = wanted.clone();
        given.extend(columns_read(&after));
        let mut read = given.clone();
        read.extend(columns_read(&conditions));
        let sides = [self.assemble(left, &read)?, self.assemble(right, &read)?];

        let bytes = [(left, &sides[0]), (right, &sides[1])].map(|(tree, side)| {
            let kept = side
                .layout
                .iter()
                .map(|column| self.sizes.all.columns[*column].bytes);
            tree.rows * (ROW_OVERHEAD + kept.sum::<f64>())
        });
        let mark = self.graph.relations[right.set.trailing_zeros() as usize]
            .columns
            .end;
        let mut layout = [&sides[0].layout[..], &sides[1].layout].concat();
        layout.extend(matches!(kind, JoinType::LeftMark).then_some(mark));
        let mut parts = JoinParts {
            sides: sides.map(|side| side.plan),
            kind,
            conditions: Vec::new(),
            output: (0..layout.len())
                .filter(|index| given.contains(&layout[*index]))
                .collect(),
        };
        let schema = parts.schema();
        for condition in &conditions {
            parts
                .conditions
                .push(relocate(condition, &layout, &schema)?);
        }
        let layout = parts.output.iter().map(|index| layout[*index]).collect();
        let parts = if bytes[1] < bytes[0] {
            parts.swapped()?
        } else {
            parts
        };
        let plan = parts.into_datafusion_join(mode_for(bytes[0].min(bytes[1]), self.config))?;
        filtered(Planned { plan, layout }, after, wanted)
    }

    /// The equalities that make each class's values agree across the two sets.
    fn keys(&self, left: Set, right: Set, wanted: &Columns) -> Vec<Expr> {
        let mut keys = Vec::new();
        for class in &self.graph.classes {
            let [on_left, on_right] = [left, right].map(|set| unequated(class, set, wanted));
            let (Some(first_left), Some(first_right)) = (on_left.first(), on_right.first()) else {
                continue;
            };
            let pairs = on_left.iter().map(|left| [left, first_right]);
            for pair in pairs.chain(on_right[1..].iter().map(|right| [first_left, right])) {
                let sides = pair.map(|member| member.value.clone());
                keys.push(
                    Equality {
                        sides,
                        nulls_match: false,
                    }
                    .into_expr(),
                );
            }
        }
        keys
    }
}

/// The members in `set` that must each be compared. If they span relations, an earlier join has
/// made them equal, and one that is carried anyway stands for all.
fn unequated<'a>(class: &'a [Member], set: Set, wanted: &Columns) -> Vec<&'a Member> {
    let mut within: Vec<_> = class
        .iter()
        .filter(|member| set >> member.relation & 1 == 1)
        .collect();
    if within
        .iter()
        .any(|member| member.relation != within[0].relation)
    {
        within.sort_by_key(|member| {
            !columns_read([&member.value])
                .iter()
                .all(|column| wanted.contains(column))
        });
        within.truncate(1);
    }
    within
}

fn filtered(rows: Planned, conditions: Vec<Expr>, wanted: &Columns) -> Result<Planned> {
    let Some(all) = conjunction_opt(conditions) else {
        return Ok(rows);
    };
    let layout: Vec<_> = rows
        .layout
        .iter()
        .copied()
        .filter(|column| wanted.contains(column))
        .collect();
    let kept = layout
        .iter()
        .filter_map(|column| position(&rows.layout, *column))
        .collect();
    let predicate = relocate(&all, &rows.layout, &rows.plan.schema())?;
    let filter = FilterExecBuilder::new(predicate, rows.plan).apply_projection(Some(kept))?;
    Ok(Planned {
        plan: Arc::new(filter.build()?),
        layout,
    })
}
