//! Functions that are others under another name, and aggregates that finish an array of their values.

use crate::sql::refuse_if;
use datafusion::sql::sqlparser::ast::{
    self, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Value,
};
use plaitdb_functions::{WHOLE_ROW_OPERATOR, normalize_identifier};

use super::{built_in_name, marked, number};
use crate::sql::introspection::is_index_key;
use crate::sql::row_comparisons::as_row;
use crate::sql::subqueries::{call, plain_arguments};
use crate::sql::template::fill;
use crate::{Result, SqlState};

const INTERVAL_PARTS: [&str; 7] = ["years", "months", "weeks", "days", "hours", "mins", "secs"];

/// With the clauses of `call`, such as FILTER and OVER.
fn called(call: &Function, name: &str, arguments: Vec<Expr>) -> Function {
    let mut call = Function {
        name: Ident::new(name).into(),
        ..call.clone()
    };
    if let FunctionArguments::List(list) = &mut call.args {
        list.args = arguments
            .into_iter()
            .map(|value| FunctionArg::Unnamed(FunctionArgExpr::Expr(value)))
            .collect();
    }
    call
}

/// A table's name stands for its row, and the fields of a row that is written out are `f1` and so on.
fn or_whole_row(value: &Expr) -> Expr {
    let named = |(field, number): (Expr, usize)| {
        [
            Expr::value(Value::SingleQuotedString(format!("f{number}"))),
            field,
        ]
    };
    match (value, as_row(value)) {
        (Expr::Identifier(_), _) => marked(value.clone(), WHOLE_ROW_OPERATOR),
        (_, row) => row
            .and_then(|row| {
                call(
                    "named_struct",
                    &Vec::from_iter(row.into_iter().zip(1..).flat_map(named)),
                )
            })
            .unwrap_or_else(|| value.clone()),
    }
}

pub(super) fn respelled(call: &Function) -> Result<Option<Expr>> {
    let name = built_in_name(&call.name);
    let is_text_search = name.contains("tsvector")
        || name.contains("tsquery")
        || ["ts_rank", "ts_rank_cd", "ts_headline", "setweight"].contains(&name.as_str());
    refuse_if(is_text_search, "full-text search")?;
    let Some(arguments) = plain_arguments(call) else {
        return match (name.as_str(), &call.args) {
            ("make_interval", FunctionArguments::List(list)) => Ok(Some(Expr::Function(called(
                call,
                &name,
                interval_parts(&list.args)?,
            )))),
            ("localtimestamp", FunctionArguments::None) => {
                fill("CAST(now() AS timestamp)", &[], None).map(Some)
            }
            _ => Ok(None),
        };
    };
    let finished = |values: Function, rest: &[Expr]| {
        let template = format!(
            "{name}_of(__part0{})",
            if rest.is_empty() { "" } else { ", __part1" }
        );
        fill(&template, &[&[Expr::Function(values)], rest].concat(), None)
    };
    Ok(Some(
        match (name.as_str(), &arguments[..], &call.within_group[..]) {
            ("variance", [_], []) => Expr::Function(called(call, "var_samp", arguments)),
            ("every", [_], []) => Expr::Function(called(call, "bool_and", arguments)),
            ("generate_subscripts", [array, _], []) if is_index_key(array) => fill(
                "generate_subscripts(__part0, __part1) - 1",
                &arguments,
                None,
            )?,
            ("date", [_], []) => fill("CAST(__part0 AS date)", &arguments, None)?,
            ("enum_first", [_], []) => fill("(enum_range(__part0))[1]", &arguments, None)?,
            ("enum_last", [_], []) => fill(
                "(enum_range(__part0))[cardinality(enum_range(__part0))]",
                &arguments,
                None,
            )?,
            ("mod", [_, _], []) => fill("(__part0 % __part1)", &arguments, None)?,
            ("age", [_], []) => fill(
                "age(CAST(current_date AS timestamp), CAST(__part0 AS timestamp))",
                &arguments,
                None,
            )?,
            ("to_json" | "to_jsonb" | "row_to_json", [value], []) => {
                Expr::Function(called(call, &name, vec![or_whole_row(value)]))
            }
            ("json_agg" | "jsonb_agg", [value], []) => {
                finished(called(call, "array_agg", vec![or_whole_row(value)]), &[])?
            }
            ("json_object_agg" | "jsonb_object_agg", [_, _], []) => {
                let pair = fill(
                    "named_struct('key', __part0, 'value', __part1)",
                    &arguments,
                    None,
                )?;
                finished(called(call, "array_agg", vec![pair]), &[])?
            }
            ("percentile_disc", [_], [order]) | ("mode", [], [order]) => {
                let mut values = called(call, "array_agg", vec![order.expr.clone()]);
                if let FunctionArguments::List(list) = &mut values.args {
                    list.clauses
                        .push(ast::FunctionArgumentClause::OrderBy(std::mem::take(
                            &mut values.within_group,
                        )));
                }
                finished(values, &arguments)?
            }
            _ => return Ok(None),
        },
    ))
}

fn interval_parts(arguments: &[FunctionArg]) -> Result<Vec<Expr>> {
    let mut parts = [const { None }; INTERVAL_PARTS.len()];
    for (written_at, argument) in arguments.iter().enumerate() {
        let (position, value) = match argument {
            FunctionArg::Unnamed(value) => (Some(written_at), value),
            FunctionArg::Named { name, arg, .. }
            | FunctionArg::ExprNamed {
                name: Expr::Identifier(name),
                arg,
                ..
            } => (
                INTERVAL_PARTS
                    .iter()
                    .position(|part| *part == normalize_identifier(name)),
                arg,
            ),
            FunctionArg::ExprNamed { arg, .. } => (None, arg),
        };
        match (position.and_then(|position| parts.get_mut(position)), value) {
            (Some(part @ None), FunctionArgExpr::Expr(value)) => *part = Some(value.clone()),
            _ => {
                return Err(SqlState::UNDEFINED_FUNCTION.error(format!(
                    "make_interval takes each of {} at most once, and not {argument}",
                    INTERVAL_PARTS.join(", ")
                )));
            }
        }
    }
    Ok(parts.map(|part| part.unwrap_or_else(|| number("0"))).into())
}
