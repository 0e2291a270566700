//! The calls of a [`MapTable`] whose maps are with workers, which statements know how to reach.

use std::ops::Bound;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::ScalarValue;
use plaitdb_tables::Map;

use super::query::Bounds;
use super::{MapQuery, MapTable};
use crate::{Outcome, Result};

/// A WHERE clause, and its parameters.
#[derive(Default)]
struct Selection(Vec<String>, Vec<ScalarValue>);

impl Selection {
    fn add(&mut self, column: &str, operator: &str, value: ScalarValue) {
        self.1.push(value);
        self.0
            .push(format!(" AND {column} {operator} ${}", self.1.len()));
    }

    fn within<T: Clone + PartialEq + Into<ScalarValue>>(
        mut self,
        column: &str,
        bounds: &Bounds<T>,
    ) -> Self {
        for (bound, operator) in bounds.iter().zip([">", "<"]) {
            match bound {
                // Only this tells a cluster which worker to ask.
                Bound::Included(only) if bounds[0] == bounds[1] => {
                    self.add(column, "=", only.clone().into())
                }
                Bound::Included(value) => {
                    self.add(column, &format!("{operator}="), value.clone().into())
                }
                Bound::Excluded(value) => self.add(column, operator, value.clone().into()),
                Bound::Unbounded => {}
            }
        }
        self
    }

    fn of(query: &MapQuery) -> Self {
        Self::default()
            .within("row_label", &query.rows)
            .within("column_label", &query.columns)
            .within("ts", &query.times)
            .within("value", &query.values)
    }
}

impl MapTable {
    async fn statement(&self, sql: &str, values: &[ScalarValue]) -> Result<Outcome> {
        self.client
            .failing(
                self.client
                    .dispatch(&self.client.parse_one(sql)?.statement, values)
                    .await,
            )
            .await
    }

    pub(super) async fn put_by_sql(
        &self,
        row: &str,
        column: &str,
        timestamp: i64,
        value: &str,
    ) -> Result<()> {
        let (session, sql) = (
            self.client.session(),
            format!("INSERT INTO {} VALUES ($1, $2, $3, $4)", self.name.quoted()),
        );
        let usual = session.settings().map_layout;
        session.change_settings(false, |settings| {
            settings.map_layout = self.layout.or(usual)
        });
        let outcome = self
            .statement(
                &sql,
                &[row.into(), column.into(), timestamp.into(), value.into()],
            )
            .await;
        session.change_settings(false, |settings| settings.map_layout = usual);
        outcome.map(drop)
    }

    pub(super) async fn scan_by_sql(&self, query: &MapQuery) -> Result<Vec<Map>> {
        let (Selection(conditions, values), [first, second, third]) = (
            Selection::of(query),
            query.order.columns().map(|column| column + 1),
        );
        let sql = format!(
            "SELECT * FROM {} WHERE true{} ORDER BY {first}, {second}, {third}",
            self.name.quoted(),
            conditions.concat()
        );
        let mut maps = Vec::new();
        for batch in self.statement(&sql, &values).await?.collect().await? {
            let ([rows, columns, values], times) = (
                [0, 1, 3].map(|column| batch.column(column).as_string_view()),
                batch.column(2).as_primitive::<Int64Type>(),
            );
            maps.extend((0..batch.num_rows()).map(|at| {
                Map::new(
                    rows.value(at),
                    columns.value(at),
                    times.value(at),
                    values.value(at),
                )
            }));
        }
        Ok(maps)
    }

    pub(super) async fn delete_by_sql(
        &self,
        row: &str,
        column: &str,
        timestamp: Option<i64>,
    ) -> Result<u64> {
        let cell = MapQuery::new().row(row).column(column);
        let Selection(conditions, values) =
            Selection::of(&timestamp.map_or(cell.clone(), |time| cell.timestamps(time..=time)));
        self.statement(
            &format!(
                "DELETE FROM {} WHERE true{}",
                self.name.quoted(),
                conditions.concat()
            ),
            &values,
        )
        .await?
        .count()
        .await
    }
}
