//! Infers the type of a parameter from what it meets in the plan. One that meets nothing is text,
//! which takes a type from its place when the statement runs.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::sql::parser as datafusion_sql;
use datafusion::sql::sqlparser::ast;
use futures::future::BoxFuture;
use plaitdb_functions::{SqlType, parameter_type};

use super::describe::null_of;
use super::{PlannedWrite, Planner, WriteKind};
use crate::client::Client;
use crate::short::stored_value;
use crate::sql::{CursorStatement, Parameters, Statement, Template, cast_parameters};
use crate::{Result, SqlState};

/// These faults do not depend on the parameters' types.
const CERTAIN_FAULTS: [SqlState; 3] = [
    SqlState::UNDEFINED_TABLE,
    SqlState::UNDEFINED_COLUMN,
    SqlState::INSUFFICIENT_PRIVILEGE,
];
const FUNCTIONS_OF_ONE_TYPE: [&str; 5] = ["coalesce", "greatest", "least", "nullif", "nvl"];

struct Inference(Vec<Option<SqlType>>);

fn type_of(expr: &Expr, schema: &DFSchema) -> Option<SqlType> {
    match expr.get_type(schema).ok()? {
        DataType::Null => None,
        DataType::UInt64 => Some(SqlType::BigInt),
        other => SqlType::for_arrow(&other).ok(),
    }
}

impl Inference {
    fn learn(&mut self, expr: &Expr, sql_type: Option<SqlType>) {
        match (expr, Parameters::tagged(expr)) {
            (Expr::Alias(alias), _) => self.learn(&alias.expr, sql_type),
            (_, Some((position, _))) => {
                if let Some(unknown @ None) = self.0.get_mut(position) {
                    *unknown = sql_type;
                }
            }
            _ => {}
        }
    }

    fn unify<'a>(&mut self, all: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) {
        let all: Vec<_> = all.into_iter().collect();
        if all.iter().any(|expr| Parameters::tagged(expr).is_some()) {
            let known = all.iter().find_map(|expr| type_of(expr, schema));
            all.iter().for_each(|expr| self.learn(expr, known.clone()));
        }
    }

    fn operation(&mut self, operator: Operator, operands: [&Expr; 2], schema: &DFSchema) {
        use SqlType::*;
        let known = operands.iter().find_map(|expr| type_of(expr, schema));
        let wanted = match (operator, known) {
            (Operator::And | Operator::Or, _) => Some(Boolean),
            (Operator::StringConcat, known) => {
                known.filter(|known| matches!(known, List(_) | Bytea))
            }
            (Operator::Plus, Some(Date)) => Some(Integer),
            (Operator::Plus, Some(Time(_) | Timestamp(_) | TimestampTz(_))) => Some(Interval),
            (Operator::Multiply | Operator::Divide, Some(Interval)) => Some(Double),
            (_, known) => known,
        };
        operands
            .iter()
            .for_each(|expr| self.learn(expr, wanted.clone()));
    }

    fn visit(&mut self, expr: &Expr, schema: &DFSchema) {
        if let Some((value, column)) = stored_value(expr) {
            return self.learn(value, Some(column));
        }
        match expr {
            Expr::Cast(cast) => self.learn(&cast.expr, SqlType::for_field(&cast.field).ok()),
            Expr::BinaryExpr(binary) => {
                self.operation(binary.op, [&binary.left, &binary.right], schema)
            }
            Expr::Between(between) => {
                self.unify([&*between.expr, &between.low, &between.high], schema)
            }
            Expr::InList(list) => self.unify([&*list.expr].into_iter().chain(&list.list), schema),
            Expr::InSubquery(test) => {
                let first = test.subquery.subquery.schema().fields().first();
                self.learn(
                    &test.expr,
                    first.and_then(|field| SqlType::for_arrow(field.data_type()).ok()),
                );
            }
            Expr::Not(operand) => self.learn(operand, Some(SqlType::Boolean)),
            Expr::Case(case) => {
                let (tests, results): (Vec<&Expr>, Vec<&Expr>) = case
                    .when_then_expr
                    .iter()
                    .map(|(test, result)| (&**test, &**result))
                    .unzip();
                match &case.expr {
                    Some(operand) => self.unify([&**operand].into_iter().chain(tests), schema),
                    None => tests
                        .iter()
                        .for_each(|test| self.learn(test, Some(SqlType::Boolean))),
                }
                self.unify(results.into_iter().chain(case.else_expr.as_deref()), schema);
            }
            Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
                ("array_has", [list, item]) | ("equals_any", [item, list]) => {
                    self.learn(
                        list,
                        type_of(item, schema).map(|item| SqlType::List(Box::new(item))),
                    );
                    if let Some(SqlType::List(known)) = type_of(list, schema) {
                        self.learn(item, Some(*known));
                    }
                }
                ("operator+", [left, right]) => {
                    self.operation(Operator::Plus, [left, right], schema)
                }
                ("operator-", [left, right]) if type_of(left, schema) != Some(SqlType::Jsonb) => {
                    self.operation(Operator::Minus, [left, right], schema)
                }
                ("operator*" | "operator/", [left, right]) => {
                    self.operation(Operator::Multiply, [left, right], schema)
                }
                (name, all) if FUNCTIONS_OF_ONE_TYPE.contains(&name) => self.unify(all, schema),
                (_, all) => {
                    let types = Vec::from_iter(
                        all.iter()
                            .map(|value| value.get_type(schema).unwrap_or(DataType::Null)),
                    );
                    for (position, value) in all.iter().enumerate() {
                        self.learn(value, parameter_type(&call.func, &types, position));
                    }
                }
            },
            _ => {}
        }
    }

    fn walk(&mut self, expr: &Expr, schema: &DFSchema) {
        // The visitor cannot fail.
        let _ = expr.apply(|part| {
            self.visit(part, schema);
            Ok(TreeNodeRecursion::Continue)
        });
    }

    fn walk_plan(&mut self, plan: &LogicalPlan) {
        let _ = plan.apply_with_subqueries(|node| {
            let schema = merge_schema(&node.inputs());
            node.apply_expressions(|expr| {
                match node {
                    LogicalPlan::Limit(_) => self.learn(expr, Some(SqlType::BigInt)),
                    LogicalPlan::Filter(_) => self.learn(expr, Some(SqlType::Boolean)),
                    _ => {}
                }
                self.walk(expr, &schema);
                Ok(TreeNodeRecursion::Continue)
            })
        });
    }

    fn walk_write(&mut self, write: &PlannedWrite) {
        self.walk_plan(&write.rows);
        for (value, column) in write.values.iter().zip(write.table.definition().columns()) {
            self.walk(value, write.rows.schema());
            if let (Expr::Column(given), LogicalPlan::Projection(source)) = (value, &write.rows)
                && let Some(position) = source.schema.maybe_index_of_column(given)
            {
                self.learn(&source.expr[position], Some(column.sql_type.clone()));
            }
        }
        if let WriteKind::Upsert {
            update: Some(update),
            ..
        } = &write.kind
        {
            update
                .outputs
                .iter()
                .chain(&update.filter)
                .for_each(|expr| self.walk(expr, &update.input));
        }
    }
}

