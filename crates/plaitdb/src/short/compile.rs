//! Turns a statement into a program, if it is of a kind that has one.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use datafusion::sql::sqlparser::ast;
use plaitdb_storage::TreeId;
use plaitdb_tables::{Catalog, Formula, Privilege, ReferentialAction, RowLock, TableDefinition};

use super::flat::{column_at, fields_of, flatten, inlined};
use super::inputs::{Class, Hoister, Input, stored_value};
use super::join::Joiner;
use super::maps::MapReader;
use super::read::Reader;
use super::store::Cell;
use crate::client::Client;
use crate::session::expressions::analyzed;
use crate::sql::{Parameters, Statement, shown_names};
use crate::statements::{
    DeclaredTypes, PlannedWrite, Planner, RowPlan, WriteKind, declared_types, row_lock,
};

pub(super) struct Program {
    pub command: &'static str,
    pub inputs: Vec<Input>,
    pub action: Action,
    pub output: Option<Output>,
}

pub(super) struct Output {
    pub schema: SchemaRef,
    pub declared: DeclaredTypes,
    /// Over the rows that the action reads or writes.
    pub values: Vec<Formula>,
}

impl Output {
    fn new(schema: SchemaRef, declared: DeclaredTypes, values: Vec<Formula>) -> Self {
        Self {
            schema: shown_names(&schema).unwrap_or(schema),
            declared,
            values,
        }
    }
}

pub(super) enum Action {
    Select(Reader),
    Blended(Joiner),
    Maps(MapReader),
    Insert {
        table: Arc<TableDefinition>,
        rows: Vec<Vec<Cell>>,
        on_conflict: Option<Arc<Conflict>>,
    },
    Update {
        reader: Reader,
        values: Vec<Formula>,
        assigned: Vec<usize>,
    },
    Delete(Reader),
}

pub(super) struct Conflict {
    pub indexes: Vec<TreeId>,
    /// Its filters and its outputs.
    pub update: Option<(Vec<Formula>, Vec<Formula>)>,
    pub assigned: Vec<usize>,
}

/// The program, and the class that each parameter must have for it.
pub(super) async fn compile(
    client: &Client,
    catalog: &Catalog,
    statement: &Statement,
    values: &[ScalarValue],
) -> Option<(Program, Vec<Option<Class>>)> {
    let (Statement::Sql(statement), planner) = (statement, Planner::new(client, values, true))
    else {
        return None;
    };
    planner.check_defaults().ok()?;
    let hoister = Hoister::new(
        &planner.state,
        client.binding.database.template(),
        values.len(),
    );
    let mut compiler = Compiler {
        planner: &planner,
        catalog,
        values,
        hoister,
    };
    let (command, action, output) = match statement.as_ref().clone() {
        ast::Statement::Query(mut query) => {
            let lock = match &std::mem::take(&mut query.locks)[..] {
                [] => None,
                [clause] if clause.of.is_none() => Some(row_lock(clause)),
                _ => return None,
            };
            compiler.query(planner.plan_query(*query).await.ok()?, lock)?
        }
        other => compiler.write(planner.plan_write(other, &None).await.ok()?)?,
    };
    // A parameter that was not met has been folded into the plan.
    let class = |(matters, value): (&Option<bool>, _)| Some((*matters)?.then(|| Class::of(value)));
    let classes = compiler
        .hoister
        .uses
        .iter()
        .zip(values)
        .map(class)
        .collect::<Option<_>>()?;
    Some((
        Program {
            command,
            inputs: compiler.hoister.inputs,
            action,
            output,
        },
        classes,
    ))
}

type Parts = (&'static str, Action, Option<Output>);

pub(super) struct Compiler<'a> {
    pub planner: &'a Planner<'a>,
    pub catalog: &'a Catalog,
    pub values: &'a [ScalarValue],
    pub hoister: Hoister<'a>,
}

/// A result's column would be named after the value.
fn has_parameter(expr: &Expr) -> bool {
    expr.exists(|part| Ok(Parameters::tagged(part).is_some()))
        .unwrap_or(true)
}

