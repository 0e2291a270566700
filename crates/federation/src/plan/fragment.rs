//! A part of a plan as a query that each of some servers answers for its own rows.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use plaitdb_optimizer::internal::{FirstStage, as_column};
use serde::{Deserialize, Serialize};

use crate::link::Server;
use crate::sql::{Query, Translator};
use crate::table::{Colocation, RemoteTable, holders};

/// PostgreSQL takes no more in a select list.
const MOST_TERMS: usize = 1664;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Fragment {
    pub query: Query,
    #[serde(skip, default = "no_columns")]
    pub schema: SchemaRef,
    pub servers: Vec<Server>,
    /// Each server would give all rows, and so only one is asked.
    pub is_replicated: bool,
    /// By its own columns.
    pub colocations: Vec<Colocation>,
    pub is_utf8: bool,
}

fn no_columns() -> SchemaRef {
    Arc::new(Schema::empty())
}

impl Fragment {
    pub(super) fn of_table(table: &RemoteTable) -> Self {
        Self {
            query: Query {
                terms: table.columns.iter().map(|column| column.term()).collect(),
                source: table.source(),
                ..Query::default()
            },
            schema: table.schema(),
            servers: table.servers.clone(),
            is_replicated: table.is_replicated,
            colocations: table.colocations.clone(),
            is_utf8: table.is_utf8,
        }
    }

    pub(super) fn holders(&self) -> &[Server] {
        holders(&self.servers, self.is_replicated)
    }

    pub(super) fn translator(&self) -> Translator<'_> {
        Translator::new(&self.query.terms, &self.schema, self.is_utf8)
    }

    pub(super) fn picked(&self, columns: &[usize], schema: SchemaRef) -> Self {
        let terms = columns
            .iter()
            .map(|column| self.query.terms[*column].clone())
            .collect();
        self.with_terms(
            terms,
            &Vec::from_iter(columns.iter().copied().map(Some)),
            schema,
        )
    }

    pub(super) fn projected(
        &self,
        values: &[Arc<dyn PhysicalExpr>],
        schema: SchemaRef,
    ) -> Option<Self> {
        let terms = values
            .iter()
            .map(|value| self.translator().term(value))
            .collect::<Option<Vec<_>>>()
            .filter(|terms| terms.len() <= MOST_TERMS)?;
        Some(self.with_terms(terms, &Vec::from_iter(values.iter().map(as_column)), schema))
    }

    /// `sources` has the column that each term is, if it is one.
    fn with_terms(&self, terms: Vec<String>, sources: &[Option<usize>], schema: SchemaRef) -> Self {
        let moved = |key: &Colocation| {
            let columns = key
                .columns
                .iter()
                .map(|column| sources.iter().position(|source| *source == Some(*column)));
            Some(Colocation {
                columns: columns.collect::<Option<_>>()?,
                ..key.clone()
            })
        };
        Self {
            query: Query {
                terms,
                ..self.query.clone()
            },
            schema,
            colocations: self.colocations.iter().filter_map(moved).collect(),
            ..self.clone()
        }
    }

    /// Each server gives a row of states for each group that it has.
    pub(super) fn grouped(&self, stage: &FirstStage) -> Option<Self> {
        let translator = self.translator();
        let mut terms = stage
            .keys
            .iter()
            .map(|key| translator.exact(key))
            .collect::<Option<Vec<_>>>()?;
        for call in &stage.calls {
            terms.extend(translator.states(call)?);
        }
        (1..=MOST_TERMS).contains(&terms.len()).then_some(())?;
        let mut grouped = self.with_terms(
            terms,
            &Vec::from_iter(stage.keys.iter().map(as_column)),
            stage.schema.clone(),
        );
        grouped.query.group_keys = Some(stage.keys.len());
        Some(grouped)
    }

    /// Each server gives its own first rows.
    pub(super) fn limited(&self, order: &[PhysicalSortExpr], rows: usize) -> Option<Self> {
        let (keys, rows) = (
            order
                .iter()
                .map(|key| self.translator().sort_key(key))
                .collect::<Option<Vec<_>>>()?,
            i64::try_from(rows).ok()?,
        );
        let mut limited = self.clone();
        limited.query.ending = Some(if keys.is_empty() {
            format!("LIMIT {rows}")
        } else {
            format!("ORDER BY {} LIMIT {rows}", keys.join(", "))
        });
        Some(limited)
    }
}
