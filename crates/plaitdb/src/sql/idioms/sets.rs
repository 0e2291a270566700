//! Functions that return sets of rows. Here each returns an array, which is unnested.

use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Select, SelectItem,
    TableFactor,
};

use super::built_in_name;
use super::integers::is_arithmetic;
use crate::Result;
use crate::sql::names::{column_alias, table_alias};
use crate::sql::refuse_if;
use crate::sql::subqueries::plain_argument;
use crate::sql::template::{fill, part};

/// The names of its columns. An empty one is that of the table.
fn set_columns(function: &str) -> Option<&'static [&'static str]> {
    let of_json = function
        .strip_prefix("jsonb_")
        .or(function.strip_prefix("json_"));
    match (function, of_json) {
        (_, Some("array_elements" | "array_elements_text")) => Some(&["value"]),
        (_, Some("each" | "each_text")) => Some(&["key", "value"]),
        (
            "generate_series"
            | "generate_subscripts"
            | "regexp_matches"
            | "regexp_split_to_table"
            | "string_to_table",
            _,
        )
        | (_, Some("object_keys")) => Some(&[""]),
        _ => None,
    }
}

pub(super) fn expand_outputs(select: &mut Select) -> Result<()> {
    select
        .projection
        .iter_mut()
        .try_for_each(|item| match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => expand(expr),
            _ => Ok(()),
        })
}

fn expand(expr: &mut Expr) -> Result<()> {
    match expr {
        Expr::Nested(inner)
        | Expr::Cast { expr: inner, .. }
        | Expr::UnaryOp { expr: inner, .. }
        | Expr::Trim { expr: inner, .. } => expand(inner),
        Expr::BinaryOp { left, right, .. } => expand(left).and_then(|()| expand(right)),
        Expr::Function(call) => {
            let name = built_in_name(&call.name);
            if let Some(columns) = set_columns(&name) {
                refuse_if(columns.len() > 1, &format!("{name} outside FROM"))?;
                *expr = fill("unnest(__part0)", std::slice::from_ref(expr), None)?;
                return Ok(());
            }
            // Functions of arrays take the array itself, as they do in DataFusion.
            let takes_array = ["unnest", "array_", "list_", "cardinality"]
                .iter()
                .any(|start| name.starts_with(start));
            match &mut call.args {
                FunctionArguments::List(list) if !takes_array => {
                    list.args
                        .iter_mut()
                        .try_for_each(|argument| match argument {
                            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => expand(value),
                            _ => Ok(()),
                        })
                }
                _ => Ok(()),
            }
        }
        _ => Ok(()),
    }
}

pub(super) fn respell_table(table: &mut TableFactor) -> Result<()> {
    let (function, mut arrays, columns, alias, is_numbered) = match &*table {
        TableFactor::UNNEST {
            alias,
            array_exprs,
            with_ordinality: true,
            ..
        } => {
            let columns =
                vec![if array_exprs.len() == 1 { "" } else { "unnest" }; array_exprs.len()];
            (
                "unnest".to_owned(),
                array_exprs.clone(),
                columns,
                alias,
                true,
            )
        }
        TableFactor::Table {
            name,
            alias,
            args: Some(ast::TableFunctionArgs { args, .. }),
            with_ordinality,
            ..
        }
        | TableFactor::Function {
            name,
            alias,
            args,
            with_ordinality,
            ..
        } => {
            let function = built_in_name(name);
            let (Some(columns), Some(arguments)) = (
                set_columns(&function),
                args.iter().map(plain_argument).collect::<Option<Vec<_>>>(),
            ) else {
                return refuse_if(*with_ordinality, &format!("WITH ORDINALITY on {function}"));
            };
            // DataFusion's own streams its rows, but knows neither microseconds nor the session's zone.
            let is_of_numbers = match &arguments[..] {
                [start, _, step] => is_arithmetic(start) && is_arithmetic(step),
                _ => true,
            };
            if function == "generate_series" && is_of_numbers && !with_ordinality {
                return Ok(());
            }
            let parts = Vec::from_iter((0..arguments.len()).map(part)).join(", ");
            let keys = function
                .split_once("_each")
                .map(|(kind, _)| format!("{kind}_object_keys"));
            let arrays = keys
                .iter()
                .chain([&function])
                .map(|name| fill(&format!("{name}({parts})"), &arguments, None))
                .collect::<Result<_>>()?;
            (function, arrays, columns.to_vec(), alias, *with_ordinality)
        }
        TableFactor::Table {
            with_ordinality, ..
        } => return refuse_if(*with_ordinality, "WITH ORDINALITY on a table"),
        _ => return Ok(()),
    };
    if is_numbered {
        let lengths =
            Vec::from_iter((0..arrays.len()).map(|index| format!("cardinality({})", part(index))));
        arrays.push(fill(
            &format!(
                "generate_series(1, CAST(greatest(0, {}) AS bigint))",
                lengths.join(", ")
            ),
            &arrays,
            None,
        )?);
    }
    let mut alias = alias
        .clone()
        .unwrap_or_else(|| table_alias(Ident::new(function)));
    for column in columns
        .into_iter()
        .chain(is_numbered.then_some("ordinality"))
        .skip(alias.columns.len())
    {
        let name = if column.is_empty() {
            alias.name.clone()
        } else {
            Ident::new(column)
        };
        alias.columns.push(column_alias(name));
    }
    *table = TableFactor::UNNEST {
        alias: Some(alias),
        array_exprs: arrays,
        with_offset: false,
        with_offset_alias: None,
        with_ordinality: false,
    };
    Ok(())
}
