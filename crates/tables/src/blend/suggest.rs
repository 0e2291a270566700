//! Counts the shapes of the joins that no blend has served, and suggests blends for the commonest.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;
use plaitdb_functions::Error;
use plaitdb_storage::{RowWriter, TableId, TableView};

use super::matching::{JoinGraph, TableUse};
use super::outline::Outline;
use crate::catalog::{BlendOptions, Catalog, Privilege, TableDefinition};
use crate::error::SqlResult;
use crate::index::{IndexPath, RowReader};
use crate::session::Session;

const MOST_SHAPES: usize = 256;
const MOST_SUGGESTIONS: usize = 10;
/// A shape joins its root's suggestion if it has run at least once for this many runs of the commonest.
const RARITY: u64 = 20;
/// What a copy takes besides its row: its id, and its share of a pack's key.
const ENTRY_BYTES: f64 = 3.0;
/// Assumed where no row is at hand.
const COLUMN_BYTES: f64 = 10.0;

/// Since opening, by their text.
#[derive(Default)]
pub(crate) struct JoinShapes(Mutex<HashMap<String, (Outline, u64)>>);

/// A line of `SUGGEST BLENDS`.
pub struct Suggestion {
    pub statement: String,
    pub estimated_bytes: u64,
    /// How many planned queries it would have served.
    pub queries: u64,
}

impl JoinShapes {
    pub(super) fn note(&self, graph: &JoinGraph, catalog: &Catalog) {
        let shapes = (0..graph.uses.len())
            .filter(|_| graph.uses.len() > 1)
            .filter_map(|first| shape_from(graph, first, catalog));
        let Some((_, outline)) =
            shapes.min_by_key(|(rank, outline)| (*rank, Reverse(outline.nodes.len())))
        else {
            return;
        };
        let (text, mut shapes) = (outline.text("", &BlendOptions::default()), self.0.lock());
        if shapes.len() >= MOST_SHAPES && !shapes.contains_key(&text) {
            let rarest = shapes
                .iter()
                .min_by_key(|(_, (_, runs))| *runs)
                .map(|(text, _)| text.clone());
            shapes.remove(&rarest.unwrap_or_default());
        }
        let runs = shapes.get(&text).map_or(0, |(_, runs)| *runs);
        shapes.insert(text, (outline, runs + 1));
    }
}

/// The blend that would serve the query if it fixes this use. A lower rank is a likelier root.
fn shape_from(graph: &JoinGraph, first: usize, catalog: &Catalog) -> Option<(usize, Outline)> {
    let TableUse {
        table, conditions, ..
    } = &graph.uses[first];
    let is_fixed = |columns: &[usize]| IndexPath::listing(columns, conditions).is_some();
    let rooted = |key: &[usize]| (Outline::new(table, key.to_vec()), 0);
    let primary = table.primary_key().map(|key| &key.columns[..]);
    let under_parent = || {
        let key = table
            .foreign_keys()
            .iter()
            .find(|key| is_fixed(&key.columns))?;
        let parent = catalog.table_by_id(key.parent())?;
        let referenced = &parent.index(key.parent_index())?.columns;
        let mut outline = Outline::new(parent, referenced.clone());
        let node = outline.attach(
            0,
            table,
            referenced
                .iter()
                .copied()
                .zip(key.columns.iter().copied())
                .collect(),
            None,
        );
        Some((outline, node))
    };
    let is_indexed = |column: &usize| table.index_on(&[*column]).is_some();
    let mut fixed = (0..table.columns().len()).filter(|column| is_fixed(&[*column]));
    let (rank, (mut outline, node)) = if let Some(key) = primary.filter(|key| is_fixed(key)) {
        (0, rooted(key))
    } else if let Some(found) = under_parent() {
        (1, found)
    } else {
        let column = fixed
            .find(|column| is_indexed(column) || !graph.tied_to((first, *column)).is_empty())?;
        let is_joined = |key: &&[usize]| {
            !key.contains(&column)
                && key
                    .iter()
                    .all(|part| !graph.tied_to((first, *part)).is_empty())
        };
        (
            2,
            rooted(
                primary
                    .filter(is_joined)
                    .filter(|_| is_indexed(&column))
                    .unwrap_or(&[column]),
            ),
        )
    };

    let (mut placed, mut next) = (vec![(first, node)], 0);
    while let Some((from, node)) = placed.get(next).copied() {
        let mut pairs = BTreeMap::<_, Vec<_>>::new();
        for column in &graph.uses[from].columns {
            graph
                .tied_to((from, *column))
                .into_iter()
                .for_each(|(to, other)| pairs.entry(to).or_default().push((*column, other)));
        }
        for (to, pairs) in pairs {
            if placed.iter().all(|(known, _)| *known != to) {
                placed.push((to, outline.attach(node, &graph.uses[to].table, pairs, None)));
            }
        }
        next += 1;
    }
    (placed.len() > 1 && outline.nodes.len() > 1).then_some((rank, outline))
}

