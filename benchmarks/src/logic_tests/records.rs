//! Reads SQLite's logic test files, and judges an answer as their own runner does.

use md5::{Digest, Md5};

use crate::answers::Rows;

/// The engine whose `skipif` and `onlyif` lines are followed.
const DIALECT: &str = "postgresql";

pub struct Record {
    pub sql: String,
    pub expected: Expected,
}

pub enum Expected {
    Success,
    Failure,
    Values {
        types: String,
        sorting: String,
        lines: Vec<String>,
    },
}

pub fn records(text: &str) -> Vec<Record> {
    let (text, mut records) = (text.replace('\r', ""), Vec::new());
    for block in text.split("\n\n") {
        let (mut lines, mut applies) = (
            block
                .lines()
                .filter(|line| !line.is_empty() && !line.starts_with('#')),
            true,
        );
        while let Some(line) = lines.next() {
            let expected = match line.split_whitespace().collect::<Vec<_>>()[..] {
                [test @ ("skipif" | "onlyif"), engine, ..] => {
                    applies &= (engine == DIALECT) == (test == "onlyif");
                    continue;
                }
                _ if !applies => break,
                ["halt", ..] => return records,
                ["statement", "ok", ..] => Expected::Success,
                ["statement", ..] => Expected::Failure,
                ["query", types, ref rest @ ..] => Expected::Values {
                    types: types.to_owned(),
                    sorting: rest.first().copied().unwrap_or_default().to_owned(),
                    lines: Vec::new(),
                },
                _ => continue,
            };
            let mut record = Record {
                sql: lines
                    .by_ref()
                    .take_while(|line| *line != "----")
                    .collect::<Vec<_>>()
                    .join("\n"),
                expected,
            };
            if let Expected::Values { lines: values, .. } = &mut record.expected {
                values.extend(lines.by_ref().map(str::to_owned));
            }
            records.push(record);
        }
    }
    records
}

impl Expected {
    /// NULL is the text `NULL`.
    pub fn is_met_by(&self, answer: &Result<Rows, String>) -> bool {
        let (
            Self::Values {
                types,
                sorting,
                lines,
            },
            Ok(rows),
        ) = (self, answer)
        else {
            return matches!(
                (self, answer),
                (Self::Success, Ok(_)) | (Self::Failure, Err(_))
            );
        };
        let shown_row = |row: &Vec<String>| {
            row.iter()
                .zip(types.chars().cycle())
                .map(|(value, kind)| shown(value, kind))
                .collect::<Vec<_>>()
        };
        let mut rows: Vec<_> = rows.iter().map(shown_row).collect();
        if sorting == "rowsort" {
            rows.sort();
        }
        let mut values = rows.concat();
        if sorting == "valuesort" {
            values.sort();
        }
        let digest = Md5::digest(
            values
                .iter()
                .flat_map(|value| [value, "\n"])
                .collect::<String>(),
        );
        let digits: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        *lines == values || *lines == [format!("{} values hashing to {digits}", values.len())]
    }
}

fn shown(value: &str, kind: char) -> String {
    let number = || {
        value
            .parse::<f64>()
            .unwrap_or(if value == "t" { 1.0 } else { 0.0 })
    };
    match (value, kind) {
        ("NULL", _) => value.to_owned(),
        (_, 'I') => value
            .parse::<i64>()
            .unwrap_or_else(|_| number() as i64)
            .to_string(),
        (_, 'R') => format!("{:.3}", number() + 0.0),
        ("", _) => "(empty)".to_owned(),
        _ => value.to_owned(),
    }
}
