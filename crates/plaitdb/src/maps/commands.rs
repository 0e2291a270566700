//! What the commands of `plait maps` do. Each blocks, and is one transaction.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use plaitdb_tables::{
    Access, DEFAULT_SCHEMA, MapFilter, MapLayout, MapOptions, MapOrder, MapRef, Pause,
    RelationName, Session, Statement, Step, TableDefinition, Writer,
};
pub use plaitdb_tables::{MapCounts, ValueOrder};

pub use super::file::FieldOrder;
use super::file::{csv_options, read};
use crate::files::append_csv_field;
use crate::{Database, OpenOptions, Result, SqlState};

pub const PAGE_BYTES: usize = 8192;
/// The least that the buffer pool gets, and that three sorts at once need.
const FEWEST_POOL_PAGES: usize = 32;
const FEWEST_SORT_PAGES: usize = 96;

/// With `pages`, its buffer pool and its sorts together take no more than that.
pub fn open(options: &OpenOptions, directory: &Path, pages: Option<usize>) -> Result<Database> {
    let Some(pages) = pages else {
        return options.open(directory);
    };
    if pages < FEWEST_POOL_PAGES + FEWEST_SORT_PAGES {
        let message = format!(
            "NUMBUF is {pages}, and the minimum is {} pages",
            FEWEST_POOL_PAGES + FEWEST_SORT_PAGES
        );
        return Err(SqlState::INVALID_PARAMETER_VALUE.error(message));
    }
    let sorting = FEWEST_SORT_PAGES.max(pages / 2);
    options
        .clone()
        .exact_shares([pages - sorting, sorting].map(|pages| pages.min(1 << 30) * PAGE_BYTES))
        .open(directory)
}

/// All that has been read and written since opening, in pages: of trees, segments, sorts and the log.
pub fn pages_moved(database: &Database) -> [u64; 2] {
    let counters = database.counters();
    ["read", "written"].map(|way| {
        let of_way = counters.iter().filter(|(name, _)| name.ends_with(way));
        of_way
            .map(|(name, count)| {
                if name.contains("bytes") {
                    count.div_ceil(PAGE_BYTES as u64)
                } else {
                    *count
                }
            })
            .sum()
    })
}

/// `None` passes everything. Otherwise the least and the greatest that pass.
pub type TextFilter = Option<[String; 2]>;

/// Where new maps go. The table is made if it is missing.
pub struct Destination<'a> {
    pub table: &'a str,
    pub layout: MapLayout,
    pub versions: Option<u32>,
}

pub struct Commands(Arc<Session>);

/// As in SQL without quotes, letter case does not count, unless a table has just this name.
fn name_of(statement: &Statement, table: &str) -> RelationName {
    let exact = RelationName::new(DEFAULT_SCHEMA, table);
    if statement.catalog().relation(&exact).is_some() {
        exact
    } else {
        exact.sibling(table.to_ascii_lowercase())
    }
}

fn find(statement: &Statement, table: &str) -> Result<Arc<TableDefinition>> {
    let table = statement.catalog().table(&name_of(statement, table))?;
    table.needed_map()?;
    Ok(table)
}

fn create(writer: &mut Writer, table: &str, versions: u32) -> Step<Arc<TableDefinition>> {
    let name = name_of(writer.statement(), table);
    let created = writer.create_map_table(
        name.clone(),
        MapOptions {
            versions,
            ..MapOptions::default()
        },
        false,
    )?;
    Ok(created.ok_or_else(|| name.taken())?)
}

impl Destination<'_> {
    fn open(&self, writer: &mut Writer) -> Step<Arc<TableDefinition>> {
        let statement = writer.statement();
        if statement
            .catalog()
            .kind_of(&name_of(statement, self.table))
            .is_none()
        {
            return create(
                writer,
                self.table,
                self.versions.unwrap_or(MapOptions::default().versions),
            );
        }
        let table = writer.open(&*find(statement, self.table)?)?;
        match table.needed_map()?.options.versions {
            kept if self.versions.is_none_or(|asked| asked == kept) => Ok(table),
            kept => Err(SqlState::INVALID_PARAMETER_VALUE
                .error(format!(
                    "map table \"{}\" exists, and keeps {kept} versions",
                    table.name()
                ))
                .into()),
        }
    }
}

impl Commands {
    pub fn new(database: &Database) -> Self {
        Self(Session::new(database.tables(), None))
    }

