//! INSERT. Values are converted to their columns' types as they are stored.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{self, Spanned};
use datafusion::sql::sqlparser::tokenizer::Span;
use plaitdb_tables::{Privilege, TableDefinition};

use super::change::table_reference;
use super::effects::joined;
use super::write::{PlannedWrite, WriteKind};
use super::{Planner, values};
use crate::sql::{OVERRIDING_MARK, placed, refuse_if, single_name, unsupported};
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
        let (mut columns, mut seen) = (Vec::new(), HashSet::new());
        for (name, span) in names {
            let position = table.position_of(name).map_err(placed(*span))?;
            if !seen.insert(position) {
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

    /// With no `names`, every column that is not generated.
    pub(super) fn for_copy(table: Arc<TableDefinition>, names: &[(String, Span)]) -> Result<Self> {
        let mut target = Self::new(table, names)?;
        target.columns = target
            .table
            .copied_columns(names.first().map(|_| target.columns))?;
        Ok(target)
    }

    /// For each column of the table, which of the statement's values it gets.
    pub(super) fn sources(&self) -> Vec<Option<usize>> {
        let mut sources = vec![None; self.table.columns().len()];
        for (index, position) in self.columns.iter().enumerate().rev() {
            sources[*position] = Some(index);
        }
        sources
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
    let select = match query {
        ast::SetExpr::Select(select) => select,
        ast::SetExpr::Query(inner) => return name_outputs_apart(&mut inner.body),
        _ => return,
    };
    let mut columns = HashSet::new();
    for (position, item) in select.projection.iter_mut().enumerate() {
        let ast::SelectItem::UnnamedExpr(value) = item else {
            continue;
        };
        let is_column = matches!(
            value,
            ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)
        );
        if !is_column || !columns.insert(value.to_string()) {
            *item = values::numbered(value.clone(), position + 1);
        }
    }
}

/// An INSERT whose table and columns have been looked up.
pub(super) struct BoundInsert {
    target: Target,
    /// The table as the statement names it.
    written: ast::TableWithJoins,
    source: Source,
    overwrites: bool,
    overrides_identity: bool,
    on_conflict: Option<ast::OnConflict>,
    returning: Option<Vec<ast::SelectItem>>,
}

impl BoundInsert {
    /// Its rows, if they need no plan.
    pub(super) fn literal_rows(&self) -> Result<Option<(Arc<TableDefinition>, RecordBatch)>> {
        match (
            &self.source,
            self.overwrites,
            &self.on_conflict,
            &self.returning,
        ) {
            (Source::Values(rows), false, None, None) => {
                Ok(values::literal_batch(&self.target, rows)?
                    .map(|batch| (self.target.table.clone(), batch)))
            }
            _ => Ok(None),
        }
    }

    /// Refuses values for the columns that take none.
    fn check_identities(&self) -> Result<()> {
        for (index, position) in self
            .target
            .columns
            .iter()
            .enumerate()
            .filter(|(_, position)| {
                !self.overrides_identity
                    || self.target.table.columns()[**position].generated.is_some()
            })
        {
            if !matches!(&self.source, Source::Values(rows) if rows.iter().all(|row| values::is_default(&row[index])))
            {
                self.target.table.columns()[*position].check_assignable()?;
            }
        }
        Ok(())
    }
}

impl Planner<'_> {
    pub(super) fn bind_insert(&self, mut insert: ast::Insert) -> Result<BoundInsert> {
        refuse_if(insert.output.is_some(), "OUTPUT")?;
        refuse_if(
            insert.or.is_some() || insert.ignore || insert.replace_into,
            "replacing or ignoring rows without ON CONFLICT",
        )?;
        let mut overrides_identity = matches!(insert.partitioned.as_deref(), Some([ast::Expr::Identifier(mark)]) if mark.value == OVERRIDING_MARK);
        // Right after the table's name, the parser takes it for an alias and a column.
        if matches!(&insert.columns[..], [mark] if single_name(mark).is_ok_and(|mark| mark == OVERRIDING_MARK))
        {
            (overrides_identity, insert.table_alias, insert.columns) = (true, None, Vec::new());
        }
        let has_options = !insert.assignments.is_empty()
            || (insert.partitioned.is_some() && !overrides_identity)
            || !insert.after_columns.is_empty()
            || insert.priority.is_some()
            || insert.insert_alias.is_some()
            || insert.settings.is_some()
            || insert.format_clause.is_some()
            || insert.multi_table_insert_type.is_some();
        let (ast::TableObject::TableName(name), false) = (insert.table, has_options) else {
            return Err(unsupported("this form of INSERT"));
        };
        let on_conflict = match insert.on {
            None => None,
            Some(ast::OnInsert::OnConflict(clause)) if !insert.overwrite => Some(clause),
            Some(other) => return Err(unsupported(other.to_string().trim())),
        };
        let names = insert
            .columns
            .iter()
            .map(|name| Ok((single_name(name)?, name.span())));
        let mut bound = BoundInsert {
            target: Target::new(
                self.permitted_table(&name, Privilege::Insert)?,
                &names.collect::<Result<Vec<_>>>()?,
            )?,
            written: table_reference(name, insert.table_alias.map(|alias| alias.alias))?,
            source: match insert.source.map(|query| values::rows_of(*query)) {
                None => Source::Values(vec![Vec::new()]),
                Some(Ok(rows)) => Source::Values(rows),
                Some(Err(query)) => Source::Query(query),
            },
            overwrites: insert.overwrite,
            overrides_identity,
            on_conflict,
            returning: insert.returning,
        };
        if let Source::Values(rows) = &bound.source {
            let width = rows.first().map_or(0, Vec::len);
            if rows.iter().any(|row| row.len() != width) {
                return Err(
                    SqlState::SYNTAX_ERROR.error("VALUES lists must all be the same length")
                );
            }
            bound.target.fit_to(width)?;
            bound.check_identities()?;
        }
        Ok(bound)
    }

    pub(super) async fn plan_insert(
        &self,
        mut bound: BoundInsert,
        with: &Option<ast::With>,
    ) -> Result<PlannedWrite> {
        let rows = match &bound.source {
            Source::Query(query) => {
                let mut query = ast::Query {
                    with: joined(with, query.with.clone()),
                    ..*query.clone()
                };
                name_outputs_apart(&mut query.body);
                self.plan_query(query).await?
            }
            Source::Values(rows) if bound.target.columns.is_empty() => {
                refuse_if(rows.len() != 1, "more than one empty row")?;
                LogicalPlanBuilder::empty(true).build()?
            }
            Source::Values(rows) => {
                self.plan_query(ast::Query {
                    with: with.clone(),
                    ..values::typed_query(&bound.target, rows.clone())?
                })
                .await?
            }
        };
        bound.target.fit_to(rows.schema().fields().len())?;
        bound.check_identities()?;
        let mut write = self.plan_store(&bound.target, rows)?;
        let (table, from) = self.changed_table(bound.written, Vec::new(), with)?;
        if bound.overwrites {
            self.binding
                .session
                .require(Privilege::Delete, table.name())?;
            write.kind = WriteKind::Overwrite;
        } else if let Some(clause) = bound.on_conflict {
            write.kind = self
                .plan_on_conflict(&table, from[0].clone(), clause, with)
                .await?;
        }
        write.returning = self.plan_returning(with, bound.returning, from).await?;
        Ok(write)
    }

    /// Stores `rows`, which have the target's columns. The others take their defaults.
    pub(super) fn plan_store(&self, target: &Target, rows: LogicalPlan) -> Result<PlannedWrite> {
        let (table, given) = (
            self.binding.table_provider(target.table.clone())?,
            rows.schema().columns(),
        );
        let values =
            target.table.columns().iter().zip(target.sources()).map(
                |(column, source)| match source {
                    Some(index) => Expr::Column(given[index].clone()),
                    None => table
                        .get_column_default(&column.name)
                        .cloned()
                        .unwrap_or(lit(ScalarValue::Null)),
                },
            );
        Ok(PlannedWrite {
            values: values.collect(),
            table,
            kind: WriteKind::Insert,
            rows,
            returning: None,
        })
    }
}
