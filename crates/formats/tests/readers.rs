//! Seeded properties of the readers, and fuzzing of them. `PLAIT_FUZZ_ROUNDS` makes a longer run.

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use plaitdb_formats::heapfile::{self, Columns, HeapFile, Layout};
use plaitdb_formats::{Effort, Format, Input, ReadOptions, Request, Result, TextTable};
use rand::prelude::*;

fn seeds() -> impl Iterator<Item = (u64, StdRng)> {
    let rounds = std::env::var("PLAIT_FUZZ_ROUNDS").map_or(1500, |rounds| rounds.parse().unwrap());
    (0..rounds).map(|seed| (seed, StdRng::seed_from_u64(seed)))
}

fn read(bytes: &[u8], format: Format) -> Result<Vec<RecordBatch>> {
    let inputs = vec![(Input::memory("file", bytes), format)];
    let table = TextTable::open(&Request {
        inputs,
        options: &ReadOptions::default(),
        target: None,
        effort: Effort::All,
        threads: 1,
        advance: &|_| Ok(()),
    })?;
    let (mut blocks, mut batches) = (table.blocks(0)?, Vec::new());
    while let Some(block) = blocks.next_block()? {
        batches.push(table.convert(0, block)?.batch);
    }
    Ok(batches)
}

fn damage(rng: &mut StdRng, bytes: &mut Vec<u8>) {
    const PIECES: [&[u8]; 14] = [
        b"\"",
        b",",
        b";",
        b"\n",
        b"\r",
        b"\0",
        b"\xff\xfe",
        b"\xc3\xa9",
        b"-",
        b"9999999999999999999999",
        b"e999",
        b"{",
        b"[",
        b"/",
    ];
    for _ in 0..rng.random_range(1..6) {
        let start = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(start + rng.random_range(0..4));
        match rng.random_range(0..8) {
            0 => bytes.truncate(start),
            1 | 2 => bytes[start..end]
                .iter_mut()
                .for_each(|byte| *byte = rng.random()),
            _ => drop(bytes.splice(start..end, PIECES.choose(rng).unwrap().iter().copied())),
        }
    }
}

#[test]
fn a_table_reads_the_same_however_it_is_saved() {
    let texts = [
        "plain words",
        "a, b; c",
        "two\nlines",
        "say \"so\"",
        "café",
        "a|b\tc",
    ];
    for (seed, mut rng) in seeds().take(300) {
        let rows: Vec<_> = (0..rng.random_range(2..30))
            .map(|id| {
                (
                    id,
                    *texts.choose(&mut rng).unwrap(),
                    rng.random_range(13..29),
                    rng.random_range(0..10_000),
                )
            })
            .collect();
        let save = |delimiter: &str, end: &str, point: char, is_iso: bool| {
            let lines = rows.iter().map(|(id, text, day, cents)| {
                let date = if is_iso {
                    format!("2025-03-{day}")
                } else {
                    format!("{day}.03.2025")
                };
                [
                    format!("0{id:03}"),
                    format!("\"{}\"", text.replace('"', "\"\"")),
                    date,
                    format!("{}{point}{:02}", cents / 100, cents % 100),
                ]
                .join(delimiter)
                    + end
            });
            ["code", "note", "day", "price"].join(delimiter) + end + &lines.collect::<String>()
        };
        let clean = read(save(",", "\n", '.', true).as_bytes(), Format::Csv).unwrap();
        assert_eq!(
            clean.iter().map(RecordBatch::num_rows).sum::<usize>(),
            rows.len()
        );
        let (delimiter, end) = (
            *[",", ";", "\t", "|"].choose(&mut rng).unwrap(),
            *["\n", "\r\n"].choose(&mut rng).unwrap(),
        );
        let point = if delimiter != "," && rng.random() {
            ','
        } else {
            '.'
        };
        let text = ["", "Sales report\n\n"]
            .choose(&mut rng)
            .unwrap()
            .to_string()
            + &save(delimiter, end, point, rng.random());
        let bytes = match rng.random_range(0..4) {
            0 => format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
            1 => format!("\u{feff}{text}").into_bytes(),
            2 => text.chars().map(|next| next as u8).collect(),
            _ => text.clone().into_bytes(),
        };
        assert_eq!(
            read(&bytes, Format::Csv).unwrap(),
            clean,
            "seed {seed}: {text}"
        );
    }
}

#[test]
fn damaged_text_gives_valid_rows_or_an_error() {
    let samples = [
        (
            Format::Csv,
            "id,name,day,price,at\n1,\"a, b\",14 Mar 2025,\"1,250.50\",2025-01-02T03:04:05+01:00\n2,c,2025-03-15,1e3,2025-01-02 3:04 PM\n",
        ),
        (
            Format::Csv,
            "sep=;\nTitle\n\nid;price;day\n1;1.250,50;13/04/2025\n2;-3,5;14/04/25\nTotal;1.247,00;\n",
        ),
        (
            Format::Json,
            "{\"a\": 1, \"b\": [1, {\"c\": null}], \"d\": \"2025-01-02\"}\n{\"a\": 1.5e3, \"e\": \"\\u00e9\"}\n",
        ),
    ];
    for (_, mut rng) in seeds() {
        let (format, sample) = samples.choose(&mut rng).unwrap();
        let mut bytes = sample.as_bytes().to_vec();
        damage(&mut rng, &mut bytes);
        for batch in read(&bytes, *format).unwrap_or_default() {
            assert!(batch.num_rows() <= bytes.len());
            batch
                .columns()
                .iter()
                .for_each(|column| column.to_data().validate_full().unwrap());
        }
    }
}

#[test]
fn heap_files_round_trip_and_survive_damage() {
    let columns: Columns = "int,string".parse().unwrap();
    let read = |bytes: &[u8]| {
        HeapFile::open(&Input::memory("file", bytes), &columns, None)?.collect::<Result<Vec<_>>>()
    };
    for (seed, mut rng) in seeds() {
        let numbers: Vec<i32> = (0..rng.random_range(1..70)).map(|_| rng.random()).collect();
        let text: String = numbers
            .iter()
            .map(|number| format!("{number},n{number}\n"))
            .collect();
        let (layout, mut bytes) = (
            *[Layout::Modern, Layout::Of2005].choose(&mut rng).unwrap(),
            Vec::new(),
        );
        heapfile::convert(
            &Input::memory("text", text.as_bytes()),
            &columns,
            layout,
            None,
            &mut bytes,
        )
        .unwrap();
        let found: Vec<_> = read(&bytes)
            .unwrap()
            .iter()
            .flat_map(|batch| {
                batch
                    .column(0)
                    .as_primitive::<Int32Type>()
                    .values()
                    .to_vec()
            })
            .collect();
        assert_eq!(found, numbers, "seed {seed}");

        let length = bytes.len();
        damage(&mut rng, &mut bytes);
        bytes.resize(length, 0);
        for batch in read(&bytes).unwrap_or_default() {
            batch.column(1).to_data().validate_full().unwrap();
        }
    }
}
