//! Follows which query each name of a statement belongs to, where DataFusion's planner goes astray.
//!
//! Without a catalog, only a qualified name says whose it is.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    self, JoinConstraint, JoinOperator, TableFactor, VisitMut, VisitorMut,
};
use plaitdb_functions::normalize_identifier;
use plaitdb_optimizer::internal::{outer_references, with_volatile_queries_kept};

use super::outer_totals::{OuterTotal, link_outer_totals};
use super::template::{fill, part};
use crate::{Error, Result, SqlState};

/// What is left to do once the statement is planned.
#[derive(Default)]
pub(crate) struct Resolved {
    outer_totals: usize,
    /// Written without a table, within a subquery that joins by `USING` or `NATURAL`.
    bare_names: HashSet<String>,
    with_queries: Vec<String>,
    /// A derived table or WITH query within a subquery, and a table near it that it cannot read.
    unseen: HashSet<(String, String)>,
}

pub(crate) fn resolve_scopes(
    statement: &mut ast::Statement,
    state: &SessionState,
) -> Result<Resolved> {
    let mut walk = Walk {
        state,
        outermost: if matches!(statement, ast::Statement::Query(_)) {
            2
        } else {
            0
        },
        scopes: Vec::new(),
        calls: Vec::new(),
        tests: Vec::new(),
        subqueries: 0,
        tables_met: Vec::new(),
        resolved: Resolved::default(),
    };
    statement
        .visit(&mut walk)
        .break_value()
        .map_or(Ok(walk.resolved), Err)
}

impl Resolved {
    pub(crate) fn finish(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !self.bare_names.is_empty() {
            plan.apply_with_subqueries(|node| self.refuse_strays(node))?;
        }
        if !self.unseen.is_empty() {
            plan.apply_with_subqueries(|node| self.refuse_captives(node))?;
        }
        let plan = match self.with_queries.is_empty() {
            true => plan,
            false => with_volatile_queries_kept(plan, &self.with_queries)?,
        };
        Ok(if self.outer_totals > 0 {
            link_outer_totals(plan)?
        } else {
            plan
        })
    }

    /// A plan names an outer column by its table, and the nearest of that name would be taken for it.
    fn refuse_captives(&self, node: &LogicalPlan) -> datafusion::common::Result<TreeNodeRecursion> {
        if let LogicalPlan::SubqueryAlias(reader) = node {
            for table in outer_references(node)?
                .into_iter()
                .filter_map(|column| column.relation)
            {
                let (reader, table) = (reader.alias.table(), table.table());
                if self.unseen.contains(&(reader.to_owned(), table.to_owned())) {
                    let message = format!(
                        "\"{reader}\" reads \"{table}\" of an outer query, and its own query has a table of that name: give one an alias"
                    );
                    return SqlState::AMBIGUOUS_COLUMN.fail(message);
                }
            }
        }
        Ok(TreeNodeRecursion::Continue)
    }

    /// DataFusion takes the column that both sides of such a join have for one of an outer query.
    fn refuse_strays(&self, node: &LogicalPlan) -> datafusion::common::Result<TreeNodeRecursion> {
        let own = merge_schema(&node.inputs());
        node.apply_expressions(|expr| {
            expr.apply(|part| match part {
                Expr::OuterReferenceColumn(_, column)
                    if self.bare_names.contains(&column.name)
                        && own.fields_with_unqualified_name(&column.name).len() > 1 =>
                {
                    let message = format!(
                        "column reference \"{}\" needs its table's name in this subquery",
                        column.name
                    );
                    SqlState::AMBIGUOUS_COLUMN.fail(message)
                }
                _ => Ok(TreeNodeRecursion::Continue),
            })
        })
    }
}

struct Walk<'a> {
    state: &'a SessionState,
    /// One for each query, which its ORDER BY reads, and one for each SELECT.
    scopes: Vec<Scope>,
    /// How many of them make up the statement's own query, which has no outer one.
    outermost: usize,
    /// For each aggregate that is being visited, how many scopes it stands in, and the innermost of
    /// them that it reads.
    calls: Vec<(usize, Option<usize>)>,
    /// The different `EXISTS` and `IN` tests within aggregates.
    tests: Vec<ast::Expr>,
    /// How many subqueries in expressions are being visited.
    subqueries: usize,
    /// The tables of every SELECT so far.
    tables_met: Vec<String>,
    resolved: Resolved,
}

#[derive(Default)]
struct Scope {
    tables: Vec<String>,
    /// Those that are queries, and not lateral.
    derived: Vec<String>,
    /// How many tables had been met before it.
    met_before: usize,
    merges_columns: bool,
    totals: Vec<OuterTotal>,
}

impl Scope {
    fn of(select: Option<&ast::Select>) -> Self {
        let mut scope = Self::default();
        select
            .iter()
            .flat_map(|select| &select.from)
            .for_each(|from| scope.add(from));
        scope
    }

