//! The columns that a FROM clause gives, where joins share some, and what its SELECT means by them.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::Column;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, ExceptSelectItem, Expr, Ident, JoinConstraint, JoinOperator, OrderBy,
    OrderByKind, Query, Select, SelectItem, SelectItemQualifiedWildcardKind, TableFactor,
    TableWithJoins, VisitMut, VisitorMut, WildcardAdditionalOptions,
};
use plaitdb_functions::normalize_identifier;

use super::template::{fill, part};
use super::{refuse_if, single_name};
use crate::{Result, SqlState};

/// Which side of a join always has the value of a shared column.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    Left,
    Right,
    Either,
}

pub(super) fn constraint_of(operator: &mut JoinOperator) -> Option<(&mut JoinConstraint, Source)> {
    use JoinOperator::*;
    match operator {
        Join(on) | Inner(on) | Left(on) | LeftOuter(on) | CrossJoin(on) => Some((on, Source::Left)),
        Right(on) | RightOuter(on) => Some((on, Source::Right)),
        FullOuter(on) => Some((on, Source::Either)),
        _ => None,
    }
}

struct Output {
    name: String,
    value: Expr,
    /// The position of its table. `None` if it is shared.
    table: Option<usize>,
}

pub(super) struct Outputs {
    tables: Vec<Vec<Column>>,
    next_table: usize,
    /// Whether DataFusion would get a shared column's value wrong.
    is_needed: bool,
    /// Whether there is something of DataFusion's own, such as a semi join, that is not followed here.
    is_foreign: bool,
}

fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

fn table_of(column: &Column) -> Vec<Ident> {
    column
        .relation
        .iter()
        .flat_map(|table| table.to_vec())
        .map(|part| quoted(&part))
        .collect()
}

fn only<'a>(outputs: &'a [Output], name: &str) -> Result<&'a Output, usize> {
    match outputs
        .iter()
        .filter(|output| output.name == name)
        .collect::<Vec<_>>()[..]
    {
        [found] => Ok(found),
        ref others => Err(others.len()),
    }
}

impl Outputs {
    /// `tables` has the columns of each table of `select`. Returns false if it is left to DataFusion.
    pub(super) fn respell(
        select: &mut Select,
        order: Option<&mut OrderBy>,
        tables: Vec<Vec<Column>>,
    ) -> Result<bool> {
        let has_options = |item: &SelectItem| matches!(item, SelectItem::Wildcard(options) if !options.to_string().is_empty());
        let is_foreign = select.projection.iter().any(has_options)
            || tables
                .iter()
                .flatten()
                .any(|column| column.relation.is_none());
        let mut walk = Self {
            tables,
            next_table: 0,
            is_needed: false,
            is_foreign,
        };
        let (mut from, mut outputs) = (select.from.clone(), Vec::new());
        for item in &mut from {
            outputs.extend(walk.joined(item)?);
        }
        if walk.is_foreign {
            let what = "a RIGHT or FULL JOIN by USING or NATURAL, with options on *, a semi or anti join, or a function without an alias,";
            return refuse_if(walk.is_needed, what).map(|()| false);
        }
        if let Some(OrderBy {
            kind: OrderByKind::Expressions(keys),
            ..
        }) = order
        {
            let is_selected = |key: &Expr| {
                select.projection.iter().any(|item| match (item, key) {
                    (
                        SelectItem::ExprWithAlias { alias, .. }
                        | SelectItem::UnnamedExpr(Expr::Identifier(alias)),
                        Expr::Identifier(name),
                    ) => normalize_identifier(alias) == normalize_identifier(name),
                    (SelectItem::Wildcard(_), Expr::Identifier(_)) => true,
                    _ => false,
                })
            };
            keys.iter_mut()
                .filter(|key| !is_selected(&key.expr))
                .for_each(|key| write_out(&mut key.expr, &outputs));
        }
        let items = std::mem::take(&mut select.projection);
        select.from.clear();
        write_out(select, &outputs);
        select.from = from;
        for mut item in items {
            match &item {
                SelectItem::Wildcard(_) => select.projection.extend(walk.wildcard(&outputs)),
                SelectItem::UnnamedExpr(Expr::Identifier(name)) => {
                    select
                        .projection
                        .push(match only(&outputs, &normalize_identifier(name)) {
                            Ok(shared @ Output { table: None, .. }) => item_for(shared),
                            _ => item,
                        })
                }
                _ => {
                    write_out(&mut item, &outputs);
                    select.projection.push(item);
                }
            }
        }
        Ok(true)
    }

    fn table(&mut self, table: &mut TableFactor) -> Result<Vec<Output>> {
        if let TableFactor::NestedJoin {
            table_with_joins,
            alias: None,
        } = table
        {
            return self.joined(table_with_joins);
        }
        let table = self.next_table;
        self.next_table += 1;
        let output = |column: &Column| Output {
            name: column.name.clone(),
            value: Expr::CompoundIdentifier(
                [table_of(column), vec![quoted(&column.name)]].concat(),
            ),
            table: Some(table),
        };
        Ok(self
            .tables
            .get(table)
            .into_iter()
            .flatten()
            .map(output)
            .collect())
    }

