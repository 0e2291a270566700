//! INSERT. Values are converted to their columns' types as they are stored.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, lit};
use datafusion::sql::sqlparser::ast::{self, Spanned};
use datafusion::sql::sqlparser::tokenizer::Span;
use plaitdb_tables::TableDefinition;

use super::{Dispatcher, values};
use crate::session::table_provider;
use crate::sql::{placed, refuse_if, single_name, unsupported};
use crate::{Result, SqlState};

/// A table, and which of its columns a statement gives values for, in the statement's order.
pub(super) struct Target {
    pub table: Arc<TableDefinition>,
    pub columns: Vec<usize>,
    columns_were_named: bool,
}

impl Target {
    /// With no `names`, every column.
    pub(super) fn new(table: Arc<TableDefinition>, names: &[(String, Span)]) -> Result<Self> {
        let mut columns = Vec::new();
        for (name, span) in names {
            let position = table.position_of(name).map_err(placed(*span))?;
            if columns.contains(&position) {
                let message = format!("column \"{name}\" specified more than once");
                return Err(placed(*span)(SqlState::DUPLICATE_COLUMN.error(message)));
            }
            columns.push(position);
        }
        if names.is_empty() {
            columns.extend(0..table.columns().len());
        }
        Ok(Self {
            table,
            columns,
            columns_were_named: !names.is_empty(),
        })
    }

    /// Without a list of columns, the values go to the first ones.
    fn fit_to(&mut self, values: usize) -> Result<()> {
        if values > self.columns.len() {
            return Err(
                SqlState::SYNTAX_ERROR.error("INSERT has more expressions than target columns")
            );
        }
        if values < self.columns.len() && self.columns_were_named {
            return Err(
                SqlState::SYNTAX_ERROR.error("INSERT has more target columns than expressions")
            );
        }
        self.columns.truncate(values);
        Ok(())
    }
}

enum Source {
    Values(Vec<Vec<ast::Expr>>),
    Query(Box<ast::Query>),
}

/// DataFusion refuses `SELECT id, 0, 0` for its repeated names, which an INSERT never looks at.
fn name_outputs_apart(query: &mut ast::SetExpr) {
    let ast::SetExpr::Select(select) = query else {
        return;
    };
    for position in 0..select.projection.len() {
        let (earlier, item) = (&select.projection[..position], &select.projection[position]);
        if let ast::SelectItem::UnnamedExpr(value) = item
            && (earlier.contains(item) || matches!(value, ast::Expr::Cast { .. }))
        {
            select.projection[position] = values::numbered(value.clone(), position + 1);
        }
    }
}

impl Dispatcher<'_> {
    pub(super) async fn insert(&self, insert: ast::Insert) -> Result<u64> {
        let (target, source, operation) = self.bind_insert(insert)?;
        if let (Source::Values(rows), InsertOp::Append) = (&source, operation)
            && let Some(batch) = values::literal_batch(&target, rows)?
        {
            return self
                .write(move |transaction| transaction.insert(&target.table, &[batch]))
                .await;
        }
        self.count(self.plan_source(target, source, operation).await?)
            .await
    }

    pub(super) async fn plan_insert(&self, insert: ast::Insert) -> Result<LogicalPlan> {
        let (target, source, operation) = self.bind_insert(insert)?;
        self.plan_source(target, source, operation).await
    }

    fn bind_insert(&self, insert: ast::Insert) -> Result<(Target, Source, InsertOp)> {
        refuse_if(insert.on.is_some(), "ON CONFLICT")?;
        refuse_if(
            insert.returning.is_some() || insert.output.is_some(),
            "RETURNING",
        )?;
        refuse_if(
            insert.or.is_some() || insert.ignore || insert.replace_into,
            "replacing or ignoring rows on INSERT",
        )?;
        let has_options = !insert.assignments.is_empty()
            || insert.partitioned.is_some()
            || !insert.after_columns.is_empty()
            || insert.priority.is_some()
            || insert.insert_alias.is_some()
            || insert.settings.is_some()
            || insert.format_clause.is_some()
            || insert.multi_table_insert_type.is_some();
        let (ast::TableObject::TableName(name), false) = (&insert.table, has_options) else {
            return Err(unsupported("this form of INSERT"));
        };
        let names = insert
            .columns
            .iter()
            .map(|name| Ok((single_name(name)?, name.span())));
        let mut target = Target::new(
            self.stored_table(name)?,
            &names.collect::<Result<Vec<_>>>()?,
        )?;

        let source = match insert.source.map(|query| values::rows_of(*query)) {
            None => Source::Values(vec![Vec::new()]),
            Some(Ok(rows)) => Source::Values(rows),
            Some(Err(query)) => Source::Query(query),
        };
        if let Source::Values(rows) = &source {
            let width = rows.first().map_or(0, Vec::len);
            if rows.iter().any(|row| row.len() != width) {
                return Err(
                    SqlState::SYNTAX_ERROR.error("VALUES lists must all be the same length")
                );
            }
            target.fit_to(width)?;
        }
        Ok((
            target,
            source,
            if insert.overwrite {
                InsertOp::Overwrite
            } else {
                InsertOp::Append
            },
        ))
    }

    async fn plan_source(
        &self,
        mut target: Target,
        source: Source,
        operation: InsertOp,
    ) -> Result<LogicalPlan> {
        let rows = match source {
            Source::Query(mut query) => {
                name_outputs_apart(&mut query.body);
                self.plan_query(*query).await?
            }
            Source::Values(rows) if target.columns.is_empty() => {
                refuse_if(rows.len() != 1, "more than one empty row")?;
                LogicalPlanBuilder::empty(true).build()?
            }
            Source::Values(rows) => self.plan_query(values::typed_query(&target, rows)?).await?,
        };
        target.fit_to(rows.schema().fields().len())?;
        self.plan_store(&target, rows, operation)
    }

    /// Stores `rows`, which have the target's columns. The others take their defaults.
    pub(super) fn plan_store(
        &self,
        target: &Target,
        rows: LogicalPlan,
        operation: InsertOp,
    ) -> Result<LogicalPlan> {
        let provider = table_provider(self.database, target.table.clone())?;
        let given = rows.schema().columns();
        let values = target
            .table
            .columns()
            .iter()
            .enumerate()
            .map(|(position, column)| {
                let value = match target.columns.iter().position(|filled| *filled == position) {
                    Some(index) => Expr::Column(given[index].clone()),
                    None => provider
                        .get_column_default(&column.name)
                        .cloned()
                        .unwrap_or(lit(ScalarValue::Null)),
                };
                value.alias(format!("value_{position}"))
            });
        let whole_rows =
            LogicalPlan::Projection(Projection::try_new(values.collect(), Arc::new(rows))?);
        let name = target.table.name().reference();
        Ok(LogicalPlanBuilder::insert_into(
            whole_rows,
            name,
            provider_as_source(provider),
            operation,
        )?
        .build()?)
    }
}
