//! A stretch of joins as relations and the conditions among them.
//!
//! The optional side of a left, semi, anti or mark join is a relation that can only be joined
//! alone, by that join, to rows that have all that its conditions read. Any order that keeps to
//! this gives the same rows. Columns are numbered across all relations.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::Set;
use crate::exprs::{Expr, Plan, as_column, columns_read, inline, reads_subquery};
use crate::join::{Equality, JoinParts};
use crate::scan::table_scan;

/// A larger expression between two joins is not copied to where it is used.
const MOST_INLINED_NODES: usize = 8;

pub(super) struct Relation {
    pub(super) plan: Plan,
    pub(super) columns: std::ops::Range<usize>,
    pub(super) attachment: Option<Attachment>,
}

pub(super) struct Attachment {
    /// With this relation on the right.
    pub(super) kind: JoinType,
    pub(super) conditions: Vec<Expr>,
    pub(super) needs: Set,
}

pub(super) struct Condition {
    pub(super) expr: Expr,
    pub(super) reads: Set,
}

/// A value of one relation that equals the others of its class.
pub(super) struct Member {
    pub(super) relation: usize,
    pub(super) value: Expr,
}

#[derive(Default)]
pub(super) struct Graph {
    pub(super) relations: Vec<Relation>,
    /// Each relation's columns are followed by one for its mark.
    fields: Vec<FieldRef>,
    pub(super) classes: Vec<Vec<Member>>,
    pub(super) conditions: Vec<Condition>,
    /// Relations that joins above have yet to add.
    promised: usize,
}

impl Graph {
    /// The graph of the joins that end in `plan`, and its columns. `None` if none do.
    pub(super) fn of(plan: &Plan) -> Result<Option<(Self, Vec<Expr>)>> {
        if plan.is::<ProjectionExec>() || !ends_in_join(plan)? {
            return Ok(None);
        }
        let mut graph = Self::default();
        let output = graph.add(plan)?;
        graph.tighten_outer_joins();
        graph.form_classes();
        Ok(Some((graph, output)))
    }

    pub(super) fn reads(&self, expr: &Expr) -> Set {
        let owner = |column| {
            self.relations
                .partition_point(|relation| relation.columns.end < column)
        };
        columns_read([expr])
            .into_iter()
            .fold(0, |set, column| set | 1 << owner(column))
    }

    pub(super) fn schema(&self) -> Schema {
        Schema::new(self.fields.clone())
    }

