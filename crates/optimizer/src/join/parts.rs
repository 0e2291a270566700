//! Any of the joins that a plan can hold, taken apart and put together again.
//!
//! Expressions here read the left side's columns, then the right side's, and then the mark.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::utils::can_hash;
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::physical_expr::{conjunction_opt, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode,
};

use super::{JoinExec, JoinKey, JoinSpec};
use crate::exprs::{
    Expr, Plan, as_column, column, columns, columns_read, place, position, project, relocate,
    substitute,
};

/// A condition that two values are equal.
pub struct Equality {
    pub sides: [Expr; 2],
    pub nulls_match: bool,
}

impl Equality {
    pub fn of(condition: &Expr) -> Option<Self> {
        let binary = condition.downcast_ref::<BinaryExpr>()?;
        let nulls_match = *binary.op() == Operator::IsNotDistinctFrom;
        (nulls_match || *binary.op() == Operator::Eq).then(|| Self {
            sides: [binary.left().clone(), binary.right().clone()],
            nulls_match,
        })
    }

    pub(crate) fn into_expr(self) -> Expr {
        let [left, right] = self.sides;
        let operator = if self.nulls_match {
            Operator::IsNotDistinctFrom
        } else {
            Operator::Eq
        };
        Arc::new(BinaryExpr::new(left, operator, right))
    }
}

#[derive(Clone)]
pub struct JoinParts {
    pub sides: [Plan; 2],
    pub kind: JoinType,
    pub conditions: Vec<Expr>,
    pub output: Vec<usize>,
}

impl JoinParts {
    /// `None` for a join with rules of its own: a null-aware one, or one on unending input.
    pub fn of(plan: &Plan) -> Result<Option<Self>> {
        let [left, right] = plan.children()[..] else {
            return Ok(None);
        };
        if plan.boundedness().is_unbounded() || plan.fetch().is_some() {
            return Ok(None);
        }
        let mut parts = Self {
            sides: [left.clone(), right.clone()],
            kind: JoinType::Inner,
            conditions: Vec::new(),
            output: Vec::new(),
        };
        let mut keys = Vec::new();
        let (filter, projection) = if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
            if join.null_aware {
                return Ok(None);
            }
            let nulls_match = join.null_equality() == NullEquality::NullEqualsNull;
            keys.extend(join.on().iter().map(|sides| (sides.clone(), nulls_match)));
            parts.kind = *join.join_type();
            (join.filter(), join.projection.as_deref())
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
            parts.kind = *join.join_type();
            (join.filter(), join.projection().as_deref())
        } else if let Some(join) = plan.downcast_ref::<JoinExec>() {
            keys.extend(join.spec.keys.iter().map(|key| {
                let sides = (
                    column(&left.schema(), key.build),
                    column(&right.schema(), key.probe),
                );
                (sides, key.nulls_match)
            }));
            parts.kind = join.spec.kind;
            (join.spec.filter.as_ref(), None)
        } else if plan.is::<CrossJoinExec>() {
            (None, None)
        } else {
            return Ok(None);
        };

