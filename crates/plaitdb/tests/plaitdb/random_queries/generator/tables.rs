//! Random tables, and the statements that make them.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::dice::Dice;
use super::scope::{Column, Relation, Role};
use super::values::Kind;

pub const SMALL_TABLE_ROWS: usize = 10;
/// A schema takes the first five or more.
const SIZES: [RangeInclusive<usize>; 7] = [
    0..=0,
    1..=1,
    6..=SMALL_TABLE_ROWS,
    20..=45,
    150..=400,
    60..=120,
    10..=25,
];
/// Every table has the first three, and some of the rest.
const COLUMNS: [(&str, Kind); 12] = [
    ("id", Kind::Integer),
    ("a", Kind::Integer),
    ("b", Kind::Integer),
    ("u", Kind::Integer),
    ("price", Kind::Decimal),
    ("ratio", Kind::Float),
    ("debt", Kind::Negative),
    ("sparse", Kind::Sparse),
    ("edge", Kind::Extreme),
    ("born", Kind::Date),
    ("tag", Kind::Text),
    ("flag", Kind::Boolean),
];
const ROWS_PER_INSERT: usize = 50;

struct Field {
    name: &'static str,
    kind: Kind,
    role: Role,
    /// For each row the rank of its value, or `None` for NULL.
    ranks: Vec<Option<usize>>,
}

impl Field {
    fn definition(&self, dice: &Dice) -> String {
        let data_type = match self.kind {
            Kind::Integer => dice.pick(&["integer", "integer", "bigint", "smallint"]),
            Kind::Decimal => "numeric(10,2)",
            Kind::Float => "double precision",
            Kind::Negative => dice.pick(&["integer", "bigint"]),
            Kind::Extreme if self.ranks.iter().flatten().all(|rank| rank % 4 >= 2) => "integer",
            Kind::Sparse | Kind::Extreme => "bigint",
            Kind::Date => "date",
            Kind::Text => "text",
            Kind::Boolean => "boolean",
        };
        let constraint = match self.role {
            Role::Unique => " UNIQUE",
            Role::Plain if !self.ranks.contains(&None) && dice.chance(60) => " NOT NULL",
            _ => "",
        };
        format!("{} {data_type}{constraint}", self.name)
    }

    fn column(&self) -> Column {
        let mut counts = HashMap::new();
        for rank in self.ranks.iter().flatten() {
            *counts.entry(rank).or_insert(0) += 1;
        }
        Column {
            role: self.role,
            repeats: counts.into_values().max().unwrap_or(0),
            ..Column::computed(self.name.to_owned(), self.kind)
        }
    }
}

/// Ascending, and with or without gaps.
fn distinct_ranks(rows: usize, dice: &Dice) -> Vec<Option<usize>> {
    let gaps = dice.pick(&[0, 0, 20]);
    let ranks = (0..).filter(|_| !dice.chance(gaps));
    ranks.take(rows).map(Some).collect()
}

fn repeating_ranks(rows: usize, kind: Kind, dice: &Dice) -> Vec<Option<usize>> {
    let spread = match kind {
        Kind::Boolean => 2,
        _ => dice.pick(&[4, 10, 30, rows / 2 + 2, rows + 2]),
    };
    let (is_skewed, commonest_share) = (dice.chance(40), dice.pick(&[0, 0, 0, 0, 70]));
    let null_share = match dice.chance(2) {
        true => 100,
        false => dice.pick(&[0, 0, 5, 15, 40]),
    };
    let rank = || match is_skewed {
        _ if dice.chance(commonest_share) => 0,
        true => dice.skewed_below(spread),
        false => dice.below(spread),
    };
    (0..rows)
        .map(|_| (!dice.chance(null_share)).then(rank))
        .collect()
}