    fn add(&mut self, from: &ast::TableWithJoins) {
        use JoinOperator::*;
        self.merges_columns |= from.joins.iter().any(|join| {
            matches!(&join.join_operator,
                Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on) | FullOuter(on)
                    if matches!(on, JoinConstraint::Using(_) | JoinConstraint::Natural))
        });
        for table in
            std::iter::once(&from.relation).chain(from.joins.iter().map(|join| &join.relation))
        {
            if let TableFactor::Derived {
                lateral: false,
                alias: Some(alias),
                ..
            } = table
            {
                self.derived.push(normalize_identifier(&alias.name));
            }
            match table {
                TableFactor::Table {
                    alias: Some(alias), ..
                }
                | TableFactor::Derived {
                    alias: Some(alias), ..
                }
                | TableFactor::Function {
                    alias: Some(alias), ..
                }
                | TableFactor::UNNEST {
                    alias: Some(alias), ..
                }
                | TableFactor::NestedJoin {
                    alias: Some(alias), ..
                } => self.tables.push(normalize_identifier(&alias.name)),
                TableFactor::Table { name, .. } => {
                    self.tables.extend(
                        name.0
                            .last()
                            .and_then(|last| last.as_ident())
                            .map(normalize_identifier),
                    );
                }
                TableFactor::NestedJoin {
                    table_with_joins, ..
                } => self.add(table_with_joins),
                _ => {}
            }
        }
    }
}

impl Walk<'_> {
    fn is_aggregate(&self, expr: &ast::Expr) -> bool {
        matches!(expr, ast::Expr::Function(call)
            if self.state.aggregate_functions().contains_key(&call.name.to_string().to_lowercase()))
    }

    fn note_read(&mut self, table: Option<&ast::Ident>) {
        let table = table
            .filter(|_| !self.calls.is_empty())
            .map(normalize_identifier);
        let owner = table.and_then(|table| {
            self.scopes
                .iter()
                .rposition(|scope| scope.tables.contains(&table))
        });
        for (depth, innermost) in &mut self.calls {
            *innermost = (*innermost).max(Some(owner.unwrap_or(*depth)));
        }
    }

    fn leave(&mut self, expr: &mut ast::Expr) -> Result<()> {
        let is_test = matches!(
            expr,
            ast::Expr::Exists { .. } | ast::Expr::InSubquery { .. }
        );
        if is_test
            && self
                .calls
                .last()
                .is_some_and(|(depth, _)| *depth == self.scopes.len())
        {
            // DataFusion names all such tests alike, and so takes two aggregates for one column.
            let number = self
                .tests
                .iter()
                .position(|known| known == expr)
                .unwrap_or_else(|| {
                    self.tests.push(expr.clone());
                    self.tests.len() - 1
                });
            *expr = fill(
                &format!("({} AND {number} >= 0)", part(0)),
                std::slice::from_ref(expr),
                None,
            )?;
        } else if self.is_aggregate(expr)
            && let Some((depth, Some(owner))) = self.calls.pop()
            && owner + 1 < depth
            && matches!(expr, ast::Expr::Function(call) if call.over.is_none())
        {
            self.resolved.outer_totals += 1;
            self.scopes[owner]
                .totals
                .push(OuterTotal::take(expr, self.resolved.outer_totals)?);
        }
        Ok(())
    }
}

/// DataFusion's time doubles with each.
const MOST_NESTED_SUBQUERIES: usize = 16;

fn is_subquery(expr: &ast::Expr) -> bool {
    matches!(
        expr,
        ast::Expr::Subquery(_) | ast::Expr::Exists { .. } | ast::Expr::InSubquery { .. }
    )
}

fn flow(outcome: Result<()>) -> ControlFlow<Error> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

impl VisitorMut for Walk<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        self.scopes.push(Scope {
            met_before: self.tables_met.len(),
            ..Scope::of(query.body.as_select())
        });
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Error> {
        let mut scope = self.scopes.pop().unwrap_or_default();
        let queries = query.with.iter().flat_map(|with| &with.cte_tables);
        for name in queries.map(|query| normalize_identifier(&query.alias.name)) {
            if !self.scopes.is_empty() {
                let near = self.tables_met[scope.met_before..].iter();
                self.resolved
                    .unseen
                    .extend(near.map(|table| (name.clone(), table.clone())));
            }
            self.resolved.with_queries.push(name);
        }
        let stray = scope.totals.pop();
        flow(stray.map_or(Ok(()), |total| Err(total.misplaced())))
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        let scope = Scope::of(Some(select));
        for name in scope.derived.iter().filter(|_| self.scopes.len() > 1) {
            let near = scope.tables.iter().filter(|table| *table != name);
            self.resolved
                .unseen
                .extend(near.map(|table| (name.clone(), table.clone())));
        }
        self.tables_met.extend(scope.tables.iter().cloned());
        self.scopes.push(scope);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Error> {
        let totals = self.scopes.pop().unwrap_or_default().totals;
        flow(totals.into_iter().try_for_each(|total| total.put(select)))
    }

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Error> {
        self.subqueries += usize::from(is_subquery(expr));
        if self.subqueries > MOST_NESTED_SUBQUERIES {
            return ControlFlow::Break(SqlState::STATEMENT_TOO_COMPLEX.error(format!(
                "subqueries in expressions are nested more than {MOST_NESTED_SUBQUERIES} deep"
            )));
        }
        match &*expr {
            ast::Expr::Identifier(name) => {
                if self.scopes.len() > self.outermost
                    && self.scopes.last().is_some_and(|scope| scope.merges_columns)
                {
                    self.resolved.bare_names.insert(normalize_identifier(name));
                }
                self.note_read(None);
            }
            ast::Expr::CompoundIdentifier(parts) => self.note_read(parts.iter().rev().nth(1)),
            _ if self.is_aggregate(expr) => self.calls.push((self.scopes.len(), None)),
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Error> {
        self.subqueries -= usize::from(is_subquery(expr));
        flow(self.leave(expr))
    }
}
