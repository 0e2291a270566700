//! Respells what PostgreSQL's clients write when they look at its catalog.

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, DataType, Expr, SelectItem, SetExpr, TableFactor,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::POSTGRES_SCHEMA;

use super::clauses::is_word;
use super::outputs::default_name;
use super::subqueries::call;
use super::template::{fill, part};
use super::{parse_expr, parse_query};
use crate::Result;
use crate::session::postgres::is_always_empty;

/// Text compares by bytes, which is what these ask for.
const COLLATIONS: [&str; 3] = ["default", "C", "POSIX"];
const SEQUENCE_FUNCTIONS: [&str; 3] = ["nextval", "currval", "setval"];

/// Drops `pg_catalog.` where it changes nothing, `OPERATOR( )` around an operator, and the like.
pub(super) fn respell_qualifiers(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let is_concerned = |token: &TokenWithSpan| {
        [POSTGRES_SCHEMA, "regclass", "COLLATE"]
            .iter()
            .any(|word| is_word(&token.token, word))
    };
    if !tokens.iter().any(is_concerned) {
        return tokens;
    }
    let tokens: Vec<_> = (tokens.into_iter())
        .filter(|token| !matches!(token.token, Token::Whitespace(_)))
        .collect();
    let (mut kept, mut at) = (Vec::<TokenWithSpan>::new(), 0);
    while let Some(token) = tokens.get(at) {
        let ahead = |distance: usize| {
            tokens
                .get(at + distance)
                .map_or(&Token::EOF, |token| &token.token)
        };
        let behind = |distance: usize| {
            kept.iter()
                .rev()
                .nth(distance - 1)
                .map_or(&Token::EOF, |token| &token.token)
        };
        let qualifies = |distance| {
            is_word(ahead(distance), POSTGRES_SCHEMA) && *ahead(distance + 1) == Token::Period
        };
        let after_qualifier = 1 + 2 * usize::from(qualifies(1));
        let word_at = |distance| match ahead(distance) {
            Token::Word(word) => word.value.as_str(),
            _ => "",
        };
        at += if is_word(ahead(0), "OPERATOR")
            && *ahead(1) == Token::LParen
            && qualifies(2)
            && *ahead(5) == Token::RParen
        {
            kept.push(tokens[at + 4].clone());
            6
        } else if is_word(ahead(0), "COLLATE") && COLLATIONS.contains(&word_at(after_qualifier)) {
            after_qualifier + 1
        } else if *ahead(0) == Token::DoubleColon
            && is_word(ahead(after_qualifier), "regclass")
            && SEQUENCE_FUNCTIONS
                .iter()
                .any(|name| is_word(behind(3), name))
        {
            // They take a name as text.
            after_qualifier + 1
        } else if qualifies(0)
            && (word_at(2).starts_with("pg_")
                || (*ahead(3) == Token::LParen && !is_word(behind(1), "TABLE"))
                || *behind(1) == Token::DoubleColon
                || is_word(behind(1), "AS"))
        {
            2
        } else {
            kept.push(token.clone());
            1
        };
    }
    kept
}

/// The kind of object, if this is a cast to `regclass` or its kin, and what is cast.
fn object_cast(expr: &Expr) -> Option<(String, &Expr)> {
    match expr {
        Expr::Nested(inner) => object_cast(inner),
        Expr::Cast {
            expr, data_type, ..
        } => {
            let kind = data_type.to_string().to_lowercase();
            ["regclass", "regtype", "regnamespace", "regproc", "regrole"]
                .contains(&kind.as_str())
                .then_some((kind, expr))
        }
        _ => None,
    }
}

/// Such a cast is a name where it is shown or used as text.
fn show_as_name(expr: &mut Expr) {
    if let Some((kind, operand)) = object_cast(expr)
        && let Some(name) = call(&format!("plait_{kind}_name"), std::slice::from_ref(operand))
    {
        *expr = name;
    }
}

