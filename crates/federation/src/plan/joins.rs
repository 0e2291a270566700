//! Joins that each server can do alone, because no row's partners are on another.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::JoinType::{self, *};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::CastExpr;
use plaitdb_optimizer::internal::{Equality, JoinParts, as_column};

use super::fragment::Fragment;
use crate::sql::{Query, Translator};
use crate::table::Colocation;

/// Whether the join can give a row for one of that side alone, whatever its number of partners.
fn judges_rows_of(kind: JoinType, side: usize) -> bool {
    matches!(
        (kind, side),
        (Left | LeftSemi | LeftAnti, 0) | (Right | RightSemi | RightAnti, 1)
    )
}

pub(super) fn joined(
    parts: &JoinParts,
    sides: [&Fragment; 2],
    schema: SchemaRef,
) -> Option<Fragment> {
    let (home, width) = (home(parts, sides)?, parts.left_width());
    let ((left, left_terms), (right, right_terms)) =
        (sides[0].query.nested("l"), sides[1].query.nested("r"));
    let (terms, both, is_utf8) = (
        [left_terms, right_terms].concat(),
        parts.schema(),
        sides.iter().all(|side| side.is_utf8),
    );
    let translator = Translator::new(&terms, &both, is_utf8);
    let conditions = parts
        .conditions
        .iter()
        .map(|condition| translator.term(condition))
        .collect::<Option<Vec<_>>>()?;
    let on = if conditions.is_empty() {
        "true".to_owned()
    } else {
        conditions.join(" AND ")
    };
    let (source, test) = match parts.kind {
        Inner => (format!("{left} JOIN {right} ON {on}"), None),
        Left => (format!("{left} LEFT JOIN {right} ON {on}"), None),
        Right => (format!("{left} RIGHT JOIN {right} ON {on}"), None),
        LeftSemi => (
            left,
            Some(format!("EXISTS (SELECT FROM {right} WHERE {on})")),
        ),
        LeftAnti => (
            left,
            Some(format!("NOT EXISTS (SELECT FROM {right} WHERE {on})")),
        ),
        RightSemi => (
            right,
            Some(format!("EXISTS (SELECT FROM {left} WHERE {on})")),
        ),
        RightAnti => (
            right,
            Some(format!("NOT EXISTS (SELECT FROM {left} WHERE {on})")),
        ),
        Full | LeftMark | RightMark => return None,
    };
    // A side that the join fills with NULLs no longer says where its rows are.
    let keys = (0..2)
        .filter(|side| parts.kind == Inner || judges_rows_of(parts.kind, *side))
        .flat_map(|side| {
            sides[side].colocations.iter().map(move |key| Colocation {
                columns: key
                    .columns
                    .iter()
                    .map(|column| column + side * width)
                    .collect(),
                ..key.clone()
            })
        });
    let whole = Fragment {
        query: Query {
            terms,
            source,
            conditions: Vec::from_iter(test),
            ..Query::default()
        },
        colocations: keys.collect(),
        is_utf8,
        ..home.clone()
    };
    Some(whole.picked(&parts.output, schema))
}

/// The side on whose servers the join can run.
fn home<'a>(parts: &JoinParts, sides: [&'a Fragment; 2]) -> Option<&'a Fragment> {
    let is_on = |side: &Fragment, other: &Fragment| {
        other
            .servers
            .iter()
            .all(|server| side.servers.iter().any(|own| own.url == server.url))
    };
    let has_all_rows = |side: &Fragment| side.is_replicated || side.servers.len() == 1;
    for (copied, other) in [(0, 1), (1, 0)] {
        if has_all_rows(sides[copied])
            && is_on(sides[copied], sides[other])
            && (has_all_rows(sides[other]) || !judges_rows_of(parts.kind, copied))
        {
            return Some(sides[other]);
        }
    }
    let widened = |value: &Arc<dyn PhysicalExpr>| {
        as_column(value).or_else(|| as_column(value.downcast_ref::<CastExpr>()?.expr()))
    };
    let equalities = parts
        .conditions
        .iter()
        .filter_map(Equality::of)
        .filter(|equality| !equality.nulls_match);
    let equal: Vec<_> = equalities
        .map(|equality| equality.sides.each_ref().map(widened))
        .collect();
    let lie_together = |left: &Colocation, right: &Colocation| {
        let mut pairs = left
            .columns
            .iter()
            .zip(&right.columns)
            .map(|(left, right)| (Some(*left), Some(parts.left_width() + right)));
        (&left.attachment, left.group) == (&right.attachment, right.group)
            && pairs.all(|(left, right)| {
                equal.contains(&[left, right]) || equal.contains(&[right, left])
            })
    };
    let is_colocated = sides[0].colocations.iter().any(|left| {
        sides[1]
            .colocations
            .iter()
            .any(|right| lie_together(left, right))
    });
    (is_colocated && sides[0].servers == sides[1].servers).then_some(sides[0])
}
