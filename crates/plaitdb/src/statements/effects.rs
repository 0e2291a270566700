//! Runs the parts of a statement that write or lock, ahead of the rest, and puts their rows in
//! their place. All parts share one snapshot, so none sees what another has written.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::MemTable;
use datafusion::sql::sqlparser::ast::{self, Expr, SetExpr, Statement, TableFactor, With};
use futures::future::BoxFuture;

use super::{Dispatcher, Planner};
use crate::sql::{effects_of, parse_expr, parse_query};
use crate::{Result, SqlState};

/// A table function that only one statement knows.
#[derive(Debug)]
struct HeldRows(Arc<dyn TableProvider>);

impl TableFunctionImpl for HeldRows {
    fn call_with_args(
        &self,
        _: TableFunctionArgs,
    ) -> datafusion::common::Result<Arc<dyn TableProvider>> {
        Ok(self.0.clone())
    }
}

pub(crate) fn written_by(body: &mut SetExpr) -> Option<&mut Statement> {
    match body {
        SetExpr::Insert(statement) | SetExpr::Update(statement) | SetExpr::Delete(statement) => {
            Some(statement)
        }
        _ => None,
    }
}

/// The WITH queries of both, for a query inside another.
pub(super) fn joined(outer: &Option<With>, inner: Option<With>) -> Option<With> {
    match (outer.clone(), inner) {
        (Some(outer), Some(inner)) => Some(With {
            recursive: outer.recursive || inner.recursive,
            cte_tables: [outer.cte_tables, inner.cte_tables].concat(),
            ..inner
        }),
        (outer, inner) => outer.or(inner),
    }
}

