//! Movies, actors and directors in the numbers that BlendDB was measured with, as CSV files.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use rand::prelude::*;

use crate::Result;

/// Each table and its columns.
pub const TABLES: [(&str, &str); 6] = [
    (
        "movies",
        "id integer PRIMARY KEY, title text NOT NULL, year integer NOT NULL",
    ),
    (
        "actors",
        "id integer PRIMARY KEY, name text NOT NULL, gender text NOT NULL",
    ),
    ("directors", "id integer PRIMARY KEY, name text NOT NULL"),
    (
        "acted",
        "movieid integer NOT NULL, actorid integer NOT NULL, role text NOT NULL",
    ),
    (
        "directed",
        "movieid integer NOT NULL, directorid integer NOT NULL",
    ),
    (
        "ratings",
        "movieid integer NOT NULL, stars integer NOT NULL, votes integer NOT NULL",
    ),
];

pub const INDEXES: [(&str, &str); 5] = [
    ("acted", "movieid"),
    ("acted", "actorid"),
    ("directed", "movieid"),
    ("directed", "directorid"),
    ("ratings", "movieid"),
];

pub struct Sizes {
    pub movies: i32,
    pub actors: i32,
    directors: i32,
    roles: i32,
}

impl Sizes {
    pub fn at(scale: f64) -> Self {
        let [movies, actors, directors, roles] =
            [1.06e6, 1.35e6, 1.1e5, 8.4e6].map(|full: f64| (full * scale).max(10.0) as i32);
        Self {
            movies,
            actors,
            directors,
            roles,
        }
    }

    /// The rows of each table come in the order of its first column, as the paper clusters them.
    pub fn write(&self, directory: &Path) -> Result<()> {
        let random = &mut StdRng::seed_from_u64(0);
        let [movies, actors, directors, acted, directed, ratings] =
            TABLES.map(|(table, _)| File::create(csv_file(directory, table)).map(BufWriter::new));
        let mut files = [movies?, actors?, directors?, acted?, directed?, ratings?];
        let [movies, actors, directors, acted, directed, ratings] = &mut files;
        for id in 0..self.actors {
            writeln!(
                actors,
                "{id},{},{}",
                words(random, 2),
                ["f", "m"][random.random_range(0..2)]
            )?;
        }
        for id in 0..self.directors {
            writeln!(directors, "{id},{}", words(random, 2))?;
        }
        let mut cast_sizes = vec![0; self.movies as usize];
        (0..self.roles).for_each(|_| cast_sizes[long_tailed(random, self.movies) as usize] += 1);
        for (id, cast_size) in cast_sizes.into_iter().enumerate() {
            writeln!(
                movies,
                "{id},{},{}",
                words(random, 3),
                random.random_range(1900..2010)
            )?;
            for _ in 0..cast_size {
                let length = random.random_range(1..=2);
                writeln!(
                    acted,
                    "{id},{},{}",
                    long_tailed(random, self.actors),
                    words(random, length)
                )?;
            }
            for _ in 0..[0, 1, 1, 1, 2][random.random_range(0..5)] {
                writeln!(directed, "{id},{}", long_tailed(random, self.directors))?;
            }
            if random.random_bool(0.5) {
                writeln!(
                    ratings,
                    "{id},{},{}",
                    random.random_range(1..=10),
                    random.random_range(5..50_000)
                )?;
            }
        }
        Ok(files.iter_mut().try_for_each(Write::flush)?)
    }
}

pub fn csv_file(directory: &Path, table: &str) -> PathBuf {
    directory.join(format!("{table}.csv"))
}

/// The id of rank `r` is drawn in proportion to `1 / sqrt(r)`. Ranks are scattered over the ids.
fn long_tailed(random: &mut StdRng, count: i32) -> i32 {
    let rank = (random.random::<f64>().powi(2) * f64::from(count)) as i64;
    (rank * 15_485_863 % i64::from(count)) as i32
}

fn words(random: &mut StdRng, count: usize) -> String {
    let mut letter = |choices: &[u8]| char::from(choices[random.random_range(0..choices.len())]);
    let mut word = || {
        (0..3)
            .flat_map(|_| [letter(b"bdfghklmnprstv"), letter(b"aeiou")])
            .collect::<String>()
    };
    (0..count).map(|_| word()).collect::<Vec<_>>().join(" ")
}