        let (schema, width) = (parts.schema(), parts.left_width());
        for ((left, right), nulls_match) in keys {
            let sides = [
                left,
                substitute(&right, |index| Some(column(&schema, width + index)))?,
            ];
            parts
                .conditions
                .push(Equality { sides, nulls_match }.into_expr());
        }
        if let Some(filter) = filter {
            let read = |index: usize| {
                Some(column(
                    &schema,
                    parts.number(filter.column_indices().get(index)?),
                ))
            };
            let all = substitute(filter.expression(), read)?;
            parts
                .conditions
                .extend(split_conjunction(&all).into_iter().cloned());
        }
        let whole = parts.whole_output();
        parts.output = match (plan.downcast_ref::<JoinExec>(), projection) {
            (Some(join), _) => join
                .spec
                .columns
                .iter()
                .map(|source| parts.number(source))
                .collect(),
            (None, Some(kept)) => kept.iter().map(|index| whole[*index]).collect(),
            (None, None) => whole,
        };
        Ok(Some(parts))
    }

    pub fn left_width(&self) -> usize {
        self.sides[0].schema().fields().len()
    }

    pub(crate) fn width(&self) -> usize {
        self.left_width() + self.sides[1].schema().fields().len()
    }

    /// What the conditions read.
    pub fn schema(&self) -> Schema {
        let mut fields = self.sides[0].schema().fields().to_vec();
        fields.extend(self.sides[1].schema().fields().iter().cloned());
        fields.push(Arc::new(Field::new("mark", DataType::Boolean, false)));
        Schema::new(fields)
    }

    fn number(&self, source: &ColumnIndex) -> usize {
        match source.side {
            JoinSide::Left => source.index,
            JoinSide::Right => self.left_width() + source.index,
            JoinSide::None => self.width(),
        }
    }

    pub(crate) fn source(&self, number: usize) -> ColumnIndex {
        let (side, index) = match number.checked_sub(self.left_width()) {
            None => (JoinSide::Left, number),
            Some(_) if number == self.width() => (JoinSide::None, 0),
            Some(index) => (JoinSide::Right, index),
        };
        ColumnIndex { index, side }
    }

    fn whole_output(&self) -> Vec<usize> {
        let [left, right] = self.sides.each_ref().map(|side| side.schema());
        let (_, all) = build_join_schema(&left, &right, &self.kind);
        all.iter().map(|source| self.number(source)).collect()
    }

    /// The same rows and columns, with the sides changed over.
    pub(crate) fn swapped(self) -> Result<Self> {
        let (left_width, width) = (self.left_width(), self.width());
        let moved = |old: usize| {
            if old == width {
                old
            } else {
                (old + width - left_width) % width
            }
        };
        let [left, right] = self.sides;
        let mut swapped = Self {
            sides: [right, left],
            kind: self.kind.swap(),
            conditions: Vec::new(),
            output: self.output.into_iter().map(moved).collect(),
        };
        let schema = swapped.schema();
        for condition in &self.conditions {
            swapped.conditions.push(substitute(condition, |old| {
                Some(column(&schema, moved(old)))
            })?);
        }
        Ok(swapped)
    }

    /// The conditions that can be keys, each side over its own input's columns, and the others.
    pub(crate) fn keys(&self) -> Result<(Vec<Equality>, Vec<Expr>)> {
        let (schema, width, right) = (self.schema(), self.left_width(), self.sides[1].schema());
        let side_of = |value: &Expr| {
            let read = columns_read([value]);
            let (first, last) = (*read.first()? >= width, *read.last()? >= width);
            (first == last && !is_volatile(value)).then_some(first)
        };
        let (mut keys, mut others) = (Vec::new(), Vec::new());
        for condition in &self.conditions {
            let key = Equality::of(condition).and_then(|mut key| {
                let [one, other] = &key.sides;
                let (is_right, data_type) = (side_of(one)?, one.data_type(&schema).ok()?);
                let is_key = is_right != side_of(other)?
                    && data_type == other.data_type(&schema).ok()?
                    && can_hash(&data_type);
                if is_right {
                    key.sides.reverse();
                }
                is_key.then_some(key)
            });
            match key {
                Some(mut key) => {
                    key.sides[1] =
                        substitute(&key.sides[1], |old| Some(column(&right, old - width)))?;
                    keys.push(key);
                }
                None => others.push(condition.clone()),
            }
        }
        Ok((keys, others))
    }

    fn filter(&self, conditions: Vec<Expr>) -> Result<Option<JoinFilter>> {
        let Some(all) = conjunction_opt(conditions) else {
            return Ok(None);
        };
        let read = columns_read([&all]);
        let schema = self.schema().project(&read)?;
        let sources = read.iter().map(|number| self.source(*number)).collect();
        Ok(Some(JoinFilter::new(
            relocate(&all, &read, &schema)?,
            sources,
            Arc::new(schema),
        )))
    }

    /// As one of DataFusion's joins.
    pub(crate) fn into_datafusion_join(self, mode: PartitionMode) -> Result<Plan> {
        let (keys, mut others) = self.keys()?;
        let nulls_match = keys.iter().all(|key| key.nulls_match);
        let (schema, width, mut on) = (self.schema(), self.left_width(), Vec::new());
        for mut key in keys {
            if key.nulls_match == nulls_match {
                on.push(key.sides.into());
            } else {
                key.sides[1] = substitute(&key.sides[1], |old| Some(column(&schema, width + old)))?;
                others.push(key.into_expr());
            }
        }
        let (filter, whole) = (self.filter(others)?, self.whole_output());
        let projection: Vec<_> = self
            .output
            .iter()
            .filter_map(|number| position(&whole, *number))
            .collect();
        let [left, right] = self.sides;
        if !on.is_empty() {
            let nulls = if nulls_match {
                NullEquality::NullEqualsNull
            } else {
                NullEquality::NullEqualsNothing
            };
            return HashJoinExecBuilder::new(left, right, on, self.kind)
                .with_filter(filter)
                .with_projection(Some(projection))
                .with_partition_mode(mode)
                .with_null_equality(nulls)
                .build_exec();
        }
        let join: Plan = match (filter, self.kind) {
            (None, JoinType::Inner) => Arc::new(CrossJoinExec::new(left, right)),
            (filter, kind) => Arc::new(NestedLoopJoinExec::try_new(
                left, right, filter, &kind, None,
            )?),
        };
        let kept = projection
            .into_iter()
            .map(|index| column(&join.schema(), index))
            .collect();
        project(join, kept)
    }

    /// As Plait's join, with the keys computed beneath it.
    pub(crate) fn into_join(self, estimated_rows: f64) -> Result<Plan> {
        let (keys, others) = self.keys()?;
        let mut inputs = self.sides.each_ref().map(|side| columns(&side.schema()));
        let keys = keys.into_iter().map(|key| {
            let [build, probe] = [0, 1].map(|side| {
                let value = &key.sides[side];
                as_column(value).unwrap_or_else(|| place(&mut inputs[side], value.clone()))
            });
            JoinKey {
                build,
                probe,
                nulls_match: key.nulls_match,
                filter: None,
            }
        });
        let (keys, filter) = (keys.collect(), self.filter(others)?);
        let output = self
            .output
            .iter()
            .map(|number| self.source(*number))
            .collect();
        let ([build, probe], [on_build, on_probe]) = (self.sides, inputs);
        let (build, probe) = (project(build, on_build)?, project(probe, on_probe)?);
        let spec = JoinSpec::new(
            self.kind,
            [&build.schema(), &probe.schema()],
            output,
            estimated_rows,
        )?;
        Ok(JoinExec::plan(
            build,
            probe,
            JoinSpec {
                keys,
                filter,
                ..spec
            },
        ))
    }
}
