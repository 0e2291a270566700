//! Respells joins by `USING` and `NATURAL` as joins by `ON`, with their shared columns written out.
//!
//! DataFusion takes a shared column from whichever table sorts first, even where that side of an
//! outer join is NULL. The tables' columns are learnt by planning a copy in which each is tagged.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::parser as datafusion_sql;
use datafusion::sql::sqlparser::ast::{
    self, Ident, JoinConstraint, OrderBy, Query, Select, SetExpr, TableAlias, TableFactor,
    TableWithJoins, VisitMut, VisitorMut,
};
use parking_lot::Mutex;

use super::join_outputs::{Outputs, constraint_of};
use super::{parse_query, table_alias};
use crate::{Error, Result};

const TAG: &str = "\0columns ";

pub(crate) async fn spell_out_shared_columns(
    statement: &mut ast::Statement,
    state: &SessionState,
) -> Result<()> {
    loop {
        let mut tables = 0;
        each_select(statement, &mut |select, _| {
            for table in tables_of(&mut select.from) {
                tables += 1;
                if let TableFactor::Derived {
                    alias: none @ None, ..
                } = table
                {
                    *none = Some(alias(format!("__joined{tables}")));
                }
            }
            Ok(())
        })?;
        if tables == 0 {
            return Ok(());
        }
        let mut known = Box::pin(columns_of_tables(statement.clone(), state.clone())).await?;
        let (mut numbers, mut has_changed) = (0.., false);
        each_select(statement, &mut |select, order| {
            let columns: Vec<_> = tables_of(&mut select.from)
                .iter()
                .zip(&mut numbers)
                .map(|(_, number)| known.remove(&number))
                .collect();
            if let Some(columns) = columns.into_iter().collect::<Option<Vec<_>>>() {
                has_changed |= Outputs::respell(select, order, columns)?;
            }
            Ok(())
        })?;
        // Planning stops at its first error, which may have come from a join that is now respelled.
        if !has_changed {
            return Ok(());
        }
    }
}

/// By the number of each table that planning has reached.
async fn columns_of_tables(
    mut statement: ast::Statement,
    mut state: SessionState,
) -> Result<HashMap<usize, Vec<Column>>> {
    let mut numbers = 0..;
    each_select(&mut statement, &mut |select, _| {
        for (table, number) in tables_of(&mut select.from).into_iter().zip(&mut numbers) {
            let lateral = matches!(
                table,
                TableFactor::Derived { lateral: true, .. }
                    | TableFactor::Function { lateral: true, .. }
                    | TableFactor::UNNEST { .. }
            );
            *table = derived(
                TableWithJoins {
                    relation: table.clone(),
                    joins: Vec::new(),
                },
                lateral,
                alias(format!("{TAG}{number}")),
            )?;
        }
        Ok(())
    })?;
    let observer = Arc::new(Observer::default());
    state.register_relation_planner(observer.clone())?;
    let _ = state
        .statement_to_plan(datafusion_sql::Statement::Statement(Box::new(statement)))
        .await;
    Ok(std::mem::take(&mut observer.0.lock()))
}

#[derive(Debug, Default)]
struct Observer(Mutex<HashMap<usize, Vec<Column>>>);

impl RelationPlanner for Observer {
    fn plan_relation(
        &self,
        table: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> datafusion::common::Result<RelationPlanning> {
        if let TableFactor::Derived {
            subquery,
            alias: Some(alias),
            ..
        } = &table
            && let Some(Ok(number)) = alias.name.value.strip_prefix(TAG).map(str::parse)
            && let Some(tagged) = subquery
                .body
                .as_select()
                .and_then(|select| select.from.first())
        {
            let plan = context.plan(tagged.relation.clone())?;
            self.0.lock().insert(number, plan.schema().columns());
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
                plan, None,
            ))));
        }
        Ok(RelationPlanning::Original(Box::new(table)))
    }
}

fn alias(name: String) -> TableAlias {
    table_alias(Ident::with_quote('"', name))
}

fn derived(from: TableWithJoins, lateral: bool, alias: TableAlias) -> Result<TableFactor> {
    let mut subquery = Box::new(parse_query("SELECT *")?);
    if let SetExpr::Select(select) = subquery.body.as_mut() {
        select.from.push(from);
    }
    Ok(TableFactor::Derived {
        lateral,
        subquery,
        alias: Some(alias),
        sample: None,
    })
}

fn shares_columns(from: &mut TableWithJoins) -> bool {
    let is_nested = |table: &mut TableFactor| match table {
        TableFactor::NestedJoin {
            table_with_joins, ..
        } => shares_columns(table_with_joins),
        _ => false,
    };
    is_nested(&mut from.relation)
        || from.joins.iter_mut().any(|join| {
            is_nested(&mut join.relation)
                || matches!(
                    constraint_of(&mut join.join_operator),
                    Some((JoinConstraint::Using(_) | JoinConstraint::Natural, _))
                )
        })
}

/// In the order written, also those in parentheses.
fn tables_of(from: &mut [TableWithJoins]) -> Vec<&mut TableFactor> {
    let all = from.iter_mut().flat_map(|from| {
        std::iter::once(&mut from.relation)
            .chain(from.joins.iter_mut().map(|join| &mut join.relation))
    });
    all.flat_map(|table| match table {
        TableFactor::NestedJoin {
            table_with_joins,
            alias: None,
        } => tables_of(std::slice::from_mut(table_with_joins)),
        other => vec![other],
    })
    .collect()
}

type Work<'a> = &'a mut dyn FnMut(&mut Select, Option<&mut OrderBy>) -> Result<()>;

/// Visits each SELECT that shares columns, the innermost first, with the ORDER BY that is its own.
fn each_select(statement: &mut ast::Statement, work: Work) -> Result<()> {
    statement
        .visit(&mut Selects(work))
        .break_value()
        .map_or(Ok(()), Err)
}

struct Selects<'a>(Work<'a>);

impl Selects<'_> {
    fn within(&mut self, body: &mut SetExpr, order: Option<&mut OrderBy>) -> Result<()> {
        match body {
            SetExpr::Select(select) => match select.from.iter_mut().any(shares_columns) {
                true => self.0(select, order),
                false => Ok(()),
            },
            SetExpr::SetOperation { left, right, .. } => self
                .within(left, None)
                .and_then(|()| self.within(right, None)),
            _ => Ok(()),
        }
    }
}

impl VisitorMut for Selects<'_> {
    type Break = Error;

    /// Joins under one alias are a query of their own.
    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Error> {
        if let TableFactor::NestedJoin {
            table_with_joins,
            alias: Some(alias),
        } = table
            && shares_columns(table_with_joins)
        {
            *table = derived(table_with_joins.as_ref().clone(), false, alias.clone())
                .map_or_else(ControlFlow::Break, ControlFlow::Continue)?;
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        self.within(&mut query.body, query.order_by.as_mut())
            .map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}
