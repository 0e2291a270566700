//! Joins subqueries to the rows that they are evaluated for.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, Result, ScalarValue, plan_err};
use datafusion::functions_aggregate::expr_fn::{array_agg, count, first_value, max, min};
use datafusion::logical_expr::expr::{Case, SetQuantifier};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, FetchType, LogicalPlan, LogicalPlanBuilder, Operator, SkipType,
    Subquery, binary_expr, lit, when,
};

use super::domain::Domain;
use super::lift::Lifted;
use super::plans::{
    column, columns_of, filter, inline, join, map_first_input, numbered, outer_references, project,
};
use super::repeatable::computed_once;
use super::{Names, becomes_join, is_plain_scalar, only_value};

/// Rows that subqueries are joined to, one after another.
pub(super) struct Outer<'a> {
    pub(super) plan: LogicalPlan,
    /// The rows before any was joined.
    base: LogicalPlan,
    /// What holds wherever the expression at hand is evaluated, inside the branches of a CASE.
    guard: Option<Expr>,
    names: &'a Names,
}

/// `value operator ANY (rows)`, or its negation.
struct AnyTest {
    value: Expr,
    operator: Operator,
    rows: Arc<LogicalPlan>,
    negated: bool,
}

enum Test {
    Exists(Arc<LogicalPlan>, bool),
    Any(AnyTest),
}

impl Test {
    fn of(expr: &Expr) -> Result<Option<Self>> {
        let any = |value: &Expr, operator, rows: &Subquery, negated| {
            Ok(Some(Self::Any(AnyTest {
                value: value.clone(),
                operator,
                rows: single_column(rows)?,
                negated,
            })))
        };
        match expr {
            Expr::Exists(test) => Ok(Some(Self::Exists(
                without_needless_work(&test.subquery.subquery).clone(),
                test.negated,
            ))),
            Expr::InSubquery(test) => any(&test.expr, Operator::Eq, &test.subquery, test.negated),
            Expr::SetComparison(test) => match (test.quantifier, test.op.negate()) {
                (SetQuantifier::Any, _) => any(&test.expr, test.op, &test.subquery, false),
                (SetQuantifier::All, Some(fails)) => any(&test.expr, fails, &test.subquery, true),
                (SetQuantifier::All, None) => plan_err!("{} cannot be used with ALL", test.op),
            },
            Expr::Not(inner) => Ok(Self::of(inner)?.map(|test| match test {
                Self::Exists(rows, negated) => Self::Exists(rows, !negated),
                Self::Any(test) => Self::Any(AnyTest {
                    negated: !test.negated,
                    ..test
                }),
            })),
            _ => Ok(None),
        }
    }
}

impl<'a> Outer<'a> {
    pub(super) fn new(plan: LogicalPlan, names: &'a Names) -> Self {
        let base = plan.clone();
        Self {
            plan,
            base,
            guard: None,
            names,
        }
    }

    /// Keeps the rows where `condition` is true.
    pub(super) fn keep_where(&mut self, condition: Expr) -> Result<()> {
        let kind = |negated| match negated {
            true => JoinType::LeftAnti,
            false => JoinType::LeftSemi,
        };
        let condition = without_unknown(condition);
        let rest = match Test::of(&condition)? {
            Some(Test::Exists(rows, negated)) => {
                return self.search(&rows, None, kind(negated)).map(drop);
            }
            Some(Test::Any(mut test)) if test.operator == Operator::Eq => {
                test.value = self.value_of(test.value)?;
                test.value = self.once(test.value)?;
                self.search(&test.rows, Some(&test.value), kind(test.negated))?;
                if !test.negated || !self.has_nulls(&test)? {
                    return Ok(());
                }
                let totals = self.totals(&test.rows, counts)?;
                !is_unknown(&test.value, &totals)
            }
            _ => self.value_of(condition)?,
        };
        self.plan = filter(self.plan.clone(), vec![rest])?;
        Ok(())
    }