    fn joined(&mut self, from: &mut TableWithJoins) -> Result<Vec<Output>> {
        let mut left = self.table(&mut from.relation)?;
        for join in &mut from.joins {
            let right = self.table(&mut join.relation)?;
            let Some((constraint, source)) = constraint_of(&mut join.join_operator) else {
                self.is_foreign = true;
                continue;
            };
            let names: Vec<_> = match constraint {
                JoinConstraint::Using(names) => {
                    names.iter().map(single_name).collect::<Result<_>>()?
                }
                JoinConstraint::Natural => (left.iter().map(|output| output.name.clone()))
                    .filter(|name| right.iter().any(|other| other.name == *name))
                    .collect(),
                JoinConstraint::On(condition) => {
                    left.extend(right);
                    write_out(condition, &left);
                    continue;
                }
                JoinConstraint::None => {
                    left.extend(right);
                    continue;
                }
            };
            self.is_needed |= source != Source::Left;
            let (shared, condition) = shared_by(&names, [&left, &right], source)?;
            *constraint = JoinConstraint::On(condition);
            left = shared
                .into_iter()
                .chain(
                    left.into_iter()
                        .chain(right)
                        .filter(|output| !names.contains(&output.name)),
                )
                .collect();
        }
        Ok(left)
    }

    /// A table keeps its own `*`, since respelling what is inside it may change its columns' order.
    fn wildcard(&self, outputs: &[Output]) -> Vec<SelectItem> {
        let item = |run: &[Output]| {
            let Some(columns) = run[0].table.map(|table| &self.tables[table]) else {
                return item_for(&run[0]);
            };
            let mut shared = columns
                .iter()
                .filter(|column| run.iter().all(|output| output.name != column.name))
                .map(|column| quoted(&column.name));
            let opt_except = shared.next().map(|first_element| ExceptSelectItem {
                first_element,
                additional_elements: shared.collect(),
            });
            let table = SelectItemQualifiedWildcardKind::ObjectName(table_of(&columns[0]).into());
            SelectItem::QualifiedWildcard(
                table,
                WildcardAdditionalOptions {
                    opt_except,
                    ..Default::default()
                },
            )
        };
        outputs
            .chunk_by(|one, other| one.table.is_some() && one.table == other.table)
            .map(item)
            .collect()
    }
}

/// The shared columns, and the condition that they are equal.
fn shared_by(
    names: &[String],
    sides: [&[Output]; 2],
    source: Source,
) -> Result<(Vec<Output>, Expr)> {
    let binary = |left, op, right| Expr::BinaryOp {
        left: Box::new(left),
        op,
        right: Box::new(right),
    };
    let (mut shared, mut conditions) = (Vec::new(), Vec::new());
    for name in names {
        let value_in = |side, which| match only(side, name) {
            Ok(output) => Ok(output.value.clone()),
            Err(0) => Err(SqlState::UNDEFINED_COLUMN.error(format!(
                "column \"{name}\" specified in USING clause does not exist in {which} table"
            ))),
            Err(_) => Err(SqlState::AMBIGUOUS_COLUMN.error(format!(
                "common column name \"{name}\" appears more than once in {which} table"
            ))),
        };
        let (left, right) = (value_in(sides[0], "left")?, value_in(sides[1], "right")?);
        conditions.push(binary(left.clone(), BinaryOperator::Eq, right.clone()));
        let value = match source {
            Source::Left => left,
            Source::Right => right,
            Source::Either => fill(
                &format!("coalesce({}, {})", part(0), part(1)),
                &[left, right],
                None,
            )?,
        };
        shared.push(Output {
            name: name.clone(),
            value,
            table: None,
        });
    }
    let condition = conditions
        .into_iter()
        .reduce(|all, next| binary(all, BinaryOperator::And, next));
    Ok((
        shared,
        condition.unwrap_or(Expr::value(ast::Value::Boolean(true))),
    ))
}

fn item_for(shared: &Output) -> SelectItem {
    match shared.value.clone() {
        column @ Expr::CompoundIdentifier(_) => SelectItem::UnnamedExpr(column),
        expr => SelectItem::ExprWithAlias {
            expr,
            alias: quoted(&shared.name),
        },
    }
}

/// Replaces the names of shared columns, except in subqueries, which may have columns of those names.
fn write_out(syntax: &mut impl VisitMut, outputs: &[Output]) {
    let _ = syntax.visit(&mut Names { outputs, depth: 0 });
}

struct Names<'a> {
    outputs: &'a [Output],
    depth: usize,
}

impl VisitorMut for Names<'_> {
    type Break = Infallible;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        if let (0, Expr::Identifier(name)) = (self.depth, &*expr)
            && let Ok(Output {
                value, table: None, ..
            }) = only(self.outputs, &normalize_identifier(name))
        {
            *expr = value.clone();
        }
        ControlFlow::Continue(())
    }
}