/// The subscripts of this array of the catalog start at 0.
pub(super) fn is_index_key(array: &Expr) -> bool {
    matches!(array, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
        && default_name(array) == "indkey"
}

/// For each expression, before its parts.
pub(super) fn respell_expr(expr: &mut Expr) -> Result<()> {
    let number = object_cast(expr).and_then(|(kind, operand)| {
        call(&format!("plait_{kind}_oid"), std::slice::from_ref(operand))
    });
    match expr {
        _ if number.is_some() => number.into_iter().for_each(|number| *expr = number),
        Expr::Cast {
            expr: operand,
            data_type: DataType::Text | DataType::Varchar(_),
            ..
        } => show_as_name(operand),
        Expr::BinaryOp {
            left,
            op: BinaryOperator::StringConcat,
            right,
        } => {
            show_as_name(left);
            show_as_name(right);
        }
        Expr::Identifier(name)
            if name.quote_style.is_none() && name.value.eq_ignore_ascii_case("current_schema") =>
        {
            *expr = parse_expr("current_schema()")?
        }
        Expr::CompoundFieldAccess { root, access_chain } => {
            if let [
                before @ ..,
                ast::AccessExpr::Subscript(ast::Subscript::Index { index }),
            ] = &mut access_chain[..]
                && match before {
                    [] => is_index_key(root),
                    [.., ast::AccessExpr::Dot(name)] => is_index_key(name),
                    _ => false,
                }
            {
                *index = fill("__part0 + 1", std::slice::from_ref(index), None)?;
            }
        }
        // DataFusion knows no escape but the backslash.
        Expr::Like {
            pattern,
            escape_char,
            any: false,
            ..
        }
        | Expr::ILike {
            pattern,
            escape_char,
            any: false,
            ..
        } => {
            if let Some(escape) = escape_char.take() {
                let parts = [pattern.as_ref().clone(), Expr::value(escape)];
                **pattern = fill(
                    &format!("like_escape({}, {})", part(0), part(1)),
                    &parts,
                    None,
                )?;
            }
        }

        _ => {}
    }
    Ok(())
}

fn selects_of(body: &mut SetExpr) -> Vec<&mut ast::Select> {
    let (mut selects, mut branches) = (Vec::new(), vec![body]);
    while let Some(branch) = branches.pop() {
        match branch {
            SetExpr::Select(select) => selects.push(select.as_mut()),
            SetExpr::SetOperation { left, right, .. } => {
                branches.extend([right.as_mut(), left.as_mut()])
            }
            _ => {}
        }
    }
    selects
}

/// Replaces a query that can have no rows by one that only names its columns.
pub(crate) fn simplify_if_empty(
    query: &mut ast::Query,
    is_aggregate: &dyn Fn(&str) -> bool,
) -> Result<()> {
    let (mut branches, mut first) = (vec![query.body.as_ref()], None);
    while let Some(branch) = branches.pop() {
        match branch {
            SetExpr::Select(select)
                if query.with.is_none() && has_no_rows(select, is_aggregate) =>
            {
                first = first.or(Some(select))
            }
            SetExpr::SetOperation { left, right, .. } => {
                branches.extend([right.as_ref(), left.as_ref()])
            }
            _ => return Ok(()),
        }
    }
    if let Some(nothing) = first
        .map(|first| without_rows(first))
        .transpose()?
        .flatten()
    {
        *query = nothing;
    }
    Ok(())
}

/// For a statement's own query.
pub(super) fn respell_result(query: &mut ast::Query) {
    let selects = selects_of(&mut query.body);
    for item in selects
        .into_iter()
        .flat_map(|select| &mut select.projection)
    {
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
            show_as_name(expr);
        }
    }
}

/// Whether it needs a row of a catalog for things that Plait lacks, such as triggers. The rest of
/// such a query tends to use those things too, and could not be planned.
fn has_no_rows(select: &ast::Select, is_aggregate: &dyn Fn(&str) -> bool) -> bool {
    use ast::JoinOperator::{Inner, Join, Left, LeftOuter};
    let is_empty = |from: &ast::TableWithJoins| {
        matches!(&from.relation, TableFactor::Table { name, .. } if is_always_empty(&name.to_string().to_lowercase()))
            && (from.joins.iter()).all(|join| {
                matches!(
                    join.join_operator,
                    Join(_) | Inner(_) | Left(_) | LeftOuter(_)
                )
            })
    };
    let may_total = |item: &SelectItem| {
        let text = item.to_string().to_lowercase();
        let own = text.split("(select ").next().unwrap_or_default();
        let mut calls = own.split('(').filter_map(|before| {
            before
                .rsplit(|c: char| !c.is_alphanumeric() && c != '_')
                .next()
        });
        calls.any(is_aggregate)
    };
    select.from.iter().any(is_empty)
        && select.having.is_none()
        && !select.projection.iter().any(may_total)
}

fn without_rows(select: &ast::Select) -> Result<Option<ast::Query>> {
    let (mut query, mut items) = (parse_query("SELECT 1 WHERE false")?, Vec::new());
    for (position, item) in select.projection.iter().enumerate() {
        let name = match item {
            SelectItem::UnnamedExpr(expr) => default_name(expr),
            SelectItem::ExprWithAlias { alias, .. } => normalize_identifier(alias),
            _ => return Ok(None),
        };
        let alias = super::outputs::marked(&name, position);
        items.push(SelectItem::ExprWithAlias {
            expr: parse_expr("NULL::text")?,
            alias,
        });
    }
    if let SetExpr::Select(nothing) = query.body.as_mut() {
        nothing.projection = items;
    }
    Ok(Some(query))
}