impl Dispatcher<'_> {
    /// `outer` has the WITH queries that it can see. What is not reached here is refused later.
    pub(super) fn run_effects<'b>(
        &'b mut self,
        statement: &'b mut Statement,
        outer: &'b Option<With>,
    ) -> BoxFuture<'b, Result<()>> {
        Box::pin(async move {
            match statement {
                Statement::Query(query) => self.run_effects_in(query, outer, true).await,
                Statement::Insert(ast::Insert {
                    source: Some(query),
                    ..
                }) => self.run_subquery(query, outer).await,
                Statement::Update(update) => {
                    let from = update.from.as_mut().map(
                        |(ast::UpdateTableFromKind::BeforeSet(from)
                         | ast::UpdateTableFromKind::AfterSet(from))| from,
                    );
                    self.run_clauses(from, &mut update.selection, outer).await
                }
                Statement::Delete(delete) => {
                    self.run_clauses(delete.using.as_mut(), &mut delete.selection, outer)
                        .await
                }
                _ => Ok(()),
            }
        })
    }

    fn run_effects_in<'b>(
        &'b mut self,
        query: &'b mut ast::Query,
        outer: &'b Option<With>,
        may_write: bool,
    ) -> BoxFuture<'b, Result<()>> {
        Box::pin(async move {
            let mut done: Option<With> = None;
            if let Some(mut with) = query.with.take() {
                for mut cte in std::mem::take(&mut with.cte_tables) {
                    let visible = joined(outer, done.clone());
                    if may_write && written_by(&mut cte.query.body).is_some() {
                        let Some(rows) = self.run_writing_query(*cte.query, &visible).await? else {
                            continue;
                        };
                        cte.query = Box::new(rows);
                    } else {
                        self.run_subquery(&mut cte.query, &visible).await?;
                    }
                    done.get_or_insert_with(|| with.clone())
                        .cte_tables
                        .push(cte);
                }
            }
            query.with = done.clone();
            let visible = joined(outer, done);
            match query.body.as_mut() {
                SetExpr::Select(select) => {
                    self.run_clauses(Some(&mut select.from), &mut select.selection, &visible)
                        .await
                }
                SetExpr::Query(inner) => self.run_subquery(inner, &visible).await,
                body => match written_by(body).filter(|_| may_write) {
                    Some(statement) => self.run_effects(statement, &visible).await,
                    None => Ok(()),
                },
            }
        })
    }

    /// A query for the rows that it returns, if it returns any.
    async fn run_writing_query(
        &mut self,
        mut query: ast::Query,
        outer: &Option<With>,
    ) -> Result<Option<ast::Query>> {
        self.run_effects_in(&mut query, outer, true).await?;
        let Some(statement) = written_by(&mut query.body).cloned() else {
            return Ok(None);
        };
        let Some(returned) = self
            .write_rows(statement, &joined(outer, query.with))
            .await?
            .returned
        else {
            return Ok(None);
        };
        let rows = self.collect(&returned).await?;
        self.planner.query_of(rows).map(Some)
    }

    async fn run_subquery(&mut self, query: &mut ast::Query, outer: &Option<With>) -> Result<()> {
        if let Some(rows) = self.rows_if_locking(query, outer).await? {
            *query = self.planner.query_of(rows)?;
        }
        Ok(())
    }

    async fn rows_if_locking(
        &mut self,
        query: &mut ast::Query,
        outer: &Option<With>,
    ) -> Result<Option<(SchemaRef, Vec<RecordBatch>)>> {
        if effects_of(query).locks {
            self.run_effects_in(query, outer, false).await?;
        }
        if query.locks.is_empty() {
            return Ok(None);
        }
        self.locked_rows(ast::Query {
            with: joined(outer, query.with.clone()),
            ..query.clone()
        })
        .await
        .map(Some)
    }

    async fn run_clauses(
        &mut self,
        from: Option<&mut Vec<ast::TableWithJoins>>,
        selection: &mut Option<Expr>,
        outer: &Option<With>,
    ) -> Result<()> {
        let mut factors = Vec::new();
        for table in from.into_iter().flatten() {
            factors.push(&mut table.relation);
            factors.extend(table.joins.iter_mut().map(|join| &mut join.relation));
        }
        for factor in factors {
            if let TableFactor::Derived { subquery, .. } = factor {
                self.run_subquery(subquery, outer).await?;
            }
        }
        let mut conditions: Vec<&mut Expr> = selection.iter_mut().collect();
        while let Some(condition) = conditions.pop() {
            match condition {
                Expr::BinaryOp { left, right, .. } => {
                    conditions.extend([left.as_mut(), right.as_mut()])
                }
                Expr::Nested(inner) | Expr::UnaryOp { expr: inner, .. } => conditions.push(inner),
                Expr::Exists { subquery, .. } => self.run_subquery(subquery, outer).await?,
                other => self.inline_locked(other, outer).await?,
            }
        }
        Ok(())
    }

    /// Replaces a subquery that locks by its values, which an index can then look up.
    async fn inline_locked(&mut self, expr: &mut Expr, outer: &Option<With>) -> Result<()> {
        let (Expr::Subquery(query)
        | Expr::InSubquery {
            subquery: query, ..
        }) = expr
        else {
            return Ok(());
        };
        let Some((schema, batches)) = self.rows_if_locking(query, outer).await? else {
            return Ok(());
        };
        let [field] = &schema.fields()[..] else {
            return Err(SqlState::SYNTAX_ERROR.error("subquery must return only one column"));
        };
        let mut list = Vec::new();
        for batch in &batches {
            for row in 0..batch.num_rows() {
                list.push(
                    self.parameters
                        .add(ScalarValue::try_from_array(batch.column(0), row)?),
                );
            }
        }
        *expr = match expr {
            Expr::InSubquery { negated, .. } if list.is_empty() => {
                parse_expr(&negated.to_string())?
            }
            Expr::InSubquery { expr, negated, .. } => Expr::InList {
                expr: expr.clone(),
                list,
                negated: *negated,
            },
            _ if list.len() > 1 => {
                return Err(SqlState::CARDINALITY_VIOLATION
                    .error("more than one row returned by a subquery used as an expression"));
            }
            _ => list.pop().map_or_else(
                || ScalarValue::try_from(field.data_type()).map(|null| self.parameters.add(null)),
                Ok,
            )?,
        };
        Ok(())
    }
}

impl Planner<'_> {
    pub(super) fn query_of(
        &mut self,
        (schema, batches): (SchemaRef, Vec<RecordBatch>),
    ) -> Result<ast::Query> {
        let name = format!("plait_held_rows_{}", self.state.table_functions().len());
        self.state.register_udtf(
            &name,
            Arc::new(HeldRows(Arc::new(MemTable::try_new(
                schema,
                vec![batches],
            )?))),
        );
        parse_query(&format!("SELECT * FROM {name}()"))
    }
}
