//! The chosen join order beside the best of some random ones, on skewed and correlated data.

use plaitdb::{OpenOptions, SqlState};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::engines::Engine;
use crate::report::{Report, Target};
use crate::{Result, Setup, median};

const ORDERS: usize = 20;
/// An order that takes this many times as long as the chosen one is given up.
const HOPELESS: f64 = 10.0;

/// Each alias is one letter.
struct Query {
    name: &'static str,
    tables: &'static [&'static str],
    joins: &'static [&'static str],
    filter: &'static str,
}

const QUERIES: [Query; 6] = [
    Query {
        name: "a chain with correlated filters",
        tables: &["cities c", "people p", "likes l", "posts s", "topics t"],
        joins: &[
            "c.id = p.city",
            "p.id = l.person",
            "l.post = s.id",
            "s.topic = t.id",
        ],
        filter: "c.country = 0 AND c.language = 0 AND p.age > 66 AND p.is_retired AND t.field = 17",
    },
    Query {
        name: "filters that pick the frequent keys",
        tables: &["topics t", "posts s", "people p", "cities c", "likes l"],
        joins: &[
            "t.id = s.topic",
            "s.author = p.id",
            "p.city = c.id",
            "l.post = s.id",
        ],
        filter: "t.is_popular AND p.is_famous AND c.country > 30 AND l.stars = 0",
    },
    Query {
        name: "filters that contradict each other",
        tables: &["people p", "follows f", "people q", "posts s", "cities c"],
        joins: &[
            "p.id = f.follower",
            "f.followed = q.id",
            "q.id = s.author",
            "q.city = c.id",
        ],
        filter: "p.age < 66 AND p.is_retired AND s.year > 2022 AND s.has_video AND c.country < 20",
    },
    Query {
        name: "many to many on a skewed key",
        tables: &["posts s", "follows f", "people p", "cities c", "topics t"],
        joins: &[
            "s.author = f.followed",
            "f.follower = p.id",
            "p.city = c.id",
            "s.topic = t.id",
        ],
        filter: "c.country = 38 AND p.age = 30 AND t.field = 19 AND s.year = 2003",
    },
    Query {
        name: "a cycle",
        tables: &["people p", "likes l", "posts s", "follows f", "cities c"],
        joins: &[
            "p.id = l.person",
            "l.post = s.id",
            "s.author = f.followed",
            "f.follower = p.id",
            "p.city = c.id",
        ],
        filter: "c.country = 5 AND s.year < 2010",
    },
    Query {
        name: "a snowflake of seven",
        tables: &[
            "likes l", "people p", "cities c", "posts s", "topics t", "people q", "cities d",
        ],
        joins: &[
            "l.person = p.id",
            "p.city = c.id",
            "l.post = s.id",
            "s.topic = t.id",
            "s.author = q.id",
            "q.city = d.id",
        ],
        filter: "c.language = 1 AND d.country = c.country AND NOT t.is_popular AND q.age > 50 AND q.is_retired",
    },
];

impl Query {
    /// The query with its joins in a random order in which each has a condition.
    fn shuffled(&self, random: &mut StdRng) -> String {
        let alias = |table: &str| format!("{}.", &table[table.len() - 1..]);
        let (mut joined, mut from): (Vec<&str>, String) = (Vec::new(), String::new());
        loop {
            let conditions = |table: &str| {
                let connects = |join: &&&str| {
                    join.contains(&alias(table))
                        && joined.iter().any(|known| join.contains(&alias(known)))
                };
                self.joins
                    .iter()
                    .filter(connects)
                    .copied()
                    .collect::<Vec<_>>()
                    .join(" AND ")
            };
            let is_next = |table: &&str| {
                !joined.contains(table) && (joined.is_empty() || !conditions(table).is_empty())
            };
            let next: Vec<_> = self.tables.iter().copied().filter(is_next).collect();
            let Some(table) = next.choose(random) else {
                return format!(
                    "SELECT count(*), sum(s.year + p.age) FROM {from} WHERE {}",
                    self.filter
                );
            };
            from += &match joined.is_empty() {
                true => table.to_string(),
                false => format!(" JOIN {table} ON {}", conditions(table)),
            };
            joined.push(table);
        }
    }
}

pub async fn measure(setup: &Setup, report: &mut Report) -> Result<()> {
    let database = OpenOptions::new().threads(setup.threads).open(":memory:")?;
    database
        .connect()
        .execute(include_str!("skewed.sql"))
        .await?;
    let (mut chosen, mut random) = (Engine::Plait(database.connect()), StdRng::seed_from_u64(1));
    for query in QUERIES {
        eprintln!("Timing {}", query.name);
        let orders: Vec<_> = (0..ORDERS).map(|_| query.shuffled(&mut random)).collect();
        let (seconds, answer) = chosen.run(&orders[0]).await?;
        let as_written = database.connect();
        let timeout = (seconds * HOPELESS * 1e3).ceil();
        as_written
            .execute(&format!(
                "SET plait.join_order = off; SET statement_timeout = {timeout}"
            ))
            .await?;
        let mut as_written = Engine::Plait(as_written);
        let mut times = vec![Vec::new(); 1 + ORDERS];
        for _ in 0..setup.runs {
            times[0].push(chosen.run(&orders[0]).await?.0);
            for (sql, times) in orders.iter().zip(&mut times[1..]) {
                times.push(match as_written.run(sql).await {
                    Ok((seconds, rows)) if rows == answer => seconds,
                    Ok((_, rows)) => {
                        return Err(format!("{sql}: {rows:?}, expected {answer:?}").into());
                    }
                    Err(error)
                        if error
                            .downcast_ref::<plaitdb::Error>()
                            .is_some_and(was_given_up) =>
                    {
                        timeout / 1e3
                    }
                    Err(error) => return Err(error),
                });
            }
        }
        let times: Vec<_> = times.into_iter().map(median).collect();
        let best = times[1..].iter().copied().fold(f64::INFINITY, f64::min);
        report.seconds(
            query.name,
            times[0],
            "the best of 20 orders",
            best,
            Target::AtMost(2.0),
        );
    }
    Ok(())
}

fn was_given_up(error: &plaitdb::Error) -> bool {
    error.sqlstate() == SqlState::QUERY_CANCELED
}
