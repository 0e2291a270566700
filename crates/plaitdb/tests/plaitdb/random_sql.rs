//! Seeded random statements over three tables. Many of them are meant to fail.
//!
//! A column's first letter gives its kind of value, so any statement can be made without knowing
//! what has become of the tables. PostgreSQL checks a key row by row, so columns that may be
//! unique are set only in ways whose outcome is the same in any order of the rows.

use rand::prelude::*;

const TABLES: [&str; 3] = ["t0", "t1", "t2"];
const KEY_COLUMNS: [&str; 5] = ["id", "i1", "s1", "f1", "d1"];
const OTHER_COLUMNS: [&str; 4] = ["i2", "n1", "s2", "ir"];
const EXTRA_COLUMNS: [&str; 2] = ["i3", "s3"];

pub struct Generator {
    random: StdRng,
    count: usize,
    is_in_transaction: bool,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self {
            random: StdRng::seed_from_u64(seed),
            count: 0,
            is_in_transaction: false,
        }
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.random).unwrap()
    }

    fn below(&mut self, limit: i64) -> i64 {
        self.random.random_range(0..limit)
    }

    fn chance(&mut self, percent: i64) -> bool {
        self.below(100) < percent
    }

    fn column(&mut self) -> &'static str {
        match self.below(40) {
            0 => self.pick(&EXTRA_COLUMNS),
            1..12 => "id",
            12..27 => self.pick(&KEY_COLUMNS),
            _ => self.pick(&OTHER_COLUMNS),
        }
    }

    fn value(&mut self, column: &str) -> String {
        if self.chance(if column == "id" { 1 } else { 8 }) {
            return "NULL".to_owned();
        }
        let number = self.below(40) - 4;
        match (&column[..1], self.below(20)) {
            ("i", 0) => self
                .pick(&["2147483647", "3000000000", "2.5", "-0.5", "3.0", "'7'"])
                .to_owned(),
            ("i", _) => number.to_string(),
            ("n", 0) => self
                .pick(&["9999.995", "0.005", "-0.005", "'1.5'", "12"])
                .to_owned(),
            ("n", _) => format!("{number}.{}", self.below(1000)),
            ("s", 0) => self
                .pick(&["''", "'it''s'", "'much too long'", "'é'", "'a '", "'B'"])
                .to_owned(),
            ("s", _) => format!("'{}{}'", self.pick(&["a", "ab", "b"]), number % 9),
            ("f", 0..4) => self
                .pick(&["'NaN'", "'-0'", "0", "'Infinity'", "'-Infinity'"])
                .to_owned(),
            ("f", _) => format!("{number}.5"),
            (_, 0..5) => format!("DATE '2024-03-{:02}'", number.rem_euclid(28) + 1),
            _ => format!(
                "'2024-0{}-{:02}'",
                self.below(2) + 2,
                number.rem_euclid(28) + 1
            ),
        }
    }

    /// It cannot fail, so it does not matter which rows it is tested on.
    fn test(&mut self, table: &str) -> String {
        let column = self.column();
        let (one, other, name) = (
            self.value(column),
            self.value(column),
            format!("{table}.{column}"),
        );
        match self.below(16) {
            0..6 => format!("{name} = {one}"),
            6..9 => format!("{name} {} {one}", self.pick(&["<", "<=", ">", ">=", "<>"])),
            9 => format!("{one} {} {name}", self.pick(&["<", "=", ">="])),
            10..12 => format!("{name} BETWEEN {one} AND {other}"),
            12 => format!("{name} {}IN ({one}, {other})", self.pick(&["", "", "NOT "])),
            13 => format!(
                "{name} IN ({one}, {other}, {}, {})",
                self.value(column),
                self.value(column)
            ),
            14 => format!("{name} IS {}NULL", self.pick(&["", "NOT "])),
            _ => format!(
                "{name} IN (SELECT {column} FROM {} x WHERE x.id > {})",
                self.pick(&TABLES),
                self.below(30)
            ),
        }
    }

    fn condition(&mut self, table: &str) -> String {
        match self.below(10) {
            0..6 => self.test(table),
            6..9 => format!("{} AND {}", self.test(table), self.test(table)),
            _ => format!("({} OR {})", self.test(table), self.test(table)),
        }
    }

    fn assignment(&mut self, table: &str) -> String {
        let column = self.column();
        let value = match (column, self.below(6)) {
            (_, 0) if column != "id" => "DEFAULT".to_owned(),
            ("id" | "i1", 1) => format!("{table}.{column} + {}", self.count * 1000),
            ("i2", 1) => format!("{table}.i2 * {} - {table}.i1", self.below(9)),
            ("i2", 2) => format!("{table}.n1 * 1.5"),
            ("i2", 3) => format!(
                "(SELECT count(*) FROM {} x WHERE x.i1 = {table}.i1)",
                self.pick(&TABLES)
            ),
            ("n1", 1) => format!("{table}.n1 / {}", self.below(8) + 1),
            ("n1", 2) => format!("coalesce({table}.n1, 0) + {}", self.value("n1")),
            ("n1", 3) => format!("(SELECT avg(i2) FROM {})", self.pick(&TABLES)),
            ("s2", 1..3) => format!("{table}.s1 || {}", self.value("s1")),
            _ => self.value(column),
        };
        format!("{column} = {value}")
    }

    fn returning(&mut self, table: &str) -> String {
        match self.below(5) {
            0 => format!(" RETURNING {table}.*"),
            1 => format!(" RETURNING {table}.id, {table}.n1 * 2"),
            _ => String::new(),
        }
    }

    fn insert(&mut self, table: &str) -> String {
        let mut columns = vec!["id"];
        columns.extend(
            KEY_COLUMNS[1..]
                .iter()
                .chain(&OTHER_COLUMNS)
                .filter(|column| {
                    self.random
                        .random_bool(if **column == "ir" { 0.3 } else { 0.7 })
                }),
        );
        let rows = match self.below(10) {
            0 => {
                let source = self.pick(&TABLES);
                let values =
                    columns
                        .join(", ")
                        .replacen("id", &format!("id + {}", self.below(30)), 1);
                format!(
                    "SELECT {values} FROM {source} WHERE {} ORDER BY id",
                    self.condition(source)
                )
            }
            count => {
                let mut row = || {
                    format!(
                        "({})",
                        columns
                            .iter()
                            .map(|column| self.value(column))
                            .collect::<Vec<_>>()
                            .join(", ")
                    )
                };
                format!(
                    "VALUES {}",
                    (0..(count - 6).max(1))
                        .map(|_| row())
                        .collect::<Vec<_>>()
                        .join(", ")
                )
            }
        };
        let on_conflict = match self.below(10) {
            0..2 => " ON CONFLICT DO NOTHING".to_owned(),
            2 => format!(" ON CONFLICT ({}) DO NOTHING", self.pick(&KEY_COLUMNS[..3])),
            3 => format!(
                " ON CONFLICT (id) DO UPDATE SET i2 = {table}.i2 + excluded.i2, s2 = excluded.s1"
            ),
            4 => format!(
                " ON CONFLICT (id) DO UPDATE SET n1 = {} WHERE {table}.i1 < excluded.i1",
                self.value("n1")
            ),
            _ => String::new(),
        };
        format!(
            "INSERT INTO {table} ({}) {rows}{on_conflict}{}",
            columns.join(", "),
            self.returning(table)
        )
    }

    fn change(&mut self, table: &str) -> String {
        let (other, condition) = (self.pick(&TABLES), self.condition(table));
        let statement = match self.below(12) {
            0..6 => format!(
                "UPDATE {table} SET {} WHERE {condition}",
                self.assignment(table)
            ),
            6 => format!(
                "UPDATE {table} SET {} WHERE id = {}",
                self.assignment(table),
                self.below(30)
            ),
            7 => format!(
                "UPDATE {table} SET i2 = o.i2 + 1, s2 = o.s1 FROM {other} o WHERE o.id = {table}.i1 AND {condition}"
            ),
            8 => format!(
                "DELETE FROM {table} USING {other} o WHERE o.i1 = {table}.id AND {}",
                self.test("o")
            ),
            9 => format!(
                "WITH chosen AS (SELECT i2 FROM {other} WHERE {}) DELETE FROM {table} WHERE id IN (SELECT i2 FROM chosen)",
                self.test(other)
            ),
            _ => format!(
                "DELETE FROM {table} WHERE {condition} AND {}",
                self.test(table)
            ),
        };
        statement + &self.returning(table)
    }

    fn query(&mut self, table: &str) -> String {
        let (column, other, condition) = (self.column(), self.pick(&TABLES), self.condition(table));
        match self.below(10) {
            0..3 => format!("SELECT * FROM {table} WHERE {condition}"),
            3 => format!(
                "SELECT id, i2::bigint + 1, s1 || s2 FROM {table} WHERE {condition} FOR UPDATE"
            ),
            4..7 => {
                let (direction, condition) = (
                    self.pick(&["", " DESC", " NULLS FIRST", " DESC NULLS LAST"]),
                    if self.chance(50) {
                        condition
                    } else {
                        "true".to_owned()
                    },
                );
                let order = if column == "id" {
                    format!("id{direction}")
                } else {
                    format!("{column}{direction}, id")
                };
                format!(
                    "SELECT id FROM {table} WHERE {condition} ORDER BY {order} LIMIT {} OFFSET {}",
                    self.below(5),
                    self.below(3) / 2
                )
            }
            7 => format!(
                "SELECT min(id), max(s1), count({column}), sum(i2), sum(n1), round(avg(n1), 4), count(DISTINCT f1) FROM {table} WHERE {condition}"
            ),
            8 => format!(
                "SELECT {}({}) FROM {table}",
                self.pick(&["min", "max"]),
                self.pick(&["id", "i1", "s1", "d1", "n1"])
            ),
            _ => format!(
                "SELECT {table}.id, o.id FROM {table} {} {other} o ON o.{column} = {table}.{column} WHERE {condition}",
                self.pick(&["JOIN", "LEFT JOIN"])
            ),
        }
    }

    fn constraint(&mut self, table: &str) -> String {
        match self.below(5) {
            0 => format!("UNIQUE ({})", self.pick(&KEY_COLUMNS[1..])),
            1 => format!("UNIQUE (i1, {})", self.pick(&KEY_COLUMNS[2..])),
            2 => format!(
                "CHECK ({})",
                self.pick(&["i2 < 33", "n1 > -3 OR i1 IS NULL", "s2 <> 'a1'", "i1 <> i2"])
            ),
            // Parents come first, so that no two actions meet in one row.
            _ => {
                let (parent, actions) = (
                    if table == "t2" { "t1" } else { "t0" },
                    ["CASCADE", "SET NULL", "RESTRICT", "NO ACTION"],
                );
                let name = if table == "t0" { "missing" } else { "ir" };
                format!(
                    "CONSTRAINT up FOREIGN KEY ({name}) REFERENCES {parent} ON DELETE {} ON UPDATE {}",
                    self.pick(&actions),
                    self.pick(&actions)
                )
            }
        }
    }

    pub fn create_table(&mut self, table: &str) -> String {
        let constraint = if table != "t0" && self.chance(70) {
            format!(", {}", self.constraint(table))
        } else {
            String::new()
        };
        format!(
            "CREATE TABLE {table} (id {} PRIMARY KEY, i1 integer, s1 varchar(6), f1 float8, d1 date, i2 smallint DEFAULT 3, n1 numeric(6,2), s2 text, ir bigint{constraint})",
            self.pick(&["integer", "bigint"])
        )
    }

    fn definition(&mut self, table: &str) -> String {
        let (column, extra, index) = (
            self.column(),
            self.pick(&EXTRA_COLUMNS),
            format!("x{}", self.below(8)),
        );
        let alteration = match self.below(22) {
            0..3 => return format!("CREATE INDEX {index} ON {table} ({column})"),
            3..5 => {
                return format!(
                    "CREATE INDEX {index} ON {table} ({}, {})",
                    self.pick(&KEY_COLUMNS),
                    self.pick(&OTHER_COLUMNS)
                );
            }
            5 => {
                return format!(
                    "CREATE UNIQUE INDEX {index} ON {table} ({})",
                    self.pick(&KEY_COLUMNS)
                );
            }
            6 => return format!("DROP INDEX {index}"),
            7 if self.chance(20) => {
                return format!("TRUNCATE {table}{}", self.pick(&["", " CASCADE"]));
            }
            7 if self.is_in_transaction => format!("DROP COLUMN IF EXISTS {extra}"),
            7 => return "VACUUM".to_owned(),
            8..11 => format!("ADD {}", self.constraint(table)),
            11 => format!(
                "DROP CONSTRAINT {}",
                self.pick(&["up", "t1_i1_key", "t2_s1_key", "t0_check", "t1_i2_check"])
            ),
            12..14 => {
                let data_type = if extra == "i3" { "integer" } else { "text" };
                format!(
                    "ADD COLUMN {extra} {data_type}{} DEFAULT {}",
                    self.pick(&["", " NOT NULL"]),
                    self.pick(&["NULL", "'5'"])
                )
            }
            14 => format!("DROP COLUMN {extra}"),
            15 => format!(
                "ALTER COLUMN {column} {} NOT NULL",
                self.pick(&["SET", "DROP", "DROP"])
            ),
            16 => format!("ALTER COLUMN n1 SET DEFAULT {}", self.below(9)),
            17 => format!(
                "ALTER COLUMN {} TYPE {}",
                self.pick(&["id", "i1", "i2", "ir"]),
                self.pick(&["bigint", "integer"])
            ),
            18 => format!(
                "ALTER COLUMN n1 TYPE numeric({}, {})",
                self.below(3) + 5,
                self.below(3) + 1
            ),
            19 => format!(
                "ALTER COLUMN s2 TYPE varchar({}) USING left(s2, 7)",
                self.below(6) + 5
            ),
            20 => "DROP COLUMN s2, ADD COLUMN s2 text DEFAULT 'new'".to_owned(),
            _ => "DROP COLUMN i1, ADD COLUMN i1 integer".to_owned(),
        };
        format!("ALTER TABLE {table} {alteration}")
    }

    pub fn statement(&mut self, last_failed: bool) -> String {
        self.count += 1;
        let table = self.pick(&TABLES);
        if self.is_in_transaction && last_failed && self.chance(80) {
            return "ROLLBACK TO s".to_owned();
        }
        match self.below(100) {
            0..35 => self.insert(table),
            35..55 => self.change(table),
            55..82 => self.query(table),
            82..92 => self.definition(table),
            92..95 if self.is_in_transaction => self
                .pick(&["SAVEPOINT s", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s"])
                .to_owned(),
            _ => {
                self.is_in_transaction = !self.is_in_transaction;
                match self.is_in_transaction {
                    true => format!(
                        "BEGIN ISOLATION LEVEL {}; SAVEPOINT s",
                        self.pick(&["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
                    ),
                    false => self.pick(&["COMMIT", "COMMIT", "ROLLBACK"]).to_owned(),
                }
            }
        }
    }
}