    /// `expr`, with each subquery replaced by columns that are added to the rows.
    pub(super) fn value_of(&mut self, expr: Expr) -> Result<Expr> {
        if !expr.exists(becomes_join)? {
            return Ok(expr);
        }
        if let Expr::Case(case @ Case { expr: None, .. }) = expr {
            let outside = self.guard.clone();
            let case = self.value_of_case(case);
            self.guard = outside;
            return case;
        }
        let expr = expr
            .map_children(|child| self.value_of(child).map(Transformed::yes))?
            .data;
        let (value, negated) = match (Test::of(&expr)?, &expr) {
            (Some(Test::Exists(rows, negated)), _) => {
                (self.search(&rows, None, JoinType::LeftMark)?, negated)
            }
            (Some(Test::Any(test)), _) => {
                let test = AnyTest {
                    value: self.once(test.value)?,
                    ..test
                };
                (self.any(&test)?, test.negated)
            }
            (None, Expr::ScalarSubquery(scalar)) => (self.scalar(scalar)?, false),
            (None, _) => (expr, false),
        };
        Ok(if negated { !value } else { value })
    }

    /// `value`, as a column if it could come out differently each time that it is read.
    fn once(&mut self, value: Expr) -> Result<Expr> {
        if !value.is_volatile() {
            return Ok(value);
        }
        let (name, mut exprs) = (self.names.next(), columns_of(self.plan.schema()));
        exprs.push(value.alias(&name));
        self.plan = project(self.plan.clone(), exprs)?;
        Ok(Expr::Column(column(&name)))
    }

    /// A subquery in a branch must not fail for the rows that take another.
    fn value_of_case(&mut self, mut case: Case) -> Result<Expr> {
        for (test, result) in &mut case.when_then_expr {
            **test = self.value_of(std::mem::take(test))?;
            let is_plain = !test.is_volatile()
                && test
                    .column_refs()
                    .iter()
                    .all(|column| self.base.schema().has_column(column));
            // An earlier test may in turn guard this one, so it goes in the same CASE.
            let passed = self.guard.take().unwrap_or(lit(true));
            let within = |test: Expr| {
                if is_plain {
                    when(passed.clone(), test).otherwise(lit(false))
                } else {
                    Ok(passed.clone())
                }
            };
            self.guard = Some(within(test.as_ref().clone())?);
            **result = self.value_of(std::mem::take(result))?;
            self.guard = Some(within(test.as_ref().clone().is_not_true())?);
        }
        if let Some(otherwise) = &mut case.else_expr {
            **otherwise = self.value_of(std::mem::take(otherwise))?;
        }
        Ok(Expr::Case(case))
    }

    pub(super) fn join_lateral(
        &mut self,
        rows: LogicalPlan,
        kind: JoinType,
        conditions: Vec<Expr>,
    ) -> Result<()> {
        self.attach(&rows, kind, |domain| {
            let lifted = domain.lift(&rows)?.project(columns_of(rows.schema()))?;
            Ok((lifted, conditions, ()))
        })
    }

    /// Joins the rows that `prepare` makes of `subquery`, on their link and on its conditions.
    fn attach<T>(
        &mut self,
        subquery: &LogicalPlan,
        kind: JoinType,
        prepare: impl FnOnce(&Domain) -> Result<(Lifted, Vec<Expr>, T)>,
    ) -> Result<T> {
        let mut parameters = outer_references(subquery)?;
        parameters.retain(|used| self.base.schema().has_column(used));
        let is_volatile = |node: &LogicalPlan| Ok(node.expressions().iter().any(Expr::is_volatile));
        let row_number = (!parameters.is_empty() && subquery.exists(is_volatile)?)
            .then(|| self.number_rows())
            .transpose()?;
        let domain = Domain::new(
            &self.base,
            self.guard.as_ref(),
            parameters,
            row_number,
            self.names,
        );
        let (rows, mut conditions, result) = prepare(&domain)?;
        for condition in domain.conditions(rows.link)? {
            conditions.push(domain.seen_from_outside(condition)?);
        }
        if let Some(repeated) = domain.into_repeated() {
            self.plan = with_base(self.plan.clone(), &self.base, &repeated)?;
            self.base = repeated;
        }
        self.plan = join(self.plan.clone(), rows.plan, kind, conditions)?;
        Ok(result)
    }

    fn number_rows(&mut self) -> Result<Column> {
        let name = self.names.next();
        self.plan = computed_once(numbered(self.plan.clone(), Vec::new(), &name)?, self.names)?;
        self.base = self.plan.clone();
        Ok(column(&name))
    }