/// Without a length or digits, to which a value would be cut before it is compared.
fn general(found: SqlType) -> SqlType {
    match found {
        SqlType::Decimal { .. } => SqlType::Numeric,
        SqlType::Varchar(_) | SqlType::Char(_) | SqlType::Struct(_) | SqlType::Enum(_) => {
            SqlType::Text
        }
        SqlType::List(item) if !matches!(*item, SqlType::Struct(_) | SqlType::Enum(_)) => {
            SqlType::List(Box::new(general(*item)))
        }
        other => other,
    }
}

/// The part of a statement that its parameters are in.
fn planned_part(statement: &Statement) -> Option<&ast::Statement> {
    match statement {
        Statement::Sql(statement) => Some(statement),
        Statement::Cursor(cursor) => match cursor.as_ref() {
            CursorStatement::Declare(_, query) => planned_part(query),
            _ => None,
        },
        Statement::DataFusion(statement) => match statement.as_ref() {
            datafusion_sql::Statement::Explain(explain) => match explain.statement.as_ref() {
                datafusion_sql::Statement::Statement(explained) => Some(explained),
                _ => None,
            },
            _ => None,
        },
        _ => None,
    }
}

impl Client {
    #[inline(never)]
    pub(crate) fn parameter_types<'a>(
        &'a self,
        template: &'a Template,
        declared: &'a [Option<SqlType>],
    ) -> BoxFuture<'a, Result<Vec<SqlType>>> {
        Box::pin(async move {
            let mut inference = Inference(declared.to_vec());
            inference.0.resize(template.parameter_count, None);
            if let Some(statement) =
                planned_part(&template.statement).filter(|_| inference.0.contains(&None))
            {
                match self.planning(self.infer(statement, &mut inference)).await {
                    Err(error) if CERTAIN_FAULTS.contains(&error.sqlstate()) => return Err(error),
                    _ => {}
                }
            }
            Ok(inference
                .0
                .into_iter()
                .map(|found| found.map_or(SqlType::Text, general))
                .collect())
        })
    }

    async fn infer(&self, statement: &ast::Statement, inference: &mut Inference) -> Result<()> {
        for (position, sql_type) in cast_parameters(statement) {
            if let Some(unknown @ None) = inference.0.get_mut(position) {
                *unknown = Some(sql_type);
            }
        }
        if !inference.0.contains(&None) {
            return Ok(());
        }
        let values = inference
            .0
            .iter()
            .map(|known| known.as_ref().map_or(Ok(ScalarValue::Null), null_of));
        let mut planner = Planner::new(self, &values.collect::<Result<Vec<_>>>()?, true);
        let outline = planner.outline(statement.clone()).await?;
        outline
            .writes
            .iter()
            .for_each(|write| inference.walk_write(write));
        outline
            .result
            .iter()
            .for_each(|plan| inference.walk_plan(plan));
        // Analysis casts the arguments of functions.
        for plan in outline
            .writes
            .into_iter()
            .map(|write| write.rows)
            .chain(outline.result)
        {
            if inference.0.contains(&None) {
                inference.walk_plan(&planner.analyzed_plan(plan)?);
            }
        }
        Ok(())
    }
}
