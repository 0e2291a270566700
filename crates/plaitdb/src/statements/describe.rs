//! Tells what a statement would give, without running it.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::panic::AssertUnwindSafe;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser as datafusion_sql;
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};
use futures::FutureExt;
use futures::future::BoxFuture;
use plaitdb_functions::SqlType;

use super::effects::joined;
use super::{PlannedWrite, Planner, declared_types, written_by};
use crate::client::Client;
use crate::outcome::panicked;
use crate::sql::{CursorStatement, Statement, parse_one, single_name};
use crate::{Outcome, Result, Rows};

/// The plans of a statement's parts.
#[derive(Default)]
pub(super) struct Outline {
    pub writes: Vec<PlannedWrite>,
    pub result: Option<LogicalPlan>,
}

struct WithoutLocks;

impl VisitorMut for WithoutLocks {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Infallible> {
        query.locks.clear();
        ControlFlow::Continue(())
    }
}

pub(super) fn null_of(sql_type: &SqlType) -> Result<ScalarValue> {
    Ok(match sql_type {
        SqlType::Text => ScalarValue::Utf8(None),
        // The widest type would leave no digits for arithmetic.
        SqlType::Numeric => ScalarValue::Decimal128(None, 10, 2),
        other => ScalarValue::try_from(other.arrow())?,
    })
}

impl Planner<'_> {
    pub(super) async fn outline(&mut self, mut statement: ast::Statement) -> Result<Outline> {
        use ast::Statement::*;
        let ControlFlow::Continue(()) = statement.visit(&mut WithoutLocks);
        let mut outline = Outline::default();
        outline.result = match statement {
            Insert(_) | Update(_) | Delete(_) => {
                self.outline_write(statement, &None, &mut outline).await?
            }
            Query(mut query) => {
                self.outline_with(&mut query, &mut outline).await?;
                match written_by(&mut query.body).cloned() {
                    Some(write) => self.outline_write(write, &query.with, &mut outline).await?,
                    None => Some(self.plan_query(*query).await?),
                }
            }
            ExplainTable { .. }
            | ShowTables { .. }
            | ShowColumns { .. }
            | ShowVariable { .. }
            | ShowFunctions { .. } => Some(self.plan(statement).await?),
            _ => None,
        };
        Ok(outline)
    }

    /// Puts an empty table in the place of each WITH query that writes.
    async fn outline_with(&mut self, query: &mut ast::Query, outline: &mut Outline) -> Result<()> {
        let Some(mut with) = query.with.take() else {
            return Ok(());
        };
        for mut cte in std::mem::take(&mut with.cte_tables) {
            if let Some(write) = written_by(&mut cte.query.body).cloned() {
                let visible = joined(&query.with, cte.query.with.clone());
                let Some(returned) = self.outline_write(write, &visible, outline).await? else {
                    continue;
                };
                *cte.query = self.query_of((
                    self.analyzed_plan(returned)?.schema().inner().clone(),
                    Vec::new(),
                ))?;
            }
            query
                .with
                .get_or_insert_with(|| with.clone())
                .cte_tables
                .push(cte);
        }
        Ok(())
    }

    async fn outline_write(
        &self,
        write: ast::Statement,
        with: &Option<ast::With>,
        outline: &mut Outline,
    ) -> Result<Option<LogicalPlan>> {
        let mut write = self.plan_write(write, with).await?;
        let returned = write
            .returning
            .take()
            .map(|returning| returning.over(Vec::new()));
        outline.writes.push(write);
        returned.transpose()
    }

    pub(crate) fn analyzed_plan(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        crate::session::expressions::analyze(&self.state, plan)
    }
}

impl Client {
    /// Runs planning that is no part of a statement.
    pub(super) async fn planning<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.apart
            .run(AssertUnwindSafe(work).catch_unwind())
            .await
            .map_err(panicked)?
    }

    /// The columns, with no rows. `None` if the statement gives none.
    #[inline(never)]
    pub(crate) fn describe<'a>(
        &'a self,
        statement: &'a Statement,
        parameters: &'a [SqlType],
    ) -> BoxFuture<'a, Result<Option<Rows>>> {
        let rows_of = |outcome| match outcome {
            Outcome::Rows(rows) => Some(Rows::ready(rows.schema(), Vec::new())),
            Outcome::Done(_) => None,
        };
        Box::pin(async move {
            let statement = match statement {
                Statement::Sql(statement) => statement.as_ref(),
                Statement::Cursor(cursor) => {
                    return match cursor.as_ref() {
                        CursorStatement::Fetch {
                            name,
                            only_moves: false,
                            ..
                        } => self.describe_cursor(name).map(Some),
                        _ => Ok(None),
                    };
                }
                Statement::SuggestBlends => return super::blends::suggested(&[]).map(Some),
                Statement::DataFusion(statement) => {
                    let datafusion_sql::Statement::Explain(explain) = statement.as_ref() else {
                        return Ok(None);
                    };
                    // Its columns depend on its options alone.
                    let (mut explain, Statement::Sql(trivial)) =
                        (explain.clone(), parse_one("SELECT 1")?.statement)
                    else {
                        return Ok(None);
                    };
                    *explain.statement = datafusion_sql::Statement::Statement(trivial);
                    let explain = Statement::DataFusion(Box::new(
                        datafusion_sql::Statement::Explain(explain),
                    ));
                    return self.dispatch(&explain, &[]).await.map(rows_of);
                }
                _ => return Ok(None),
            };
            match statement {
                ast::Statement::ShowVariable { variable } => {
                    if let Some(shown) = self.show(variable)? {
                        return Ok(rows_of(shown));
                    }
                }
                ast::Statement::Execute {
                    name: Some(name), ..
                } => {
                    let Some(named) = self.named.lock().get(&single_name(name)?).cloned() else {
                        return Ok(None);
                    };
                    let template = &named.shape.template;
                    let declared: Vec<_> = named.types.iter().cloned().map(Some).collect();
                    return self
                        .describe(
                            &template.statement,
                            &self.parameter_types(template, &declared).await?,
                        )
                        .await;
                }
                _ => {}
            }
            self.planning(async {
                let values: Vec<_> = parameters.iter().map(null_of).collect::<Result<_>>()?;
                let mut planner = Planner::new(self, &values, false);
                let Some(plan) = planner.outline(statement.clone()).await?.result else {
                    return Ok(None);
                };
                let declared = declared_types(&plan);
                let rows = Rows::planned(
                    planner.analyzed_plan(plan)?.schema().inner().clone(),
                    Vec::new(),
                )?;
                rows.with_declared(declared)
                    .in_zone(self.session().time_zone())
                    .map(Some)
            })
            .await
        })
    }
}
