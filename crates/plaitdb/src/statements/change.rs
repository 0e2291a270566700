//! UPDATE and DELETE, brought into the form that DataFusion's planner gets right.

use std::sync::Arc;

use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};
use datafusion::sql::sqlparser::ast::{self, AssignmentTarget, Spanned};
use plaitdb_tables::TableDefinition;

use super::insert::Target;
use super::{Dispatcher, values};
use crate::session::table_provider;
use crate::sql::{parse_query, refuse_if, single_name, unsupported};
use crate::{Result, SqlState};

impl Dispatcher<'_> {
    pub(super) async fn plan_update(&self, mut update: ast::Update) -> Result<LogicalPlan> {
        refuse_if(update.from.is_some(), "UPDATE … FROM")?;
        refuse_if(
            update.returning.is_some() || update.output.is_some(),
            "RETURNING",
        )?;
        refuse_if(update.or.is_some(), "UPDATE OR")?;
        refuse_if(
            !update.order_by.is_empty() || update.limit.is_some(),
            "ORDER BY or LIMIT in UPDATE",
        )?;
        let table = self.changed_table(&update.table)?;

        let (mut names, mut new_values) = (Vec::new(), Vec::new());
        for assignment in std::mem::take(&mut update.assignments) {
            let (columns, values) = match (assignment.target, assignment.value) {
                (AssignmentTarget::ColumnName(column), value) => (vec![column], vec![value]),
                (AssignmentTarget::Tuple(columns), ast::Expr::Tuple(values)) => (columns, values),
                _ => {
                    return Err(unsupported(
                        "setting several columns from anything but a list of values",
                    ));
                }
            };
            if columns.len() != values.len() {
                return Err(SqlState::SYNTAX_ERROR
                    .error("number of columns does not match number of values"));
            }
            for column in &columns {
                let name = single_name(column)?;
                if names.iter().any(|(earlier, _)| *earlier == name) {
                    return Err(SqlState::SYNTAX_ERROR
                        .error(format!("multiple assignments to same column \"{name}\"")));
                }
                names.push((name, column.span()));
            }
            new_values.extend(values);
        }
        for (position, value) in Target::new(table.clone(), &names)?
            .columns
            .into_iter()
            .zip(new_values)
        {
            let column = &table.columns()[position];
            update.assignments.push(ast::Assignment {
                target: AssignmentTarget::ColumnName(
                    ast::Ident::with_quote('"', &column.name).into(),
                ),
                value: values::assigned(value, column)?,
            });
        }
        self.plan(ast::Statement::Update(update)).await
    }

    /// DataFusion's DELETE forgets the table's alias, so the rows are planned as a query.
    pub(super) async fn plan_delete(&self, delete: ast::Delete) -> Result<LogicalPlan> {
        refuse_if(delete.using.is_some(), "DELETE … USING")?;
        refuse_if(
            delete.returning.is_some() || delete.output.is_some(),
            "RETURNING",
        )?;
        refuse_if(
            !delete.order_by.is_empty() || delete.limit.is_some(),
            "ORDER BY or LIMIT in DELETE",
        )?;
        let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) =
            delete.from;
        let ([only], []) = (from.as_slice(), delete.tables.as_slice()) else {
            return Err(unsupported("deleting from several tables at once"));
        };
        let table = self.changed_table(only)?;

        let mut query = parse_query("SELECT *")?;
        if let ast::SetExpr::Select(select) = query.body.as_mut() {
            (select.from, select.selection) = (from, delete.selection);
        }
        let LogicalPlan::Projection(all_columns) = self.plan_query(query).await? else {
            return Err(unsupported("this form of DELETE"));
        };
        let name = table.name().reference();
        let target = provider_as_source(table_provider(self.database, table)?);
        Ok(LogicalPlan::Dml(DmlStatement::new(
            name,
            target,
            WriteOp::Delete,
            all_columns.input,
        )))
    }

    fn changed_table(&self, table: &ast::TableWithJoins) -> Result<Arc<TableDefinition>> {
        match &table.relation {
            ast::TableFactor::Table {
                name, args: None, ..
            } if table.joins.is_empty() => self.stored_table(name),
            _ => Err(unsupported("changing anything but a single table")),
        }
    }
}