    fn add(&mut self, plan: &Plan) -> Result<Vec<Expr>> {
        let has_room = self.relations.len() + self.promised + 2 <= Set::BITS as usize;
        if !has_room || !ends_in_join(plan)? {
            return Ok(self.add_relation(plan));
        }
        if let Some(parts) = JoinParts::of(plan)? {
            return self.add_join(parts);
        }
        let input = self.add(plan.children()[0])?;
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            return projection
                .expr()
                .iter()
                .map(|item| inline(&item.expr, &input))
                .collect();
        }
        let Some(filter) = plan.downcast_ref::<FilterExec>() else {
            return Ok(input);
        };
        for condition in split_conjunction(filter.predicate()) {
            self.add_condition(inline(condition, &input)?);
        }
        Ok(match filter.projection() {
            Some(kept) => kept.iter().map(|index| input[*index].clone()).collect(),
            None => input,
        })
    }

    fn add_relation(&mut self, plan: &Plan) -> Vec<Expr> {
        let start = self.fields.len();
        self.fields.extend(plan.schema().fields().iter().cloned());
        let columns = start..self.fields.len();
        self.fields
            .push(Arc::new(Field::new("mark", DataType::Boolean, false)));
        self.relations.push(Relation {
            plan: plan.clone(),
            columns: columns.clone(),
            attachment: None,
        });
        columns.map(|number| self.column(number)).collect()
    }

    fn column(&self, number: usize) -> Expr {
        Arc::new(Column::new(self.fields[number].name(), number))
    }

    fn add_join(&mut self, parts: JoinParts) -> Result<Vec<Expr>> {
        use JoinType::*;
        let mut parts = match parts.kind {
            Right | RightSemi | RightAnti | RightMark => parts.swapped()?,
            _ => parts,
        };
        // DataFusion makes a semi join of one whose right side is only a filter. As an inner join it
        // can move to any relation with the same key.
        if parts.kind == LeftSemi {
            let keys = parts.keys()?.0.into_iter().filter(|key| !key.nulls_match);
            let keys: Vec<_> = keys.filter_map(|key| as_column(&key.sides[1])).collect();
            parts.kind = if is_unique(&parts.sides[1], &keys)? {
                Inner
            } else {
                LeftSemi
            };
        }
        let first = self.relations.len();
        self.promised += 1;
        let mut values = self.add(&parts.sides[0])?;
        self.promised -= 1;
        values.extend(match parts.kind {
            Inner => self.add(&parts.sides[1])?,
            _ => self.add_relation(&parts.sides[1]),
        });
        values.push(self.column(self.fields.len() - 1));
        let conditions = parts
            .conditions
            .iter()
            .map(|condition| inline(condition, &values));
        let conditions = conditions.collect::<Result<Vec<_>>>()?;
        if parts.kind == Inner {
            conditions
                .into_iter()
                .for_each(|condition| self.add_condition(condition));
        } else {
            let own = self.relations.len() - 1;
            let read = conditions
                .iter()
                .fold(0, |set, condition| set | self.reads(condition));
            self.relations[own].attachment = Some(Attachment {
                kind: parts.kind,
                conditions,
                needs: Some(read & !(1 << own))
                    .filter(|needs| *needs != 0)
                    .unwrap_or(1 << first),
            });
        }
        Ok(parts
            .output
            .iter()
            .map(|number| values[*number].clone())
            .collect())
    }

    fn add_condition(&mut self, expr: Expr) {
        let reads = self.reads(&expr).max(1);
        self.conditions.push(Condition { expr, reads });
    }

    /// An outer join is an inner one if an equality above it drops the rows that it pads with NULL.
    fn tighten_outer_joins(&mut self) {
        let mut next = 0;
        while let Some(condition) = self.conditions.get(next) {
            next += 1;
            let equality = Equality::of(&condition.expr).filter(|equality| !equality.nulls_match);
            for value in equality.into_iter().flat_map(|equality| equality.sides) {
                let relation =
                    as_column(&value).map(|_| self.reads(&value).trailing_zeros() as usize);
                let outer = relation.and_then(|relation| {
                    self.relations[relation]
                        .attachment
                        .take_if(|attachment| attachment.kind == JoinType::Left)
                });
                outer
                    .into_iter()
                    .flat_map(|outer| outer.conditions)
                    .for_each(|own| self.add_condition(own));
            }
        }
    }

    /// Equalities imply others, which open more orders.
    fn form_classes(&mut self) {
        let schema = self.schema();
        for condition in std::mem::take(&mut self.conditions) {
            let member = |value: Expr| {
                let reads = Some(self.reads(&value)).filter(|reads| reads.is_power_of_two())?;
                let relation = reads.trailing_zeros() as usize;
                let is_plain =
                    self.relations[relation].attachment.is_none() && !reads_subquery(&value);
                is_plain.then_some(Member { relation, value })
            };
            let members = Equality::of(&condition.expr).filter(|equality| !equality.nulls_match);
            let members = members.and_then(
                |Equality {
                     sides: [one, other],
                     ..
                 }| {
                    let is_comparable =
                        one.data_type(&schema).ok()? == other.data_type(&schema).ok()?;
                    let (one, other) = (member(one)?, member(other)?);
                    (is_comparable && one.relation != other.relation).then_some([one, other])
                },
            );
            match members {
                Some(members) => self.unite(members),
                None => self.conditions.push(condition),
            }
        }
    }

    fn unite(&mut self, members: [Member; 2]) {
        let mut united: Vec<Member> = Vec::new();
        for member in members {
            let holds =
                |class: &Vec<Member>| class.iter().any(|known| known.value.eq(&member.value));
            match self.classes.iter().position(holds) {
                Some(class) => united.extend(self.classes.remove(class)),
                None if holds(&united) => {}
                None => united.push(member),
            }
        }
        self.classes.push(united);
    }
}

/// Whether no two rows agree in `columns`, by the keys of a table.
fn is_unique(plan: &Plan, columns: &[usize]) -> Result<bool> {
    let below = |source: &dyn Fn(usize) -> Option<usize>| {
        columns
            .iter()
            .filter_map(|column| source(*column))
            .collect::<Vec<_>>()
    };
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        return is_unique(
            projection.input(),
            &below(&|column| as_column(&projection.expr()[column].expr)),
        );
    }
    if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        let kept = filter.projection().as_ref();
        return is_unique(
            filter.input(),
            &below(&|column| Some(kept.map_or(column, |kept| kept[column]))),
        );
    }
    if let Some(parts) = JoinParts::of(plan)? {
        let (side, first) = match parts.kind {
            JoinType::LeftSemi | JoinType::LeftAnti => (0, 0),
            JoinType::RightSemi | JoinType::RightAnti => (1, parts.left_width()),
            _ => return Ok(false),
        };
        return is_unique(
            &parts.sides[side],
            &below(&|column| parts.output[column].checked_sub(first)),
        );
    }
    Ok(table_scan(plan).is_some_and(|scan| {
        let columns = below(&|column| scan.projection().get(column).copied());
        scan.keys()
            .iter()
            .any(|key| key.iter().all(|column| columns.contains(column)))
    }))
}

/// Whether there is a join that can be reordered, beneath nothing but what can be moved.
fn ends_in_join(plan: &Plan) -> Result<bool> {
    let is_small = |expr: &Expr| {
        let mut nodes = 0;
        let counted = expr.apply(|_| {
            nodes += 1;
            Ok(TreeNodeRecursion::Continue)
        });
        counted.is_ok() && nodes <= MOST_INLINED_NODES && !is_volatile(expr)
    };
    let can_move = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        projection.expr().iter().all(|item| is_small(&item.expr))
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        plan.fetch().is_none() && !is_volatile(filter.predicate())
    } else {
        let is_free = |parts: JoinParts| {
            parts.kind != JoinType::Full && !parts.conditions.iter().any(is_volatile)
        };
        return Ok(JoinParts::of(plan)?.is_some_and(is_free));
    };
    Ok(can_move && ends_in_join(plan.children()[0])?)
}
