//! EXPLAIN. With ANALYZE and no other option it draws Plait's tree; the rest is DataFusion's.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::execute_stream;
use datafusion::sql::parser::{ExplainStatement, Statement};
use datafusion::sql::sqlparser::ast;
use futures::TryStreamExt;
use plaitdb_optimizer::PlanTree;

use super::{Dispatcher, leading_words, written_by};
use crate::sql::{refuse_if, refuse_ignored_clauses, unsupported};
use crate::{Outcome, Result, Rows};

impl Dispatcher<'_> {
    pub(super) async fn explain(&self, mut explain: ExplainStatement) -> Result<Outcome> {
        let options = explain.options.clone();
        let draws_tree = options.analyze && !options.verbose && options.format.is_none();
        let Statement::Statement(explained) = explain.statement.as_mut() else {
            return Err(unsupported("EXPLAIN of this statement"));
        };
        let (write, with) = match explained.as_mut() {
            ast::Statement::Query(query) => match written_by(&mut query.body) {
                Some(write) => (write.clone(), query.with.clone()),
                None => {
                    if !options.analyze {
                        query.locks.clear();
                    }
                    refuse_ignored_clauses(query)?;
                    return match draws_tree {
                        true => {
                            self.draw_tree(&self.plan_any(*explain.statement).await?)
                                .await
                        }
                        false => {
                            self.rows(self.plan_any(Statement::Explain(explain)).await?)
                                .await
                        }
                    };
                }
            },
            write @ (ast::Statement::Insert(_)
            | ast::Statement::Update(_)
            | ast::Statement::Delete(_)) => (write.clone(), None),
            other => {
                return Err(unsupported(format_args!(
                    "EXPLAIN of {}",
                    leading_words(other)
                )));
            }
        };
        let plan = self.plan_of(self.plan_write(write, &with).await?, None)?;
        refuse_if(
            options.format.is_some(),
            "a FORMAT for EXPLAIN of a statement that writes",
        )?;
        if draws_tree {
            return self.draw_tree(&plan).await;
        }
        let explained = LogicalPlanBuilder::from(plan).explain(options.verbose, options.analyze)?;
        self.rows(explained.build()?).await
    }

    async fn draw_tree(&self, plan: &LogicalPlan) -> Result<Outcome> {
        let started = Instant::now();
        let plan = self.state.create_physical_plan(plan).await?;
        let planning = started.elapsed();
        // Before the run, which may change the tables that the estimates come from.
        let tree = PlanTree::new(&plan)?;
        let started = Instant::now();
        let mut rows = execute_stream(plan, self.state.task_ctx())?;
        while rows.try_next().await?.is_some() {}
        let times = [("Planning", planning), ("Execution", started.elapsed())];
        let mut lines = tree.lines();
        lines.extend(
            times.map(|(step, time)| format!("{step} time: {:.2} ms", time.as_secs_f64() * 1e3)),
        );
        let lines: ArrayRef = Arc::new(StringViewArray::from(lines));
        let rows = RecordBatch::try_from_iter([("QUERY PLAN", lines)])?;
        Ok(Outcome::Rows(Rows::ready(rows.schema(), vec![rows])))
    }
}
