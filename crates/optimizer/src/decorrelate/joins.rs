//! Lifts outer references out of joins.

use datafusion::common::{JoinType, Result};
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, Join};

use super::domain::Domain;
use super::lift::{Lifted, Link};
use super::plans::{columns_of, conditions_of, join, project, same};

impl Domain<'_> {
    pub(super) fn join(&self, node: &Join) -> Result<Lifted> {
        use JoinType::*;
        let (left, right) = (self.lift(&node.left)?, self.lift(&node.right)?);
        let conditions = conditions_of(node);
        match node.join_type {
            Inner => self.filter(self.product(left, right)?, conditions),
            Left | LeftSemi | LeftAnti | LeftMark => {
                self.one_sided(left, right, node.join_type, conditions)
            }
            Right | RightSemi | RightAnti | RightMark => {
                self.one_sided(right, left, node.join_type.swap(), conditions)
            }
            Full => self.full(left, right, conditions),
        }
    }

    fn product(&self, left: Lifted, right: Lifted) -> Result<Lifted> {
        let (link, conditions) = match (left.link, right.link) {
            (Link::Conditions(left), Link::Conditions(right)) => {
                (Link::Conditions([left, right].concat()), Vec::new())
            }
            (Link::Parameters(columns), other) | (other, Link::Parameters(columns)) => {
                let conditions = self.substitute_all(self.conditions(other)?, &columns)?;
                (Link::Parameters(columns), conditions)
            }
        };
        let plan = join(left.plan, right.plan, JoinType::Inner, conditions)?;
        Ok(Lifted { plan, link })
    }

    /// A join that decides for each row of `kept` by its matches in `other`.
    fn one_sided(
        &self,
        kept: Lifted,
        other: Lifted,
        kind: JoinType,
        mut conditions: Vec<Expr>,
    ) -> Result<Lifted> {
        conditions.extend(self.conditions(other.link)?);
        let (kept, conditions) = self.evaluate(kept, conditions)?;
        let plan = join(kept.plan, other.plan, kind, conditions)?;
        Ok(Lifted { plan, ..kept })
    }

    fn full(&self, left: Lifted, right: Lifted, conditions: Vec<Expr>) -> Result<Lifted> {
        let ((left, on_left), (right, on_right)) = (self.bind(left)?, self.bind(right)?);
        let mut conditions = self.substitute_all(conditions, &on_left)?;
        let pairs = (on_left.into_iter().zip(on_right))
            .map(|(left, right)| (Expr::Column(left), Expr::Column(right)));
        conditions.extend(pairs.clone().map(|(left, right)| same(left, right)));
        let joined = join(left, right, JoinType::Full, conditions)?;
        let mut exprs = columns_of(joined.schema());
        let either = pairs.map(|(left, right)| self.name(coalesce(vec![left, right]), &mut exprs));
        let link = Link::Parameters(either.collect());
        let plan = project(joined, exprs)?;
        Ok(Lifted { plan, link })
    }
}
