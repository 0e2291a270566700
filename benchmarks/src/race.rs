//! Times engines on the same queries, and checks every answer.

use crate::answers::{self, Rows};
use crate::engines::Engine;
use crate::{Result, median};

pub struct Query {
    pub sql: String,
    /// Without one, the engines check each other.
    pub answer: Option<Rows>,
    /// By how much a fraction may be off.
    pub tolerance: f64,
}

pub struct Race {
    pub queries: Vec<Query>,
    pub engines: Vec<(String, Engine)>,
}

/// Seconds for each engine and query.
pub struct Times {
    pub engines: Vec<String>,
    pub seconds: Vec<Vec<f64>>,
}

impl Times {
    pub fn total(&self, engine: usize) -> f64 {
        self.seconds[engine].iter().sum()
    }

    /// The number of the query on which `engine` is furthest behind `peer`, and the times of both.
    pub fn worst(&self, engine: usize, peer: usize) -> (usize, f64, f64) {
        let pairs = self.seconds[engine].iter().zip(&self.seconds[peer]);
        let numbered = pairs
            .zip(1..)
            .map(|((ours, theirs), number)| (number, *ours, *theirs));
        numbered
            .max_by(|one, other| (one.1 / one.2).total_cmp(&(other.1 / other.2)))
            .unwrap_or_default()
    }
}

/// The races have as many queries each. All engines take turns, so that a slow spell hits them alike.
pub async fn run<const N: usize>(races: &mut [Race; N], runs: u32) -> Result<[Times; N]> {
    let mut times = races.each_ref().map(|race| Times {
        engines: race.engines.iter().map(|(name, _)| name.clone()).collect(),
        seconds: vec![Vec::new(); race.engines.len()],
    });
    for number in 1..=races[0].queries.len() {
        eprintln!("Query {number}");
        for (race, times) in races.iter_mut().zip(&mut times) {
            let Query {
                sql,
                answer,
                tolerance,
            } = &mut race.queries[number - 1];
            let mut timed = vec![Vec::new(); race.engines.len()];
            // The first run warms the caches and is not counted.
            for run in 0..=runs {
                for ((name, engine), timed) in race.engines.iter_mut().zip(&mut timed) {
                    let placed = |cause: String| format!("query {number} on {name}: {cause}");
                    let (seconds, rows) = engine
                        .run(sql)
                        .await
                        .map_err(|error| placed(error.to_string()))?;
                    answers::compare(
                        &rows,
                        answer.get_or_insert_with(|| rows.clone()),
                        *tolerance,
                    )
                    .map_err(placed)?;
                    timed.extend((run > 0).then_some(seconds));
                }
            }
            for (seconds, timed) in times.seconds.iter_mut().zip(timed) {
                seconds.push(median(timed));
            }
        }
    }
    Ok(times)
}