    /// Looks for a row, or for one that equals `wanted`. Returns the column that a mark join adds.
    fn search(
        &mut self,
        rows: &LogicalPlan,
        wanted: Option<&Expr>,
        kind: JoinType,
    ) -> Result<Expr> {
        let name = self.names.next();
        let qualified = |column: &str| Expr::Column(Column::new(Some(name.as_str()), column));
        self.attach(rows, kind, |domain| {
            let (mut lifted, mut kept) = (domain.lift(rows)?, Vec::new());
            let value = wanted.map_or(lit(true), |_| first_column(rows));
            let value = qualified(&domain.name(value, &mut kept).name);
            let conditions = wanted.map(|wanted| wanted.clone().eq(value));
            if wanted.is_none() && lifted.link.columns().is_empty() {
                lifted.plan = LogicalPlanBuilder::from(lifted.plan)
                    .limit(0, Some(1))?
                    .build()?;
            }
            let lifted = lifted.project(kept)?.alias(name.as_str())?;
            Ok((lifted, conditions.into_iter().collect(), qualified("mark")))
        })
    }

    /// The values of aggregates of the subquery's one column.
    fn totals(
        &mut self,
        rows: &LogicalPlan,
        calls: impl FnOnce(Expr) -> Vec<Expr>,
    ) -> Result<Vec<Expr>> {
        self.attach(rows, JoinType::Left, |domain| {
            let (totals, values) = domain.totals(domain.lift(rows)?, &calls(first_column(rows)))?;
            Ok((totals, Vec::new(), values))
        })
    }

    fn has_nulls(&self, test: &AnyTest) -> Result<bool> {
        // An outer reference keeps its table's NOT NULL, even where grouping sets make it NULL.
        let gives_outer_value = |node: &LogicalPlan| {
            Ok(!matches!(node, LogicalPlan::Filter(_))
                && node.expressions().iter().any(Expr::contains_outer))
        };
        Ok(test.value.nullable(self.plan.schema())?
            || test.rows.schema().field(0).is_nullable()
            || test.value.contains_outer()
            || test.rows.exists(gives_outer_value)?)
    }

    fn any(&mut self, test: &AnyTest) -> Result<Expr> {
        let compare = |bound: &Expr| binary_expr(test.value.clone(), test.operator, bound.clone());
        let (is_true, totals) = if test.operator == Operator::Eq {
            let found = self.search(&test.rows, Some(&test.value), JoinType::LeftMark)?;
            if !self.has_nulls(test)? {
                return Ok(found);
            }
            (found, self.totals(&test.rows, counts)?)
        } else {
            // If any value passes, the least or the greatest does.
            let totals = self.totals(&test.rows, |value| {
                [counts(value.clone()), vec![min(value.clone()), max(value)]].concat()
            })?;
            (compare(&totals[2]).or(compare(&totals[3])), totals)
        };
        when(is_true, lit(true))
            .when(
                is_unknown(&test.value, &totals),
                lit(ScalarValue::Boolean(None)),
            )
            .otherwise(lit(false))
    }

    fn scalar(&mut self, subquery: &Subquery) -> Result<Expr> {
        let rows = single_column(subquery)?;
        if outer_references(&rows)?.is_empty() {
            let plain = |rows| {
                Expr::ScalarSubquery(Subquery {
                    outer_ref_columns: Vec::new(),
                    ..subquery.with_plan(rows)
                })
            };
            if is_plain_scalar(&rows) {
                return Ok(plain(rows));
            }
            let first_two = LogicalPlanBuilder::from(rows.clone()).limit(0, Some(2))?;
            let listed =
                first_two.aggregate(Vec::<Expr>::new(), [array_agg(first_column(&rows))])?;
            return Ok(only_value().call(vec![plain(Arc::new(listed.build()?))]));
        }
        if let Some((LogicalPlan::Aggregate(total), value)) = as_single_total(&rows)? {
            return self.attach(&rows, JoinType::Left, |domain| {
                domain.check_levels(total)?;
                let (totals, values) =
                    domain.totals(domain.lift(&total.input)?, &total.aggr_expr)?;
                let value = domain.seen_from_outside(inline(value, &total.schema, &values)?)?;
                Ok((totals, Vec::new(), value))
            });
        }
        if has_at_most_one_row(&rows) {
            let name = self.names.next();
            return self.attach(&rows, JoinType::Left, |domain| {
                let mut kept = Vec::new();
                let value = domain.name(first_column(&rows), &mut kept);
                let lifted = domain.lift(&rows)?.project(kept)?.alias(name.as_str())?;
                let value = Expr::Column(Column::new(Some(name.as_str()), value.name));
                Ok((lifted, Vec::new(), value))
            });
        }
        // The count is tested where the value is used, so rows that do not use it cannot fail.
        let calls = |value| vec![first_value(value, Vec::new()), count(lit(1))];
        Ok(only_value().call(self.totals(&rows, calls)?))
    }
}

