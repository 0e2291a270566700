//! UPDATE and DELETE, planned as a query for the rows and their new values.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, AssignmentTarget, Spanned};
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::{Privilege, TableDefinition};

use super::insert::Target;
use super::write::{PlannedWrite, WriteKind};
use super::{Planner, has_subquery, values};
use crate::session::skip_read_checks;
use crate::sql::{parse_expr, parse_query, refuse_if, single_name, table_alias, unsupported};
use crate::{Result, SqlState};

impl Planner<'_> {
    pub(super) async fn plan_update(
        &self,
        update: ast::Update,
        with: &Option<ast::With>,
    ) -> Result<PlannedWrite> {
        refuse_if(update.output.is_some(), "OUTPUT")?;
        refuse_if(update.or.is_some(), "UPDATE OR")?;
        refuse_if(
            !update.order_by.is_empty() || update.limit.is_some(),
            "ORDER BY or LIMIT in UPDATE",
        )?;
        let others = match update.from {
            Some(
                ast::UpdateTableFromKind::BeforeSet(from)
                | ast::UpdateTableFromKind::AfterSet(from),
            ) => from,
            None => Vec::new(),
        };
        let (table, from) = self.changed_table(update.table, others, with)?;
        let (assigned, items) = assignments(&table, update.assignments)?;
        self.binding
            .session
            .require(Privilege::Update, table.name())?;
        let (rows, new_values) = self
            .plan_changed_rows(&table, with, items, &from, update.selection)
            .await?;
        Ok(PlannedWrite {
            values: whole_row(&table, rows.schema().columns(), &assigned, new_values),
            table: self.binding.table_provider(table)?,
            kind: WriteKind::Update { assigned },
            rows,
            returning: self.plan_returning(with, update.returning, from).await?,
        })
    }

    pub(super) async fn plan_delete(
        &self,
        delete: ast::Delete,
        with: &Option<ast::With>,
    ) -> Result<PlannedWrite> {
        refuse_if(delete.output.is_some(), "OUTPUT")?;
        refuse_if(
            !delete.order_by.is_empty() || delete.limit.is_some(),
            "ORDER BY or LIMIT in DELETE",
        )?;
        let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) =
            delete.from;
        let (Ok([only]), true) = (<[_; 1]>::try_from(from), delete.tables.is_empty()) else {
            return Err(unsupported("deleting from several tables at once"));
        };
        let (table, from) = self.changed_table(only, delete.using.unwrap_or_default(), with)?;
        self.binding
            .session
            .require(Privilege::Delete, table.name())?;
        let (rows, _) = self
            .plan_changed_rows(
                &table,
                with,
                vec![values::numbered(parse_expr("1")?, 1)],
                &from,
                delete.selection,
            )
            .await?;
        Ok(PlannedWrite {
            table: self.binding.table_provider(table)?,
            kind: WriteKind::Delete,
            rows,
            values: Vec::new(),
            returning: self.plan_returning(with, delete.returning, from).await?,
        })
    }

    /// A change that reads nothing, such as `DELETE FROM t`, needs no SELECT privilege.
    async fn plan_changed_rows(
        &self,
        table: &TableDefinition,
        with: &Option<ast::With>,
        items: Vec<ast::SelectItem>,
        from: &[ast::TableWithJoins],
        selection: Option<ast::Expr>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let may_read = self
            .binding
            .session
            .require(Privilege::Select, table.name());
        let stop = |_: &ast::ObjectName| ControlFlow::Break(());
        let names_others = || {
            with.is_some()
                || from.len() > 1
                || ast::visit_relations(&items, stop).is_break()
                || ast::visit_relations(&selection, stop).is_break()
        };
        if may_read.is_ok() || names_others() {
            return self
                .plan_select(with, items, from.to_vec(), selection)
                .await;
        }
        let mut unchecked = self.clone();
        skip_read_checks(&mut unchecked.state, self.binding);
        let (rows, values) = unchecked
            .plan_select(with, items, from.to_vec(), selection)
            .await?;
        match rows
            .expressions()
            .iter()
            .chain(&values)
            .any(|expr| expr.any_column_refs() || has_subquery(expr))
        {
            true => may_read.map(|()| (rows, values)),
            false => Ok((rows, values)),
        }
    }

    /// The table, and a FROM list that starts with it.
    pub(super) fn changed_table(
        &self,
        mut target: ast::TableWithJoins,
        others: Vec<ast::TableWithJoins>,
        with: &Option<ast::With>,
    ) -> Result<(Arc<TableDefinition>, Vec<ast::TableWithJoins>)> {
        let (
            ast::TableFactor::Table {
                name,
                alias,
                args: None,
                ..
            },
            true,
        ) = (&mut target.relation, target.joins.is_empty())
        else {
            return Err(unsupported("changing anything but a single table"));
        };
        refuse_if(
            alias
                .as_ref()
                .is_some_and(|alias| !alias.columns.is_empty()),
            "renaming the columns of the table to be changed",
        )?;
        let table = self.stored_table(name)?;
        if with
            .iter()
            .flat_map(|with| &with.cte_tables)
            .any(|query| normalize_identifier(&query.alias.name) == table.name().name)
        {
            // A WITH query of the same name must not stand in for it.
            *name = [&table.name().schema, &table.name().name]
                .map(|part| ast::Ident::with_quote('"', part))
                .to_vec()
                .into();
        }
        Ok((table, [vec![target], others].concat()))
    }
}