impl Session {
    /// The commonest first, and only for tables that the user may read.
    pub async fn suggest_blends(&self) -> Result<Vec<Suggestion>, Error> {
        let catalog = self.catalog();
        let is_current = |(table, _): &(std::sync::Arc<TableDefinition>, _)| {
            catalog
                .table_by_id(table.id())
                .is_some_and(|now| now.has_shape_of(table))
                && self.require(Privilege::Select, table.name()).is_ok()
        };
        let mut shapes: Vec<_> = self
            .tables
            .join_shapes
            .0
            .lock()
            .iter()
            .map(|(text, (outline, runs))| (Reverse(*runs), text.clone(), outline.clone()))
            .collect();
        shapes.retain(|(.., outline)| {
            outline.nodes.iter().all(is_current)
                && outline.finish().is_ok()
                && !exists(outline, &catalog)
        });
        shapes.sort_by(|one, other| (one.0, &one.1).cmp(&(other.0, &other.1)));

        // Each with the runs of its commonest shape, and of all.
        let mut merged: Vec<(Outline, u64, u64)> = Vec::new();
        let root_of =
            |outline: &Outline| (outline.nodes[0].0.id(), outline.nodes[0].1.columns.clone());
        for (Reverse(runs), _, outline) in shapes {
            match merged
                .iter_mut()
                .find(|(known, ..)| root_of(known) == root_of(&outline))
            {
                Some((known, most, total)) if runs * RARITY >= *most => {
                    add_paths(known, &outline);
                    *total += runs;
                }
                Some(_) => {}
                None => merged.push((outline, runs, runs)),
            }
        }
        merged.sort_by_key(|(.., total)| Reverse(*total));

        let (mut suggestions, mut names) = (Vec::new(), Vec::new());
        for (outline, _, queries) in merged.into_iter().take(MOST_SUGGESTIONS) {
            let root = outline.nodes[0].0.name();
            let candidates = (1..).map(|count| {
                root.sibling(format!(
                    "{}_page{}",
                    root.name,
                    if count == 1 {
                        String::new()
                    } else {
                        count.to_string()
                    }
                ))
            });
            let name =
                { candidates }.find(|name| catalog.blend(name).is_none() && !names.contains(name));
            let statement = outline.text(
                name.as_ref().map_or("", |name| &name.name),
                &BlendOptions::default(),
            );
            names.extend(name);
            suggestions.push(Suggestion {
                statement,
                estimated_bytes: self.estimated_bytes(&outline).await? as u64,
                queries,
            });
        }
        Ok(suggestions)
    }

    async fn estimated_bytes(&self, outline: &Outline) -> Result<f64, Error> {
        let (mut copies, mut bytes) = (Vec::<f64>::new(), 0.0);
        for (table, node) in &outline.nodes {
            let view = self.tables.store().snapshot().into_table(table.id()).ok();
            let stats = match self.tables.cluster() {
                Some(cluster) => cluster.profile(table).await.stats.clone(),
                None => view
                    .as_ref()
                    .map(TableView::stats)
                    .transpose()
                    .sql()?
                    .unwrap_or_default(),
            };
            let is_unique = table
                .index_on(&node.columns)
                .is_some_and(|index| index.is_unique() && index.columns == node.columns);
            let distinct = node
                .columns
                .iter()
                .filter_map(|column| stats.columns.get(*column)?.distinct)
                .max()
                .filter(|_| !is_unique);
            let rows_per_key = distinct.map_or(1.0, |distinct| {
                (stats.rows as f64 / distinct.max(1) as f64).max(1.0)
            });
            let count = node
                .parent
                .map_or(stats.rows as f64, |parent| copies[parent] * rows_per_key);
            let measured = view.as_ref().map(row_bytes).transpose()?.flatten();
            bytes += count
                * (ENTRY_BYTES + measured.unwrap_or(table.columns().len() as f64 * COLUMN_BYTES));
            copies.push(count);
        }
        Ok(bytes * 100.0 / f64::from(BlendOptions::default().fill_factor))
    }
}

/// The mean of the first rows.
fn row_bytes(view: &TableView) -> Result<Option<f64>, Error> {
    let Some(columns) =
        RowReader::new(view, (0..view.schema().columns().len()).collect())?.next()?
    else {
        return Ok(None);
    };
    let (encoder, count, mut bytes) = (
        RowWriter::new(view.schema(), &columns).sql()?,
        columns[0].len().min(1024),
        Vec::new(),
    );
    (0..count).for_each(|row| encoder.append(row, &mut bytes));
    Ok((count > 0).then(|| bytes.len() as f64 / count as f64))
}

/// Both have the same root.
fn add_paths(known: &mut Outline, other: &Outline) {
    let mut numbers = vec![0];
    for (number, (table, node)) in other.nodes.iter().enumerate().skip(1) {
        let (from, columns) = other.source_of(number);
        numbers.push(
            known.attach(
                numbers[from],
                table,
                columns
                    .iter()
                    .copied()
                    .zip(node.columns.iter().copied())
                    .collect(),
                None,
            ),
        );
    }
}

/// Whether a blend has all its paths.
fn exists(outline: &Outline, catalog: &Catalog) -> bool {
    let root: TableId = outline.nodes[0].0.id();
    let mut alike = catalog.blends().filter(|blend| {
        blend.root() == root && blend.nodes()[0].columns == outline.nodes[0].1.columns
    });
    alike.any(|blend| {
        Outline::of(blend.nodes(), catalog).is_some_and(|mut known| {
            add_paths(&mut known, outline);
            known.nodes.len() == blend.nodes().len()
        })
    })
}
