//! Seeded random commands, calls and statements against the model, with power cuts.

use std::collections::BTreeSet;
use std::sync::Arc;

use plaitdb::internal::maps::{Commands, Destination, ValueOrder};
use plaitdb::{Connection, Database, Map, MapLayout, MapOrder, MapQuery, OpenOptions, Result};
use plaitdb_storage::disk::FaultyDisk;
use rand::prelude::*;
use tokio::task::block_in_place;

use super::model::{Model, ORDERS};
use crate::support::{rows, run, seeds};
use crate::workers::fresh_database;

type Filters = [Option<[String; 2]>; 3];

/// Many are prefixes of others.
fn label(random: &mut StdRng) -> String {
    (0..random.random_range(1..=2))
        .map(|_| *['a', 'b', 'c', 'é'].choose(random).unwrap())
        .collect()
}

/// Some differ only after the part that is in a key, and some do not fit in a page.
fn value(random: &mut StdRng) -> String {
    let length = match random.random_range(0..200) {
        0 => 9000,
        1..20 => 63,
        _ => 0,
    };
    "b".repeat(length) + &label(random)
}

fn map(random: &mut StdRng) -> Map {
    Map::new(
        label(random),
        label(random),
        random.random_range(-5..40),
        value(random),
    )
}

fn filters(random: &mut StdRng) -> Filters {
    [label, label, value].map(|make| {
        match (random.random_range(0..5), make(random), make(random)) {
            (0, only, _) => Some([only.clone(), only]),
            (1 | 2, one, other) => Some([one.clone().min(other.clone()), one.max(other)]),
            _ => None,
        }
    })
}

fn condition(filters: &Filters) -> String {
    let each = ["row_label", "column_label", "value"]
        .iter()
        .zip(filters)
        .map(|(name, filter)| match filter {
            Some([low, high]) if low == high => format!("{name} = '{low}'"),
            Some([low, high]) => format!("{name} BETWEEN '{low}' AND '{high}'"),
            None => "true".to_owned(),
        });
    each.collect::<Vec<_>>().join(" AND ")
}

fn lines(maps: &[Map], separator: &str) -> Vec<String> {
    maps.iter()
        .map(|map| {
            [
                &*map.row,
                &map.column,
                &map.timestamp.to_string(),
                &map.value,
            ]
            .join(separator)
        })
        .collect()
}

fn printed(
    commands: &Commands,
    table: &str,
    order: Option<MapOrder>,
    filters: &Filters,
) -> Vec<String> {
    let mut lines = Vec::new();
    let print = |line: &str| {
        lines.push(line.to_owned());
        Ok(())
    };
    commands
        .query(table, order, filters, ValueOrder::Bytes, print)
        .unwrap();
    lines
}

/// Changes the model first, so that after a failure it has what the database may have.
async fn change(
    connection: &Connection,
    commands: Option<&Commands>,
    model: &mut Model,
    random: &mut StdRng,
) -> Result<()> {
    let (number, one) = (random.random_range(1..=5), map(random));
    let layout = MapLayout::try_from(number)?;
    let table = connection.map_table("t")?.with_layout(layout);
    match (random.random_range(0..12), commands) {
        (0..=2, Some(commands)) => {
            let count = if model.cells.is_empty() {
                2500
            } else {
                random.random_range(1..300)
            };
            let maps: Vec<_> = (0..count).map(|_| map(random)).collect();
            maps.iter().for_each(|map| model.put(map));
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(
                &file,
                format!(
                    "row,column,timestamp,value\n{}",
                    lines(&maps, ",").join("\n")
                ),
            )
            .unwrap();
            block_in_place(|| {
                commands.insert_file(
                    file.path(),
                    None,
                    &Destination {
                        table: "t",
                        layout,
                        versions: None,
                    },
                )
            })?;
        }
        (0..=4, _) => {
            let maps: Vec<_> = (0..random.random_range(1..60))
                .map(|_| map(random))
                .collect();
            maps.iter().for_each(|map| model.put(map));
            connection
                .execute(&format!(
                    "SET plait.map_layout = {number}; INSERT INTO t VALUES ('{}')",
                    lines(&maps, "', '").join("'), ('")
                ))
                .await?;
        }
        (5, _) => {
            let filters = filters(random);
            let gone: BTreeSet<_> = model.query(0, &filters).into_iter().collect();
            let count = model.delete(|map| gone.contains(map));
            assert_eq!(
                connection
                    .execute(&format!("DELETE FROM t WHERE {}", condition(&filters)))
                    .await?,
                count
            );
        }
        (6 | 7, _) => {
            let time = random.random_bool(0.5).then(|| random.random_range(30..40));
            let count = model.delete(|map| {
                (&map.row, &map.column) == (&one.row, &one.column)
                    && time.is_none_or(|time| time == map.timestamp)
            });
            assert_eq!(table.delete(&one.row, &one.column, time).await?, count);
        }
        (8, _) => {
            connection
                .execute("BEGIN; DELETE FROM t WHERE ts % 7 = 0")
                .await?;
            table.put(&one.row, &one.column, 99, &one.value).await?;
            connection.execute("ROLLBACK").await?;
        }
        _ => {
            model.put(&one);
            table
                .put(&one.row, &one.column, one.timestamp, &one.value)
                .await?;
        }
    }
    Ok(())
}

