//! What a part of a query can refer to, and about how large it is at most.

use super::values::Kind;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// The whole key or a part of it.
    PrimaryKey,
    /// It may hold many NULLs.
    Unique,
    Plain,
}

/// A column or an expression.
#[derive(Clone)]
pub struct Column {
    pub sql: String,
    pub kind: Kind,
    /// The alias of its table.
    pub owner: String,
    /// In its own table, whatever that is joined with.
    pub role: Role,
    /// The most rows that share a value other than NULL.
    pub repeats: usize,
}

impl Column {
    pub fn computed(sql: String, kind: Kind) -> Self {
        Self {
            sql,
            kind,
            owner: String::new(),
            role: Role::Plain,
            repeats: usize::MAX,
        }
    }
}

/// A table, a join or a query.
#[derive(Clone)]
pub struct Relation {
    pub sql: String,
    pub columns: Vec<Column>,
    pub rows: usize,
}

#[derive(Clone)]
pub struct Scope {
    /// The columns of each enclosing query, from the outermost inwards.
    pub levels: Vec<Vec<Column>>,
    /// How often an expression here is evaluated, if nested loops run the query.
    pub evaluations: usize,
    pub common_tables: Vec<Relation>,
}

impl Scope {
    pub fn outermost(common_tables: Vec<Relation>) -> Self {
        Self {
            levels: Vec::new(),
            evaluations: 1,
            common_tables,
        }
    }

    pub fn enter(&self, columns: &[Column], rows: usize) -> Self {
        let mut scope = self.clone();
        scope.levels.push(columns.to_vec());
        scope.evaluations *= rows.max(1);
        scope
    }

    pub fn local(&self) -> &[Column] {
        self.levels.last().unwrap()
    }

    pub fn enclosing(&self) -> &[Vec<Column>] {
        &self.levels[..self.levels.len() - 1]
    }
}

pub fn listed(columns: &[Column]) -> String {
    let parts: Vec<&str> = columns.iter().map(|column| column.sql.as_str()).collect();
    parts.join(", ")
}
