//! Writes a database as the SQL that rebuilds it.

use std::collections::VecDeque;
use std::io::Write;

use plaitdb::internal::{Script, Step, quote_identifier, quote_literal};
use plaitdb::{Error, Result, TextFormatter};
use plaitdb_storage::SegmentImage;
use plaitdb_tables::image::{Outline, PART_BYTES, Piece};
use plaitdb_tables::{Catalog, TableDefinition};

use super::layers::Entry;
use super::live::{Live, Place};
use super::rows::{Pieces, ShardRows, layout_of};
use crate::Connection;

const STATEMENT_ROWS: usize = 1000;
const STATEMENT_BYTES: usize = 1 << 20;

struct Asked<'a, 'b> {
    live: &'a mut Live<'b>,
    place: Place,
    tree: usize,
    entries: VecDeque<Entry>,
    /// `None` after the last.
    from: Option<Vec<u8>>,
}

impl Pieces for Asked<'_, '_> {
    async fn segment(&mut self, image: SegmentImage) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for part in 0..image.bytes.div_ceil(PART_BYTES) {
            bytes.extend(self.live.segment_part(self.place, image.file, part).await?);
        }
        Ok(bytes)
    }

    async fn next_entry(&mut self) -> Result<Option<Entry>> {
        if let Some(from) = self.from.take_if(|_| self.entries.is_empty()) {
            self.entries = self.live.entries(self.place, self.tree, from).await?.into();
            self.from = self.entries.back().map(|(key, _)| [key, &[0][..]].concat());
        }
        Ok(self.entries.pop_front())
    }
}

type Out<'a> = &'a mut (dyn Write + Send);

fn put(out: Out, sql: &str) -> Result<()> {
    writeln!(out, "{sql};").map_err(|error| Error::io("write the dump", &error))
}

impl Connection {
    /// Writes the SQL that rebuilds the database, as one snapshot has it. It takes a superuser.
    pub async fn dump(&mut self, mut out: impl Write + Send) -> Result<()> {
        let mut live = Live::begin(self).await?;
        let written = Box::pin(write_all(&mut live, &mut out)).await;
        live.end(written).await?;
        out.flush()
            .map_err(|error| Error::io("write the dump", &error))
    }
}

async fn write_all(live: &mut Live<'_>, out: Out<'_>) -> Result<()> {
    let contents = live.contents().await?;
    let catalog = Catalog::from_entries(&contents.catalog)?;
    let Script {
        users,
        before_rows,
        after_rows,
    } = Script::new(&catalog, &contents.sequences)?;
    // A dump that is cut short lacks the commit, and so loads nothing.
    put(out, "BEGIN")?;
    users.iter().try_for_each(|(_, sql)| {
        put(
            out,
            &sql.replacen("CREATE USER", "CREATE USER IF NOT EXISTS", 1),
        )
    })?;
    before_rows
        .iter()
        .try_for_each(|Step { sql, .. }| put(out, sql))?;
    for table in catalog.tables() {
        for (tree, layout) in
            (0..table.image_trees()).filter_map(|tree| Some((tree, layout_of(tree)?)))
        {
            table
                .map()
                .map(|_| {
                    put(
                        out,
                        &format!("SET LOCAL plait.map_layout = {}", layout as u8),
                    )
                })
                .transpose()?;
            for shard in 0..table.shards_among(contents.workers) {
                write_rows(
                    live,
                    table,
                    Place {
                        table: table.id().0,
                        shard,
                    },
                    tree,
                    out,
                )
                .await?;
            }
        }
    }
    after_rows
        .iter()
        .try_for_each(|Step { sql, .. }| put(out, sql))?;
    put(out, "COMMIT")
}

async fn write_rows(
    live: &mut Live<'_>,
    table: &TableDefinition,
    place: Place,
    tree: usize,
    out: Out<'_>,
) -> Result<()> {
    let (schema, segments): Outline = live.ask(place, Piece::Outline).await?;
    let (mut rows, mut pieces) = (
        ShardRows::new(&schema, segments, tree)?,
        Asked {
            live,
            place,
            tree,
            entries: VecDeque::new(),
            from: Some(Vec::new()),
        },
    );
    let names: Vec<_> = table
        .given_columns()
        .map(|(_, column)| quote_identifier(&column.name))
        .collect();
    let start = format!(
        "INSERT INTO {}.{} ({}) VALUES",
        quote_identifier(&table.name().schema),
        quote_identifier(&table.name().name),
        names.join(", ")
    );
    while let Some(columns) = rows.next(&mut pieces).await? {
        let given = table.given_columns().map(|(position, column)| {
            Ok((
                TextFormatter::new(&columns[position])?,
                column.sql_type.arrow().is_integer(),
            ))
        });
        let (formatters, count) = (
            given.collect::<Result<Vec<_>>>()?,
            columns.first().map_or(0, |column| column.len()),
        );
        let (mut tuples, mut held) = (String::new(), 0);
        for row in 0..count {
            let literal = |(formatter, is_bare): &(TextFormatter, bool)| {
                Ok(formatter.text(row)?.map_or("NULL".to_owned(), |text| {
                    if *is_bare { text } else { quote_literal(&text) }
                }))
            };
            let values = formatters.iter().map(literal).collect::<Result<Vec<_>>>()?;
            tuples += &format!(
                "{}\n({})",
                if held > 0 { "," } else { "" },
                values.join(", ")
            );
            held += 1;
            if held == STATEMENT_ROWS || tuples.len() > STATEMENT_BYTES || row + 1 == count {
                put(out, &format!("{start}{}", std::mem::take(&mut tuples)))?;
                held = 0;
            }
        }
    }
    Ok(())
}