/// The positions of the columns that a SET list assigns, and their values as a select list.
pub(super) fn assignments(
    table: &Arc<TableDefinition>,
    assignments: Vec<ast::Assignment>,
) -> Result<(Vec<usize>, Vec<ast::SelectItem>)> {
    let (mut names, mut seen, mut new_values) = (Vec::new(), HashSet::new(), Vec::new());
    for assignment in assignments {
        let (columns, values) = match (assignment.target, assignment.value) {
            (AssignmentTarget::ColumnName(column), value) => (vec![column], vec![value]),
            (AssignmentTarget::Tuple(columns), ast::Expr::Tuple(values)) => (columns, values),
            (AssignmentTarget::Tuple(columns), ast::Expr::Subquery(query)) => {
                let values = (0..columns.len())
                    .map(|position| one_column(&query, position, columns.len()))
                    .collect::<Result<_>>()?;
                (columns, values)
            }
            _ => {
                return Err(unsupported(
                    "setting several columns from anything but a list of values or a subquery",
                ));
            }
        };
        if columns.len() != values.len() {
            return Err(
                SqlState::SYNTAX_ERROR.error("number of columns does not match number of values")
            );
        }
        for column in &columns {
            let name = single_name(column)?;
            if !seen.insert(name.clone()) {
                return Err(SqlState::SYNTAX_ERROR
                    .error(format!("multiple assignments to same column \"{name}\"")));
            }
            names.push((name, column.span()));
        }
        new_values.extend(values);
    }
    let (positions, mut items) = (Target::new(table.clone(), &names)?.columns, Vec::new());
    for (position, value) in positions.iter().zip(new_values) {
        let column = &table.columns()[*position];
        if !values::is_default(&value) {
            column.check_assignable()?;
        }
        items.push(values::numbered(
            values::assigned(value, column)?,
            *position,
        ));
    }
    Ok((positions, items))
}

/// A subquery for one column of the row that `query` gives.
fn one_column(query: &ast::Query, position: usize, count: usize) -> Result<ast::Expr> {
    let mut query = query.clone();
    let has_fixed_rows =
        query.order_by.is_none() && query.limit_clause.is_none() && query.fetch.is_none();
    match query.body.as_mut() {
        ast::SetExpr::Select(select)
            if has_fixed_rows && select.distinct.is_none() && select.projection.len() == count =>
        {
            select.projection = vec![select.projection.swap_remove(position)];
            Ok(ast::Expr::Subquery(Box::new(query)))
        }
        _ => Err(unsupported(
            "setting several columns from a subquery that sorts, limits or does not list each of them",
        )),
    }
}

/// The table's columns, which come first in `columns`, with the assigned ones replaced.
pub(super) fn whole_row(
    table: &TableDefinition,
    columns: Vec<Column>,
    assigned: &[usize],
    new_values: Vec<Expr>,
) -> Vec<Expr> {
    let mut row: Vec<Expr> = columns
        .into_iter()
        .take(table.columns().len())
        .map(Expr::Column)
        .collect();
    for (position, value) in assigned.iter().zip(new_values) {
        row[*position] = value.unalias();
    }
    row
}

pub(super) fn table_reference(
    name: ast::ObjectName,
    alias: Option<ast::Ident>,
) -> Result<ast::TableWithJoins> {
    let ast::SetExpr::Select(mut select) = *parse_query("SELECT 1 FROM t")?.body else {
        return Err(SqlState::INTERNAL_ERROR.error("a SELECT was not parsed as one"));
    };
    let mut table = select.from.swap_remove(0);
    if let ast::TableFactor::Table {
        name: own_name,
        alias: own_alias,
        ..
    } = &mut table.relation
    {
        *own_name = name;
        *own_alias = alias.map(table_alias);
    }
    Ok(table)
}
