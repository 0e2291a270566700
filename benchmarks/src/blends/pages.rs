//! The paper's statements for a movie's page and an actor's, on each engine.

use plaitdb::Prepared;
use plaitdb::datafusion::arrow::array::AsArray;
use plaitdb::datafusion::arrow::datatypes::Int32Type;
use rusqlite::types::ValueRef;
use tokio_postgres::types::Type;

use crate::Result;

const STATEMENTS: [&str; 6] = [
    "SELECT * FROM movies WHERE movies.id = $1",
    "SELECT * FROM ratings WHERE ratings.movieid = $1",
    "SELECT * FROM acted, actors WHERE acted.movieid = $1 AND actors.id = acted.actorid",
    "SELECT * FROM directed, directors WHERE directed.movieid = $1 AND directors.id = directed.directorid",
    "SELECT * FROM actors WHERE actors.id = $1",
    "SELECT * FROM acted, movies WHERE acted.actorid = $1 AND movies.id = acted.movieid",
];

/// The same rows from the materialized views.
const ON_VIEWS: [&str; 6] = [
    "SELECT id, title, year FROM movie_view WHERE id = $1 LIMIT 1",
    "SELECT id, a, b FROM movie_view WHERE id = $1 AND kind = 1",
    "SELECT id, a, role, a, name, gender FROM movie_view WHERE id = $1 AND kind = 2",
    "SELECT id, a, a, name FROM movie_view WHERE id = $1 AND kind = 3",
    "SELECT id, name, gender FROM actor_view WHERE id = $1 LIMIT 1",
    "SELECT movieid, id, role, movieid, title, year FROM actor_view WHERE id = $1 AND movieid IS NOT NULL",
];

#[derive(Clone, Copy)]
pub enum Page {
    Movie(i32),
    Actor(i32),
}

impl Page {
    /// Each statement's position, and its parameter.
    fn statements(self) -> impl Iterator<Item = (usize, i32)> {
        let (positions, id) = match self {
            Self::Movie(id) => (0..4, id),
            Self::Actor(id) => (4..6, id),
        };
        positions.map(move |position| (position, id))
    }
}

pub enum Browser {
    Plait(Vec<Prepared>),
    Postgres(tokio_postgres::Client, Vec<tokio_postgres::Statement>),
    Sqlite(rusqlite::Connection),
}

fn text_digest(text: &[u8]) -> i64 {
    text.len() as i64 + i64::from(text.first().copied().unwrap_or(0))
}

impl Browser {
    pub async fn plait(connection: &plaitdb::Connection) -> Result<Self> {
        let mut prepared = Vec::new();
        for sql in STATEMENTS {
            prepared.push(connection.prepare(sql).await?);
        }
        Ok(Self::Plait(prepared))
    }

    pub async fn postgres(client: tokio_postgres::Client, reads_views: bool) -> Result<Self> {
        let mut prepared = Vec::new();
        for sql in if reads_views { ON_VIEWS } else { STATEMENTS } {
            prepared.push(client.prepare(sql).await?);
        }
        Ok(Self::Postgres(client, prepared))
    }

    /// Returns a sum over every value that it has read.
    pub async fn visit(&self, pages: &[Page]) -> Result<i64> {
        let (statements, mut sum) = (pages.iter().flat_map(|page| page.statements()), 0);
        match self {
            Self::Plait(prepared) => {
                for (position, id) in statements {
                    for column in prepared[position]
                        .query(&[id.into()])
                        .await?
                        .iter()
                        .flat_map(|rows| rows.columns())
                    {
                        sum += match column.as_primitive_opt::<Int32Type>() {
                            Some(numbers) => numbers
                                .values()
                                .iter()
                                .map(|number| i64::from(*number))
                                .sum::<i64>(),
                            None => column.as_string_view().bytes_iter().map(text_digest).sum(),
                        };
                    }
                }
            }
            Self::Postgres(client, prepared) => {
                for (position, id) in statements {
                    for row in client.query(&prepared[position], &[&id]).await? {
                        for (at, column) in row.columns().iter().enumerate() {
                            sum += match *column.type_() {
                                Type::INT4 => row.try_get::<_, i32>(at)?.into(),
                                _ => text_digest(row.try_get::<_, &str>(at)?.as_bytes()),
                            };
                        }
                    }
                }
            }
            Self::Sqlite(connection) => {
                let mut prepared = STATEMENTS
                    .iter()
                    .map(|sql| connection.prepare_cached(sql))
                    .collect::<rusqlite::Result<Vec<_>>>()?;
                for (position, id) in statements {
                    let width = prepared[position].column_count();
                    let mut rows = prepared[position].query([id])?;
                    while let Some(row) = rows.next()? {
                        for at in 0..width {
                            sum += match row.get_ref(at)? {
                                ValueRef::Integer(number) => number,
                                other => text_digest(other.as_bytes()?),
                            };
                        }
                    }
                }
            }
        }
        Ok(sum)
    }
}