/// `plan` with `new` in place of the rows that its subqueries were joined to.
fn with_base(plan: LogicalPlan, old: &LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    match plan == *old {
        true => Ok(new.clone()),
        false => map_first_input(plan, |input| with_base(input, old, new)),
    }
}

/// Where only truth matters, `test OR NULL AND other` is `test`.
fn without_unknown(condition: Expr) -> Expr {
    let is_null = |part: &&Expr| matches!(part, Expr::Literal(value, _) if value.is_null());
    match condition {
        Expr::BinaryExpr(either)
            if either.op == Operator::Or
                && split_conjunction(&either.right).iter().any(is_null) =>
        {
            *either.left
        }
        other => other,
    }
}

fn single_column(subquery: &Subquery) -> Result<Arc<LogicalPlan>> {
    match subquery.subquery.schema().fields().len() {
        1 => Ok(subquery.subquery.clone()),
        _ => plan_err!("subquery must return only one column"),
    }
}

fn first_column(rows: &LogicalPlan) -> Expr {
    Expr::Column(Column::from(rows.schema().qualified_field(0)))
}

fn counts(value: Expr) -> Vec<Expr> {
    vec![count(lit(1)), count(value)]
}

/// Whether comparing `value` with the rows gives NULL for some, by their [`counts`].
fn is_unknown(value: &Expr, counts: &[Expr]) -> Expr {
    let (rows, known) = (counts[0].clone(), counts[1].clone());
    (known.lt(rows.clone())).or(value.clone().is_null().and(rows.gt(lit(0i64))))
}

/// Leaves out what cannot change whether there is a row.
fn without_needless_work(rows: &Arc<LogicalPlan>) -> &Arc<LogicalPlan> {
    match rows.as_ref() {
        LogicalPlan::Projection(node) => without_needless_work(&node.input),
        LogicalPlan::Sort(node) if node.fetch.is_none() => without_needless_work(&node.input),
        LogicalPlan::Distinct(Distinct::All(input)) => without_needless_work(input),
        LogicalPlan::Limit(node)
            if matches!(node.get_skip_type(), Ok(SkipType::Literal(0)))
                && matches!(node.get_fetch_type(), Ok(FetchType::Literal(Some(1..)))) =>
        {
            without_needless_work(&node.input)
        }
        _ => rows,
    }
}

fn has_at_most_one_row(rows: &LogicalPlan) -> bool {
    match rows {
        LogicalPlan::Projection(node) => has_at_most_one_row(&node.input),
        LogicalPlan::Limit(node) => {
            matches!(node.get_fetch_type(), Ok(FetchType::Literal(Some(..=1))))
        }
        LogicalPlan::EmptyRelation(_) => true,
        _ => false,
    }
}

/// The aggregate without groups that the subquery ends in, and its value in terms of that.
fn as_single_total(mut rows: &LogicalPlan) -> Result<Option<(&LogicalPlan, Expr)>> {
    let mut value = first_column(rows);
    loop {
        match rows {
            LogicalPlan::Aggregate(node) if node.group_expr.is_empty() => {
                return Ok(Some((rows, value)));
            }
            LogicalPlan::Projection(node) if !node.expr.iter().any(Expr::is_volatile) => {
                value = inline(value, &node.schema, &node.expr)?;
            }
            LogicalPlan::Filter(node) => value = when(node.predicate.clone(), value).end()?,
            _ => return Ok(None),
        }
        rows = rows.inputs()[0];
    }
}