impl Compiler<'_> {
    fn analyzed(&self, plan: LogicalPlan) -> Option<LogicalPlan> {
        self.planner.analyzed_plan(plan).ok()
    }

    fn analyzed_values(&self, values: Vec<Expr>, rows: LogicalPlan) -> Option<LogicalPlan> {
        let named = values
            .into_iter()
            .enumerate()
            .map(|(position, value)| value.alias(format!("value_{position}")));
        self.analyzed(LogicalPlan::Projection(
            Projection::try_new(named.collect(), Arc::new(rows)).ok()?,
        ))
    }

    pub(super) fn formulas(&mut self, exprs: Vec<Expr>, row: &[Field]) -> Option<Vec<Formula>> {
        // The long path computes these a different number of times, and a rerun would again.
        exprs
            .into_iter()
            .map(|expr| {
                if expr.is_volatile() {
                    None
                } else {
                    self.hoister.formula(expr, row)
                }
            })
            .collect()
    }

    fn query(&mut self, plan: LogicalPlan, lock: Option<RowLock>) -> Option<Parts> {
        let (declared, plan) = (declared_types(&plan), self.analyzed(plan)?);
        let mut flat = flatten(&plan).filter(|flat| !flat.outputs.iter().any(has_parameter))?;
        if lock.is_some() {
            (self
                .planner
                .binding
                .session
                .require(Privilege::Update, flat.sources[0].table.name()))
            .ok()?;
        }
        let inputs = self.hoister.inputs.len();
        let mut gathering = || match self.map_reader(&flat) {
            Some(reader) => Some((
                Action::Maps(reader),
                fields_of(&flat.sources[0].table, flat.sources[0].columns()),
            )),
            None => self
                .joiner(&flat)
                .map(|(joiner, row)| (Action::Blended(joiner), row)),
        };
        if let Some((action, row)) = lock.is_none().then(&mut gathering).flatten() {
            let output = Output::new(
                plan.schema().inner().clone(),
                declared,
                self.formulas(flat.outputs, &row)?,
            );
            return Some(("SELECT", action, Some(output)));
        }
        self.hoister.forget_inputs_from(inputs);
        let outputs = std::mem::take(&mut flat.outputs);
        let columns = outputs
            .iter()
            .flat_map(Expr::column_refs)
            .filter_map(|column| column.name.parse().ok())
            .collect();
        let reader = self.reader(flat, columns, lock, true)?;
        let outputs = self.formulas(
            outputs,
            &fields_of(&reader.table, reader.columns.iter().copied()),
        )?;
        Some((
            "SELECT",
            Action::Select(reader),
            Some(Output::new(
                plan.schema().inner().clone(),
                declared,
                outputs,
            )),
        ))
    }

    fn write(&mut self, write: PlannedWrite) -> Option<Parts> {
        let PlannedWrite {
            table,
            kind,
            rows,
            values,
            returning,
        } = write;
        let (table, command) = (table.definition().clone(), kind.command());
        let (all, lock) = (
            (0..table.columns().len()).collect::<Vec<_>>(),
            Some(RowLock::default()),
        );
        let action = match kind {
            WriteKind::Overwrite => return None,
            WriteKind::Insert => Action::Insert {
                rows: self.cells(values, rows)?,
                table,
                on_conflict: None,
            },
            WriteKind::Upsert {
                indexes,
                update,
                assigned,
            } => {
                self.has_cheap_referrers(&table, Some(&assigned))
                    .then_some(())?;
                let update = match update {
                    Some(update) => Some(self.row_plan(&update)?),
                    None => None,
                };
                Action::Insert {
                    rows: self.cells(values, rows)?,
                    table,
                    on_conflict: Some(Arc::new(Conflict {
                        indexes,
                        update,
                        assigned,
                    })),
                }
            }
            WriteKind::Update { assigned } => {
                self.has_cheap_referrers(&table, Some(&assigned))
                    .then_some(())?;
                let mut flat = flatten(&self.analyzed_values(values, rows)?)?;
                // The writer converts each value anyway.
                let uncast = |value: Expr| {
                    stored_value(&value)
                        .filter(|(inner, _)| inner.any_column_refs())
                        .map_or(value.clone(), |(inner, _)| inner.clone())
                };
                let values = std::mem::take(&mut flat.outputs)
                    .into_iter()
                    .map(uncast)
                    .collect();
                Action::Update {
                    values: self.formulas(values, &fields_of(&table, all.clone()))?,
                    reader: self.reader(flat, all, lock, false)?,
                    assigned,
                }
            }
            WriteKind::Delete => {
                self.has_cheap_referrers(&table, None).then_some(())?;
                Action::Delete(self.reader(
                    flatten(&self.analyzed(rows)?)?,
                    if returning.is_some() { all } else { Vec::new() },
                    lock,
                    false,
                )?)
            }
        };
        let Some(returning) = returning else {
            return Some((command, action, None));
        };
        (!returning.outputs.iter().any(has_parameter)).then_some(())?;
        let schema = self
            .analyzed(returning.over(Vec::new()).ok()?)?
            .schema()
            .as_arrow()
            .clone();
        Some((
            command,
            action,
            Some(Output::new(
                Arc::new(Schema::new(schema.fields)),
                None,
                self.row_plan(&returning)?.1,
            )),
        ))
    }

    /// Whether the foreign keys that a change concerns need only a look in an index. The short path
    /// runs on the caller's thread. Without `assigned` columns, the change is a deletion.
    fn has_cheap_referrers(&self, table: &TableDefinition, assigned: Option<&[usize]>) -> bool {
        self.catalog.references_to(table.id()).all(|(child, key)| {
            let referenced = table
                .index(key.parent_index())
                .map_or(&[][..], |index| &index.columns);
            let action = match assigned {
                Some(assigned) if !referenced.iter().any(|column| assigned.contains(column)) => {
                    return true;
                }
                Some(_) => key.on_update,
                None => key.on_delete,
            };
            matches!(
                action,
                ReferentialAction::NoAction | ReferentialAction::Restrict
            ) && child
                .indexes()
                .iter()
                .any(|index| index.columns.starts_with(&key.columns))
        })
    }

    fn row_plan(&mut self, plan: &RowPlan) -> Option<(Vec<Formula>, Vec<Formula>)> {
        let row: Vec<Field> = plan
            .input
            .fields()
            .iter()
            .enumerate()
            .map(|(position, field)| field.as_ref().clone().with_name(position.to_string()))
            .collect();
        let columns: Vec<Expr> = (0..row.len()).map(column_at).collect();
        let mut compile = |exprs: Vec<Expr>| {
            let exprs = analyzed(&self.planner.state, &plan.input, exprs).ok()?;
            self.formulas(
                exprs
                    .iter()
                    .map(|expr| inlined(expr, &plan.input, &columns))
                    .collect::<Option<_>>()?,
                &row,
            )
        };
        Some((
            compile(plan.filter.iter().cloned().collect())?,
            compile(plan.outputs.clone())?,
        ))
    }

    fn cells(&mut self, values: Vec<Expr>, rows: LogicalPlan) -> Option<Vec<Vec<Cell>>> {
        let LogicalPlan::Projection(whole) = self.analyzed_values(values, rows)? else {
            return None;
        };
        let given = match whole.input.as_ref() {
            LogicalPlan::Values(given) => &given.values[..],
            LogicalPlan::EmptyRelation(nothing) if nothing.produce_one_row => &[Vec::new()],
            _ => return None,
        };
        let mut cell = |value: &Expr, row: &[Expr]| {
            let value = inlined(value, whole.input.schema(), row)?
                .unalias_nested()
                .data;
            let value = stored_value(&value).map_or(&value, |(inner, _)| inner);
            let Some((position, _)) = Parameters::tagged(value) else {
                return self.hoister.formula(value.clone(), &[]).map(Cell::Computed);
            };
            self.hoister.note_raw(position);
            Some(Cell::Parameter(position))
        };
        given
            .iter()
            .map(|row| whole.expr.iter().map(|value| cell(value, row)).collect())
            .collect()
    }
}
