//! Runs INSERT, UPDATE and DELETE, once they are planned.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast;
use parking_lot::Mutex;
use plaitdb_storage::TreeId;
use plaitdb_tables::{Change, OnConflict, PlaitTable, RowSink, identify_rows, write_plan};

use super::row_plan::{RowPlan, has_subquery, unnamed_rows};
use super::{Dispatcher, Planner, count_of, leading_words};
use crate::session::NEXT_VALUE;
use crate::session::expressions::constants;
use crate::sql::unsupported;
use crate::{Outcome, Result};

pub(crate) struct PlannedWrite {
    pub table: Arc<PlaitTable>,
    pub kind: WriteKind,
    /// The source of an INSERT. Otherwise the table's chosen rows, joined with any others.
    pub rows: LogicalPlan,
    /// For each column of the table, over `rows`. A DELETE has none.
    pub values: Vec<Expr>,
    /// Over the table's columns, followed by those that it is joined with.
    pub returning: Option<RowPlan>,
}

pub(crate) enum WriteKind {
    Insert,
    Overwrite,
    Upsert {
        indexes: Vec<TreeId>,
        update: Option<RowPlan>,
        assigned: Vec<usize>,
    },
    Update {
        assigned: Vec<usize>,
    },
    Delete,
}

impl WriteKind {
    pub(crate) fn command(&self) -> &'static str {
        match self {
            Self::Update { .. } => "UPDATE",
            Self::Delete => "DELETE",
            _ => "INSERT",
        }
    }
}

/// What a statement has written.
pub(super) struct Written {
    pub command: &'static str,
    pub count: u64,
    /// A query for what it returns.
    pub returned: Option<LogicalPlan>,
}

impl Planner<'_> {
    pub(crate) async fn plan_write(
        &self,
        statement: ast::Statement,
        with: &Option<ast::With>,
    ) -> Result<PlannedWrite> {
        match statement {
            ast::Statement::Insert(insert) => {
                self.plan_insert(self.bind_insert(insert)?, with).await
            }
            ast::Statement::Update(update) => self.plan_update(update, with).await,
            ast::Statement::Delete(delete) => self.plan_delete(delete, with).await,
            other => Err(unsupported(leading_words(&other))),
        }
    }

    pub(super) async fn plan_returning(
        &self,
        with: &Option<ast::With>,
        items: Option<Vec<ast::SelectItem>>,
        from: Vec<ast::TableWithJoins>,
    ) -> Result<Option<RowPlan>> {
        let Some(items) = items else {
            return Ok(None);
        };
        let (rows, outputs) = self.plan_select(with, items, from, None).await?;
        Ok(Some(RowPlan {
            input: rows.schema().clone(),
            filter: None,
            outputs,
        }))
    }

    /// A plan that writes, and yields the number of rows.
    pub(super) fn plan_of(
        &self,
        write: PlannedWrite,
        sink: Option<RowSink>,
    ) -> Result<LogicalPlan> {
        let PlannedWrite {
            table,
            kind,
            mut rows,
            mut values,
            ..
        } = write;
        // A constant that its column cannot take is an error even if no row is changed.
        let assigned = match &kind {
            WriteKind::Update { .. } => &values[..],
            WriteKind::Upsert {
                update: Some(update),
                ..
            } => &update.outputs,
            _ => &[],
        };
        constants(
            &self.state,
            assigned
                .iter()
                .filter(|value| {
                    !value.any_column_refs() && !value.is_volatile() && !has_subquery(value)
                })
                .cloned()
                .collect(),
        )?;
        let change = match kind {
            WriteKind::Insert => Change::Insert,
            WriteKind::Overwrite => Change::Overwrite,
            WriteKind::Upsert {
                indexes,
                update,
                assigned,
            } => Change::Upsert(OnConflict {
                indexes,
                assigned,
                update: update
                    .map(|update| update.into_function(&self.state))
                    .transpose()?,
            }),
            WriteKind::Update { assigned } => Change::Update { assigned },
            WriteKind::Delete => Change::Delete,
        };
        if matches!(change, Change::Update { .. } | Change::Delete) {
            let others = rows.schema().columns().split_off(values.len());
            let identity;
            (rows, identity) = identify_rows(&rows, &table, matches!(change, Change::Delete))?;
            values.extend(identity);
            values.extend(
                others
                    .into_iter()
                    .filter(|_| sink.is_some())
                    .map(Expr::Column),
            );
        }
        Ok(write_plan(
            rows,
            values,
            table.definition().name().reference(),
            &table,
            change,
            sink,
        )?)
    }
}

impl Dispatcher<'_> {
    pub(super) async fn run_write(
        &self,
        statement: ast::Statement,
        with: &Option<ast::With>,
    ) -> Result<Outcome> {
        match self.write_rows(statement, with).await? {
            Written {
                returned: Some(query),
                command,
                ..
            } => Ok(self.rows(query).await?.of_command(command)),
            Written { command, count, .. } => Ok(Outcome::counted(command, count)),
        }
    }

    pub(super) async fn write_rows(
        &self,
        statement: ast::Statement,
        with: &Option<ast::With>,
    ) -> Result<Written> {
        let planned = match statement {
            ast::Statement::Insert(insert) => {
                let bound = self.bind_insert(insert)?;
                if let Some((table, batch)) = bound.literal_rows()? {
                    let count = self
                        .statement
                        .write(move |writer| writer.insert_all(&table, &[batch]))
                        .await?;
                    return Ok(Written {
                        command: "INSERT",
                        count,
                        returned: None,
                    });
                }
                self.plan_insert(bound, with).await?
            }
            other => self.plan_write(other, with).await?,
        };
        self.write_planned(planned).await
    }

    pub(super) async fn write_planned(&self, mut write: PlannedWrite) -> Result<Written> {
        let (command, returning, batches) = (
            write.kind.command(),
            write.returning.take(),
            Arc::new(Mutex::new(Vec::<RecordBatch>::new())),
        );
        let sink = returning.is_some().then(|| {
            let (batches, held) = (batches.clone(), self.held.clone());
            Arc::new(move |columns| {
                batches.lock().push(held.keep(unnamed_rows(columns)?)?);
                Ok(())
            }) as RowSink
        });
        // One thread gives rows their numbers in the order in which they come.
        let is_numbering = |value: &Expr| {
            value
                .exists(|part| {
                    Ok(matches!(part, Expr::ScalarFunction(call) if call.name() == NEXT_VALUE))
                })
                .unwrap_or(true)
        };
        let in_order = write.values.iter().any(is_numbering).then(|| {
            let mut state = self.state.clone();
            state.config_mut().options_mut().execution.target_partitions = 1;
            state
        });
        let count = count_of(
            in_order.as_ref().unwrap_or(&self.state),
            self.plan_of(write, sink)?,
        )
        .await?;
        let batches = std::mem::take(&mut *batches.lock());
        Ok(Written {
            command,
            count,
            returned: returning
                .map(|returning| returning.over(batches))
                .transpose()?,
        })
    }
}