    fn reading<T>(&self, work: impl FnOnce(&Statement) -> Step<T>) -> Result<T> {
        work(&self.0.open(Access::Read, Arc::default())?.statement()?).map_err(Pause::into_error)
    }

    /// Returns the number of maps read, the order of their fields, and whether a header has said it.
    pub fn insert_file(
        &self,
        file: &Path,
        order: Option<FieldOrder>,
        into: &Destination,
    ) -> Result<(u64, FieldOrder, bool)> {
        self.0.write_blocking(|writer| {
            let (table, mut count) = (into.open(writer)?, 0);
            let (order, by_header) = read(file, order, |labels, time, value| {
                count += 1;
                writer
                    .put_map(
                        &table,
                        into.layout,
                        labels.map(str::as_bytes),
                        time,
                        value.as_bytes(),
                    )
                    .map_err(Pause::into_error)
            })?;
            Ok((count, order, by_header))
        })
    }

    pub fn insert(
        &self,
        labels: [&str; 2],
        time: i64,
        value: &str,
        into: &Destination,
    ) -> Result<()> {
        self.0.write_blocking(|writer| {
            let table = into.open(writer)?;
            writer.put_map(
                &table,
                into.layout,
                labels.map(str::as_bytes),
                time,
                value.as_bytes(),
            )
        })
    }

    /// Shows each map as a line of CSV. The filters are for rows, columns and values. With no order, rows come as the table remembers them.
    pub fn query(
        &self,
        table: &str,
        order: Option<MapOrder>,
        filters: &[TextFilter; 3],
        values: ValueOrder,
        mut print: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let bounds = filters.each_ref().map(|filter| {
            filter.as_ref().map_or([Bound::Unbounded; 2], |ends| {
                ends.each_ref().map(|end| Bound::Included(end.as_bytes()))
            })
        });
        let number = |end: &String| {
            let refusal = || {
                SqlState::INVALID_TEXT_REPRESENTATION.error(format!(
                    "the value filter has \"{end}\", which is not a number"
                ))
            };
            ValueOrder::number_key(end.as_bytes()).ok_or_else(refusal)
        };
        let (mut filter, mut numbers) = (
            MapFilter::default().rows(bounds[0]).columns(bounds[1]),
            None,
        );
        match (&filters[2], values) {
            (Some([low, high]), ValueOrder::Numbers) => {
                numbers = Some(number(low)?..=number(high)?)
            }
            _ => filter = filter.values(bounds[2]),
        }
        let (options, mut line) = (csv_options(), String::new());
        let show = |map: MapRef| {
            if numbers.as_ref().is_some_and(|wanted| {
                !ValueOrder::number_key(map.value).is_some_and(|key| wanted.contains(&key))
            }) {
                return Ok(());
            }
            let map = map.to_map()?;
            line.clear();
            for (index, field) in [
                &map.row,
                &map.column,
                &map.timestamp.to_string(),
                &map.value,
            ]
            .into_iter()
            .enumerate()
            {
                append_csv_field(&mut line, index, Some(field), &options);
            }
            print(&line)
        };
        self.reading(|statement| match (find(statement, table)?, order) {
            (table, Some(_)) => Ok(statement
                .scan_maps(&table, filter, order)?
                .visit(statement, show)?),
            (table, None) => statement.visit_in_row_order(&table, &filter, show),
        })
    }

    pub fn counts(&self, table: &str) -> Result<MapCounts> {
        self.reading(|statement| statement.count_maps(&*find(statement, table)?))
    }

    /// Returns the number of rows in the new table.
    pub fn join(
        &self,
        tables: [&str; 2],
        out: &str,
        column: &str,
        values: ValueOrder,
    ) -> Result<u64> {
        self.0.write_blocking(|writer| {
            let (left, right) = (
                find(writer.statement(), tables[0])?,
                find(writer.statement(), tables[1])?,
            );
            let out = create(
                writer,
                out,
                left.needed_map()?
                    .options
                    .versions
                    .max(right.needed_map()?.options.versions),
            )?;
            writer.join_map_rows([&left, &right], &out, column, values)
        })
    }

    /// Returns the number of rows in the new table.
    pub fn sort(
        &self,
        table: &str,
        out: &str,
        column: &str,
        values: ValueOrder,
        descends: bool,
    ) -> Result<u64> {
        self.0.write_blocking(|writer| {
            let table = find(writer.statement(), table)?;
            let out = create(writer, out, table.needed_map()?.options.versions)?;
            writer.sort_map_rows(&table, &out, column, values, descends)
        })
    }
}