async fn compare_queries(
    connection: &Connection,
    commands: Option<&Commands>,
    model: &Model,
    random: &mut StdRng,
) {
    let (order, filters, table) = (
        random.random_range(0..5),
        filters(random),
        connection.map_table("t").unwrap(),
    );
    let expected = model.query(order, &filters);
    if let Some(commands) = commands {
        assert_eq!(
            printed(commands, "t", Some(ORDERS[order]), &filters),
            lines(&expected, ","),
            "{order} {filters:?}"
        );
    }
    let mut query = MapQuery::new().order(ORDERS[order]);
    for (part, filter) in filters.iter().enumerate() {
        if let Some([low, high]) = filter {
            query = [MapQuery::rows, MapQuery::columns, MapQuery::values][part](
                query,
                &**low..=&**high,
            );
        }
    }
    assert_eq!(table.scan(&query).await.unwrap(), expected, "{query:?}");
    let sql = format!(
        "SELECT * FROM t WHERE {} ORDER BY {}",
        condition(&filters),
        ["1, 2, 3", "2, 1, 3", "1, 3, 2", "2, 3, 1", "3, 1, 2"][order]
    );
    assert_eq!(rows(connection, &sql).await, lines(&expected, "|"), "{sql}");

    let (row, column) = (label(random), label(random));
    let mut versions = model.query(
        0,
        &[
            Some([row.clone(), row.clone()]),
            Some([column.clone(), column.clone()]),
            None,
        ],
    );
    let sql = format!(
        "SELECT * FROM t WHERE row_label = '{row}' AND column_label = '{column}' ORDER BY ts"
    );
    assert_eq!(rows(connection, &sql).await, lines(&versions, "|"), "{sql}");
    versions.reverse();
    assert_eq!(table.get(&row, &column).await.unwrap(), versions);
}

fn compare_whole_rows(commands: &Commands, model: &Model, random: &mut StdRng) {
    let (counts, columns) = (
        commands.counts("t").unwrap(),
        model
            .cells
            .keys()
            .map(|(_, column)| column)
            .collect::<BTreeSet<_>>(),
    );
    assert_eq!(
        [counts.maps, counts.rows, counts.columns],
        [model.maps().len(), model.rows().len(), columns.len()].map(|count| count as u64)
    );
    let (column, descends, all) = (label(random), random.random(), &[None, None, None]);
    commands
        .sort("t", "sorted", &column, ValueOrder::Bytes, descends)
        .unwrap();
    assert_eq!(
        printed(commands, "sorted", None, all),
        lines(&model.sorted_rows(&column, descends), ",")
    );
    commands
        .join(["t", "t"], "joined", &column, ValueOrder::Bytes)
        .unwrap();
    assert_eq!(
        printed(commands, "joined", Some(ORDERS[0]), all),
        lines(&model.joined_with_itself(&column).maps(), ",")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn commands_agree_with_the_model_across_power_cuts() {
    for seed in seeds(5) {
        eprintln!("seed {seed}");
        let (disk, random) = (FaultyDisk::new(seed), &mut StdRng::seed_from_u64(seed));
        let open = || {
            OpenOptions::new()
                .buffer_pool_bytes(1 << 20)
                .open_disk(Arc::new(disk.clone()))
                .unwrap()
        };
        let (mut database, mut model) = (open(), Model::new(random.random_range(1..5)));
        run(
            &database.connect(),
            &format!("CREATE MAP TABLE t WITH (versions = {})", model.versions),
        )
        .await;
        for _ in 0..3 {
            let (connection, commands) = (database.connect(), Commands::new(&database));
            for _ in 0..15 {
                change(&connection, Some(&commands), &mut model, random)
                    .await
                    .unwrap();
                compare_queries(&connection, Some(&commands), &model, random).await;
            }
            run(&connection, "VACUUM; DROP TABLE IF EXISTS sorted, joined").await;
            block_in_place(|| compare_whole_rows(&commands, &model, random));
            disk.cut_power_after(random.random_range(1..30));
            let acknowledged = loop {
                let before = model.clone();
                if let Err(error) = change(&connection, Some(&commands), &mut model, random).await {
                    assert!(error.sqlstate().code().starts_with('5'), "{error:?}");
                    break before;
                }
            };
            drop((connection, commands, database));
            disk.restart();
            database = open();
            let faults = database.check().await;
            assert!(faults.is_empty(), "{faults:?}");
            let found = all_maps(&database).await;
            if found != model.maps() {
                model = acknowledged;
                assert_eq!(found, model.maps());
            }
        }
    }
}

async fn all_maps(database: &Database) -> Vec<Map> {
    database
        .connect()
        .map_table("t")
        .unwrap()
        .scan(&MapQuery::new())
        .await
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_and_statements_agree_with_the_model() {
    let (database, random, mut model) = (
        fresh_database(),
        &mut StdRng::seed_from_u64(0),
        Model::new(3),
    );
    let connection = database.connect();
    run(&connection, "CREATE MAP TABLE t").await;
    for _ in 0..40 {
        change(&connection, None, &mut model, random).await.unwrap();
        compare_queries(&connection, None, &model, random).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_limit_holds_when_writers_race_in_different_layouts() {
    let database = fresh_database();
    run(&database.connect(), "CREATE MAP TABLE t").await;
    let writers = (1..=5).map(|number: u8| {
        let connection = database.connect();
        tokio::spawn(async move {
            let table = connection
                .map_table("t")
                .unwrap()
                .with_layout(number.try_into().unwrap());
            for time in 0..40 {
                table
                    .put("r", "c", time * 5 + i64::from(number), "v")
                    .await
                    .unwrap();
                assert!((1..=3).contains(&table.get("r", "c").await.unwrap().len()));
            }
        })
    });
    for writer in writers.collect::<Vec<_>>() {
        writer.await.unwrap();
    }
    assert_eq!(
        all_maps(&database).await,
        [198, 199, 200].map(|time| Map::new("r", "c", time, "v"))
    );
}
