//! The VALUES of an INSERT. Each value goes to its column's type by itself, so the rows need not
//! agree on a type first, and plain literals need no planning at all.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch, StringViewBuilder};
use datafusion::sql::sqlparser::ast::{self, Expr, SetExpr, UnaryOperator, Value};
use plaitdb_functions::{ASSIGN_FUNCTION, SqlType};
use plaitdb_tables::ColumnDefinition;

use super::insert::Target;
use crate::Result;
use crate::sql::{has_subquery, parse_expr, parse_query};

/// The rows of a bare VALUES, or else the query back.
pub(super) fn rows_of(query: ast::Query) -> Result<Vec<Vec<Expr>>, Box<ast::Query>> {
    let is_bare = query.with.is_none()
        && query.order_by.is_none()
        && query.limit_clause.is_none()
        && query.fetch.is_none()
        && query.pipe_operators.is_empty();
    match *query.body {
        SetExpr::Values(values) if is_bare => {
            Ok(values.rows.into_iter().map(|row| row.content).collect())
        }
        body => Err(Box::new(ast::Query {
            body: Box::new(body),
            ..query
        })),
    }
}

/// Whole rows as text, if every value is a literal that reads the same as text.
pub(super) fn literal_batch(target: &Target, rows: &[Vec<Expr>]) -> Result<Option<RecordBatch>> {
    let mut columns = Vec::new();
    for (column, source) in target.table.columns().iter().zip(target.sources()) {
        let values: ArrayRef = match source {
            None if column.default.is_some() => return Ok(None),
            None => Arc::new(NullArray::new(rows.len())),
            Some(index) => {
                let mut texts = StringViewBuilder::with_capacity(rows.len());
                if !rows
                    .iter()
                    .all(|row| append_literal(&mut texts, &row[index], column))
                {
                    return Ok(None);
                }
                Arc::new(texts.finish())
            }
        };
        columns.push((&column.name, values));
    }
    Ok(Some(RecordBatch::try_from_iter(columns)?))
}

fn append_literal(texts: &mut StringViewBuilder, value: &Expr, column: &ColumnDefinition) -> bool {
    let reads_as_text = |digits: &str| match column.sql_type.arrow() {
        whole if whole.is_integer() => digits.bytes().all(|byte| byte.is_ascii_digit()),
        other => other.is_numeric(),
    };
    match value {
        Expr::Value(literal) => match &literal.value {
            Value::Null => texts.append_null(),
            Value::SingleQuotedString(text) | Value::EscapedStringLiteral(text) => {
                texts.append_value(text)
            }
            Value::Number(digits, _) if reads_as_text(digits) => texts.append_value(digits),
            Value::Boolean(truth) if column.sql_type == SqlType::Boolean => {
                texts.append_value(truth.to_string())
            }
            _ => return false,
        },
        Expr::UnaryOp {
            op: UnaryOperator::Minus,
            expr,
        } => match expr.as_ref() {
            Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. })
                // As a number, minus zero is zero; as a float's text it would not be.
                if reads_as_text(digits) && digits.parse() != Ok(0.0) => texts.append_value(format!("-{digits}")),
            _ => return false,
        },
        Expr::TypedString(ast::TypedString {
            data_type, value, ..
        }) => match &value.value {
            Value::SingleQuotedString(text)
                if column.sql_type.arrow().is_temporal()
                    && SqlType::for_sql(data_type)
                        .is_ok_and(|written| written == column.sql_type) =>
            {
                texts.append_value(text);
            }
            _ => return false,
        },
        _ => return false,
    }
    true
}

/// A query for `rows` in which each value has its column's type.
pub(super) fn typed_query(target: &Target, rows: Vec<Vec<Expr>>) -> Result<ast::Query> {
    let typed_row = |row: Vec<Expr>| -> Result<Vec<Expr>> {
        let columns = target
            .columns
            .iter()
            .map(|position| &target.table.columns()[*position]);
        row.into_iter()
            .zip(columns)
            .map(|(value, column)| assigned(value, column))
            .collect()
    };
    let rows = rows
        .into_iter()
        .map(typed_row)
        .collect::<Result<Vec<_>>>()?;

    let mut query = parse_query("SELECT 1")?;
    let mut parts = Vec::new();
    for row in rows {
        match (query.body.as_ref(), parts.last_mut()) {
            // DataFusion plans no subquery inside VALUES.
            (SetExpr::Select(select), _) if row.iter().any(has_subquery) => {
                let projection = row
                    .into_iter()
                    .zip(1..)
                    .map(|(value, number)| numbered(value, number))
                    .collect();
                parts.push(SetExpr::Select(Box::new(ast::Select {
                    projection,
                    ..select.as_ref().clone()
                })));
            }
            (_, Some(SetExpr::Values(values))) => {
                values.rows.push(ast::Parens::with_empty_span(row))
            }
            _ => parts.push(SetExpr::Values(ast::Values {
                explicit_row: false,
                value_keyword: false,
                rows: vec![ast::Parens::with_empty_span(row)],
            })),
        }
    }
    query.body = union_all(parts).unwrap_or(query.body);
    Ok(query)
}

pub(super) fn numbered(value: Expr, number: usize) -> ast::SelectItem {
    ast::SelectItem::ExprWithAlias {
        expr: value,
        alias: format!("column{number}").as_str().into(),
    }
}

/// A balanced tree, since planning recurses to its depth.
fn union_all(mut parts: Vec<SetExpr>) -> Option<Box<SetExpr>> {
    if parts.len() <= 1 {
        return parts.pop().map(Box::new);
    }
    let right = union_all(parts.split_off(parts.len() / 2))?;
    let (op, set_quantifier) = (ast::SetOperator::Union, ast::SetQuantifier::All);
    Some(Box::new(SetExpr::SetOperation {
        left: union_all(parts)?,
        op,
        set_quantifier,
        right,
    }))
}

pub(super) fn is_default(value: &Expr) -> bool {
    matches!(value, Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default"))
}

/// `value`, or the default that the keyword DEFAULT stands for, converted for storing in `column`.
pub(super) fn assigned(value: Expr, column: &ColumnDefinition) -> Result<Expr> {
    let value = if is_default(&value) {
        parse_expr(column.default.as_deref().unwrap_or("NULL"))?
    } else {
        value
    };
    let type_name = Expr::value(Value::SingleQuotedString(column.sql_type.to_string()));
    let arguments = [value, type_name].map(|argument| ast::FunctionArg::Unnamed(argument.into()));
    Ok(Expr::Function(ast::Function {
        name: ast::Ident::new(ASSIGN_FUNCTION).into(),
        uses_odbc_syntax: false,
        parameters: ast::FunctionArguments::None,
        args: ast::FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args: arguments.into(),
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    }))
}