fn fields(rows: usize, dice: &Dice) -> Vec<Field> {
    let mut fields: Vec<Field> = COLUMNS
        .iter()
        .enumerate()
        .filter(|(place, _)| *place < 3 || dice.chance(75))
        .map(|(_, &(name, kind))| Field {
            name,
            kind,
            role: Role::Plain,
            ranks: repeating_ranks(rows, kind, dice),
        })
        .collect();

    let candidates = (2..fields.len()).filter(|&place| fields[place].kind != Kind::Boolean);
    let other = dice.choose(candidates).unwrap();
    let primary_key = match dice.below(10) {
        0..5 => vec![(0, distinct_ranks(rows, dice))],
        5 => vec![(other, distinct_ranks(rows, dice))],
        6..8 => vec![
            (0, (0..rows).map(|row| Some(row / 3)).collect()),
            (other, (0..rows).map(|row| Some(row % 3)).collect()),
        ],
        _ => Vec::new(),
    };
    for (place, ranks) in primary_key {
        (fields[place].role, fields[place].ranks) = (Role::PrimaryKey, ranks);
    }

    for field in &mut fields[3..] {
        let may_be_unique = field.role == Role::Plain && field.kind != Kind::Boolean;
        if may_be_unique && (field.name == "u" || dice.chance(12)) {
            let ranks = distinct_ranks(rows, dice).into_iter();
            field.ranks = ranks.map(|rank| rank.filter(|_| dice.chance(70))).collect();
            dice.shuffle(&mut field.ranks);
            field.role = Role::Unique;
        }
        // A column near one end only is dense, and one near both ends has a range that overflows.
        if field.kind == Kind::Extreme {
            let ends = dice.pick::<&[usize]>(&[&[0], &[1], &[0, 1], &[2, 3], &[0, 1, 2, 3]]);
            for rank in field.ranks.iter_mut().flatten() {
                *rank = *rank / ends.len() * 4 + ends[*rank % ends.len()];
            }
        }
    }
    fields
}

fn create_table(name: &str, fields: &[Field], dice: &Dice) -> String {
    let mut parts: Vec<String> = fields.iter().map(|field| field.definition(dice)).collect();
    let key_fields = fields.iter().filter(|field| field.role == Role::PrimaryKey);
    let key: Vec<&str> = key_fields.map(|field| field.name).collect();
    if !key.is_empty() {
        parts.push(format!("PRIMARY KEY ({})", key.join(", ")));
    }
    format!("CREATE TABLE {name} ({})", parts.join(", "))
}

fn inserts(name: &str, fields: &[Field], rows: &[usize], dice: &Dice) -> Vec<String> {
    let tuple = |&row: &usize| {
        let value = |field: &Field| match field.ranks[row] {
            Some(rank) => field.kind.value(rank, dice),
            None => "NULL".to_owned(),
        };
        let values: Vec<String> = fields.iter().map(value).collect();
        format!("({})", values.join(", "))
    };
    let insert = |rows: &[usize]| {
        let tuples: Vec<String> = rows.iter().map(tuple).collect();
        format!("INSERT INTO {name} VALUES {}", tuples.join(", "))
    };
    rows.chunks(ROWS_PER_INSERT).map(insert).collect()
}

fn table(name: String, rows: usize, dice: &Dice, script: &mut Vec<String>) -> Relation {
    let fields = fields(rows, dice);
    script.push(create_table(&name, &fields, dice));
    if dice.chance(50) {
        let indexed = fields[dice.within(1..=fields.len() - 1)].name;
        script.push(format!("CREATE INDEX ON {name} ({indexed})"));
    }

    let mut order: Vec<usize> = (0..rows).collect();
    if dice.chance(50) {
        dice.shuffle(&mut order);
    }
    let is_frozen = dice.chance(65);
    let is_changed = is_frozen && rows > 1 && dice.chance(60);
    let (early, late) = order.split_at(if is_changed { rows * 4 / 5 } else { rows });
    script.extend(inserts(&name, &fields, early, dice));
    if is_frozen {
        script.push(format!("VACUUM {name}"));
    }
    if is_changed {
        script.push(format!("DELETE FROM {name} WHERE (id + a) % 7 = 5"));
        script.push(format!("UPDATE {name} SET a = a + 1 WHERE id % 5 = 4"));
        script.extend(inserts(&name, &fields, late, dice));
    }
    Relation {
        sql: name,
        columns: fields.iter().map(Field::column).collect(),
        rows,
    }
}

/// The tables, and the script that makes them.
pub fn schema(dice: &Dice) -> (Vec<Relation>, Vec<String>) {
    let mut script = Vec::new();
    let tables = SIZES
        .into_iter()
        .take(dice.within(5..=SIZES.len()))
        .enumerate()
        .map(|(number, size)| table(format!("t{number}"), dice.within(size), dice, &mut script))
        .collect();
    (tables, script)
}
