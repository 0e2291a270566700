//! SELECT … FOR UPDATE and FOR SHARE. The query also yields its rows' ids, which are then locked
//! in the order of its result.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, SchemaRef, UInt64Type};
use datafusion::common::{Column, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, Limit, LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::sql::sqlparser::ast::{self, LockClause};
use futures::TryStreamExt;
use plaitdb_storage::RowId;
use plaitdb_tables::{
    PlaitTable, Privilege, ROW_ID_COLUMN, RowLock, TableDefinition, expose_row_ids,
};

use super::Dispatcher;
use crate::session::expressions::constants;
use crate::sql::{single_name, unsupported};
use crate::{Result, SqlState};

/// How much further a query looks each time that too many of its rows were locked by others.
const LIMIT_GROWTH: usize = 8;

pub(crate) fn row_lock(clause: &LockClause) -> RowLock {
    RowLock {
        is_shared: clause.lock_type == ast::LockType::Share,
        no_wait: clause.nonblock == Some(ast::NonBlock::Nowait),
        skips_locked: clause.nonblock == Some(ast::NonBlock::SkipLocked),
    }
}

/// Adds a column of row ids to a plan for each table that is to be locked.
struct Exposer {
    /// Each clause's table, if it names one, and whether it has met that.
    clauses: Vec<(Option<String>, RowLock, bool)>,
    locked: Vec<(Arc<TableDefinition>, RowLock)>,
}

impl Exposer {
    fn lock_for(&mut self, name: &str, inherited: Option<RowLock>) -> Option<RowLock> {
        let mut strongest = inherited;
        for (_, lock, is_met) in self
            .clauses
            .iter_mut()
            .filter(|(table, ..)| table.as_deref().is_none_or(|table| table == name))
        {
            *is_met = true;
            let known = strongest.unwrap_or(*lock);
            strongest = Some(RowLock {
                is_shared: known.is_shared && lock.is_shared,
                no_wait: known.no_wait || lock.no_wait,
                skips_locked: known.skips_locked || lock.skips_locked,
            });
        }
        strongest
    }

    fn expose(&mut self, plan: &LogicalPlan, mut lock: Option<RowLock>) -> Result<LogicalPlan> {
        match plan {
            LogicalPlan::TableScan(scan) => {
                let (lock, provider) = (
                    self.lock_for(scan.table_name.table(), lock),
                    source_as_provider(&scan.source)?,
                );
                let Some((table, lock)) = provider.downcast_ref::<PlaitTable>().zip(lock) else {
                    return Ok(plan.clone());
                };
                self.locked.push((table.definition().clone(), lock));
                return Ok(expose_row_ids(plan, &id_column(self.locked.len() - 1), lock)?.0);
            }
            LogicalPlan::SubqueryAlias(alias) => {
                lock = self.lock_for(alias.alias.table(), lock);
                if lock.is_none() {
                    return Ok(plan.clone());
                }
            }
            LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) => return Ok(plan.clone()),
            LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Join(_) => {}
            _ => {
                return Err(unsupported(
                    "FOR UPDATE or FOR SHARE with DISTINCT, GROUP BY, aggregates, windows or set operations",
                ));
            }
        }
        let first = self.locked.len();
        let mut inputs: Vec<_> = plan
            .inputs()
            .into_iter()
            .map(|input| self.expose(input, lock))
            .collect::<Result<_>>()?;
        let LogicalPlan::Projection(projection) = plan else {
            return Ok(plan.with_new_exprs(plan.expressions(), inputs)?);
        };
        let (input, mut outputs) = (inputs.swap_remove(0), projection.expr.clone());
        for number in first..self.locked.len() {
            outputs.push(Expr::Column(Column::from(
                input
                    .schema()
                    .qualified_field_with_unqualified_name(&id_column(number))?,
            )));
        }
        Ok(LogicalPlan::Projection(Projection::try_new(
            outputs,
            Arc::new(input),
        )?))
    }
}

