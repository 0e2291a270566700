//! The bytes that each command moves, beside those published for a Bigtable on Minibase.

use std::path::{Path, PathBuf};

use plaitdb::internal::maps::{self, Commands, Destination, ValueOrder};
use plaitdb::{MapOrder, OpenOptions};
use rand::prelude::*;

use crate::Result;

/// About as many bytes as 1,000 of Minibase's pages.
const BUFFERS: usize = 128;
const LABELS: u8 = 100;

/// Of nine letters, with initials spread over the alphabet.
fn label(number: u8) -> String {
    format!("{}label{number:03}", char::from(b'A' + number % 26))
}

/// What this process has passed to the system, or got from it.
fn bytes_moved() -> Result<u64> {
    let counts = std::fs::read_to_string("/proc/self/io")?;
    counts
        .lines()
        .filter_map(|line| line.split_once("char: "))
        .map(|(_, count)| Ok(count.parse::<u64>()?))
        .sum()
}

struct Experiments {
    directory: PathBuf,
    random: StdRng,
    time: u64,
    totals: [u64; 2],
}

impl Experiments {
    /// KiB, from after opening until after closing.
    async fn measure(&self, work: impl FnOnce(&Commands) -> plaitdb::Result<()>) -> Result<u64> {
        let database = maps::open(
            &OpenOptions::new(),
            &self.directory.join("database"),
            Some(BUFFERS),
        )?;
        let before = bytes_moved()?;
        work(&Commands::new(&database))?;
        database.close().await?;
        Ok((bytes_moved()? - before).div_ceil(1024))
    }

    /// Reading the file does not count, as in the published figures.
    async fn load(&mut self, table: &str, layout: u8, count: u64) -> Result<u64> {
        let line = |time| {
            let [row, column] = [(); 2].map(|()| label(self.random.random_range(0..LABELS)));
            format!(
                "{row},{column},{:06},{time}\n",
                self.random.random_range(0..100_000)
            )
        };
        let (text, file): (String, _) = (
            (self.time..self.time + count).map(line).collect(),
            self.directory.join("maps.csv"),
        );
        self.time += count;
        std::fs::write(&file, &text)?;
        let into = Destination {
            table,
            layout: layout.try_into()?,
            versions: None,
        };
        Ok(self
            .measure(|commands| commands.insert_file(&file, None, &into).map(drop))
            .await?
            - text.len() as u64 / 1024)
    }

    fn report(&mut self, work: &str, ours: u64, [reads, writes]: [u64; 2]) {
        let theirs = reads + writes;
        self.totals = [self.totals[0] + ours, self.totals[1] + theirs];
        println!(
            "| {work} | {ours} | {theirs} | {:.1} |",
            theirs as f64 / ours as f64
        );
    }

    async fn batches(&mut self) -> Result<()> {
        for (layout, published) in (1..).zip([[2744, 4200], [5694, 7203], [11899, 12986]]) {
            let moved = self.load("batches", layout, 10_000).await?;
            self.report(
                &format!("`batchinsert` of 10,000 into layout {layout}"),
                moved,
                published,
            );
        }
        let moved = self
            .measure(|commands| commands.counts("batches").map(drop))
            .await?;
        self.report("`getCounts` of those", moved, [13653, 6785]);
        Ok(())
    }

    async fn all_layouts(&mut self) -> Result<()> {
        let (table, mut most) = ("mixed", 0);
        for layout in 1..=5 {
            self.load(table, layout, 5000).await?;
        }
        for layout in 1..=5 {
            let (into, labels) = (
                Destination {
                    table,
                    layout: layout.try_into()?,
                    versions: None,
                },
                [label(layout), label(7)],
            );
            most = most.max(
                self.measure(|commands| {
                    commands.insert([&labels[0], &labels[1]], i64::MAX, "061340", &into)
                })
                .await?,
            );
        }
        self.report(
            "`mapinsert` into 25,000, in the dearest layout",
            most,
            [1287, 852],
        );

        let (one, range) = (
            || Some([label(12), label(12)]),
            |low: &str, high: &str| Some([low.to_owned(), high.to_owned()]),
        );
        let queries = [
            (MapOrder::ROW_COLUMN_TIME, one(), one(), [488, 14]),
            (
                MapOrder::COLUMN_ROW_TIME,
                one(),
                range("E", "P"),
                [1190, 203],
            ),
            (MapOrder::ROW_TIME, one(), None, [1834, 29]),
            (MapOrder::COLUMN_TIME, range("D", "K"), one(), [816, 103]),
            (
                MapOrder::TIME,
                range("D", "K"),
                range("E", "P"),
                [1693, 467],
            ),
            (MapOrder::COLUMN_TIME, range("D", "K"), None, [2761, 744]),
            (MapOrder::ROW_TIME, None, one(), [1770, 38]),
            (
                MapOrder::COLUMN_ROW_TIME,
                None,
                range("A", "D"),
                [2897, 879],
            ),
            (MapOrder::COLUMN_ROW_TIME, None, None, [6158, 3080]),
        ];
        for (number, (order, rows, columns, published)) in (1..).zip(queries) {
            let moved = self
                .measure(|commands| {
                    commands.query(
                        table,
                        Some(order),
                        &[rows, columns, None],
                        ValueOrder::Bytes,
                        |_| Ok(()),
                    )
                })
                .await?;
            self.report(&format!("Query {number}"), moved, published);
        }
        Ok(())
    }

    async fn whole_rows(&mut self) -> Result<()> {
        self.load("first", 1, 10_000).await?;
        self.load("second", 2, 10_000).await?;
        let column = &label(4);
        // The published join of two tables pairs one row.
        for table in ["first", "second"] {
            let into = Destination {
                table,
                layout: 2.try_into()?,
                versions: None,
            };
            self.measure(|commands| {
                commands.insert([&label(0), column], i64::MAX, "shared", &into)
            })
            .await?;
        }
        for (name, descends, published) in
            [("asc", false, [8853, 6854]), ("desc", true, [8885, 6889])]
        {
            let moved = self
                .measure(|commands| {
                    commands
                        .sort("first", name, column, ValueOrder::Bytes, descends)
                        .map(drop)
                })
                .await?;
            self.report(&format!("`rowsort {name}` of 10,000"), moved, published);
        }
        for (name, right, published) in [
            ("another table", "second", [4344, 138]),
            ("itself", "first", [142_034, 2110]),
        ] {
            let moved = self
                .measure(|commands| {
                    commands
                        .join(["first", right], name, column, ValueOrder::Bytes)
                        .map(drop)
                })
                .await?;
            self.report(
                &format!("`rowjoin` of 10,000 with {name}"),
                moved,
                published,
            );
        }
        Ok(())
    }
}

pub async fn traffic(directory: &Path) -> Result<()> {
    let directory = tempfile::tempdir_in(directory)?;
    let mut experiments = Experiments {
        directory: directory.path().to_owned(),
        random: StdRng::seed_from_u64(0),
        time: 1,
        totals: [0; 2],
    };
    println!("| KiB read and written | Plait | Published | Times fewer |\n|---|--:|--:|--:|");
    experiments.batches().await?;
    experiments.all_layouts().await?;
    experiments.whole_rows().await?;
    let [ours, theirs] = experiments.totals;
    experiments.report("All", ours, [theirs, 0]);
    println!();
    Ok(())
}
