//! A SELECT that is put together piece by piece.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Query {
    pub terms: Vec<String>,
    pub source: String,
    pub conditions: Vec<String>,
    /// If it is an aggregate, how many of its first terms are the keys.
    pub group_keys: Option<usize>,
    /// ORDER BY and LIMIT.
    pub ending: Option<String>,
}

impl Query {
    /// Whether a condition on the term only removes those of its rows that fail it.
    pub(crate) fn can_filter(&self, term: usize) -> bool {
        self.ending.is_none() && self.group_keys.is_none_or(|keys| term < keys)
    }

    pub(crate) fn sql(&self) -> String {
        let mut sql = format!("SELECT {} FROM {}", self.terms.join(", "), self.source);
        if !self.conditions.is_empty() {
            sql += &format!(" WHERE {}", self.conditions.join(" AND "));
        }
        if let Some(keys @ 1..) = self.group_keys {
            sql += &format!(
                " GROUP BY {}",
                Vec::from_iter((1..=keys).map(|key| key.to_string())).join(", ")
            );
        }
        self.ending
            .iter()
            .fold(sql, |sql, ending| sql + " " + ending)
    }

    /// For a FROM clause, with the terms for its columns. PostgreSQL's planner flattens it.
    pub(crate) fn nested(&self, alias: &str) -> (String, Vec<String>) {
        let names: Vec<_> = (0..self.terms.len())
            .map(|column| format!("c{column}"))
            .collect();
        let list = if names.is_empty() {
            String::new()
        } else {
            format!(" ({})", names.join(", "))
        };
        (
            format!("({}) AS {alias}{list}", self.sql()),
            names.iter().map(|name| format!("{alias}.{name}")).collect(),
        )
    }
}