fn id_column(number: usize) -> String {
    format!("{ROW_ID_COLUMN}_{number}")
}

impl Dispatcher<'_> {
    pub(super) async fn locked_rows(
        &self,
        mut query: ast::Query,
    ) -> Result<(SchemaRef, Vec<RecordBatch>)> {
        let clause = |clause: LockClause| {
            Ok((
                clause.of.as_ref().map(single_name).transpose()?,
                row_lock(&clause),
                false,
            ))
        };
        let mut exposer = Exposer {
            clauses: std::mem::take(&mut query.locks)
                .into_iter()
                .map(clause)
                .collect::<Result<_>>()?,
            locked: Vec::new(),
        };
        let (rows, skip, fetch) = match self.plan_query(query).await? {
            LogicalPlan::Limit(Limit { skip, fetch, input }) => (
                Arc::unwrap_or_clone(input),
                self.row_count(skip)?.unwrap_or(0),
                self.row_count(fetch)?,
            ),
            rows => (rows, 0, None),
        };
        let (width, rows) = (rows.schema().fields().len(), exposer.expose(&rows, None)?);
        for (table, _) in &exposer.locked {
            self.binding
                .session
                .require(Privilege::Update, table.name())?;
        }
        if let Some((Some(name), ..)) = exposer
            .clauses
            .iter()
            .find(|(name, _, is_met)| name.is_some() && !is_met)
        {
            return Err(SqlState::UNDEFINED_TABLE.error(format!(
                "relation \"{name}\" in FOR UPDATE clause not found in FROM clause"
            )));
        }
        let (wanted, shown) = (
            fetch.map(|fetch| fetch.saturating_add(skip)),
            (0..width).collect::<Vec<_>>(),
        );
        let mut limit = wanted;
        loop {
            let plan = LogicalPlanBuilder::from(rows.clone())
                .limit(0, limit.map(|limit| limit.min(i64::MAX as usize)))?
                .build()?;
            let (mut input, mut batches, mut seen, mut kept) =
                (self.stream(&plan).await?, Vec::new(), 0, 0);
            while let Some(batch) = input.try_next().await? {
                seen += batch.num_rows();
                let mut is_shown = vec![false; batch.num_rows()];
                for (row, is_shown) in is_shown.iter_mut().enumerate() {
                    if Some(kept) != wanted
                        && self.lock_all(&exposer.locked, &batch, width, row).await?
                    {
                        kept += 1;
                        *is_shown = kept > skip;
                    }
                }
                batches.push(self.held.keep(filter_record_batch(
                    &batch.project(&shown)?,
                    &BooleanArray::from(is_shown),
                )?)?);
            }
            if Some(kept) == wanted || Some(seen) != limit {
                return Ok((Arc::new(input.schema().project(&shown)?), batches));
            }
            limit = limit.map(|limit| limit.saturating_mul(LIMIT_GROWTH));
        }
    }

    /// Returns false if the row is to be passed over.
    async fn lock_all(
        &self,
        locked: &[(Arc<TableDefinition>, RowLock)],
        batch: &RecordBatch,
        width: usize,
        row: usize,
    ) -> Result<bool> {
        for ((table, lock), ids) in locked.iter().zip(&batch.columns()[width..]) {
            let id = RowId(ids.as_primitive::<UInt64Type>().value(row));
            // An outer join leaves a NULL where it has found no row.
            if ids.is_valid(row) && !self.statement.lock_row_waiting(table, id, *lock).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn row_count(&self, count: Option<Box<Expr>>) -> Result<Option<usize>> {
        let Some(value) =
            constants(&self.state, count.into_iter().map(|count| *count).collect())?.pop()
        else {
            return Ok(None);
        };
        match value.cast_to(&DataType::Int64)? {
            ScalarValue::Int64(Some(count)) => usize::try_from(count).map(Some).map_err(|_| {
                SqlState::INVALID_PARAMETER_VALUE.error("LIMIT and OFFSET must not be negative")
            }),
            _ => Ok(None),
        }
    }
}
