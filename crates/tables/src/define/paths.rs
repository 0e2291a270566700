//! Turns the paths of CREATE BLEND into an outline, or finds them by following foreign keys.

use std::sync::Arc;

use plaitdb_functions::{Error, SqlState};
use serde::{Deserialize, Serialize};

use crate::blend::Outline;
use crate::catalog::{BlendOptions, Catalog, ForeignKey, RelationName, TableDefinition};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewBlend {
    pub name: String,
    pub if_not_exists: bool,
    pub root: RelationName,
    /// With none, the primary key.
    pub key: Vec<String>,
    /// With none, it follows foreign keys.
    pub paths: Vec<Vec<PathJoin>>,
    pub options: BlendOptions,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathJoin {
    pub table: RelationName,
    pub alias: Option<String>,
    /// Those to copy, if not all.
    pub columns: Option<Vec<String>>,
    /// Columns that are equal, each perhaps with its table.
    pub on: Vec<[(Option<String>, String); 2]>,
    /// Columns that equal those of the same name in the table before.
    pub using: Vec<String>,
}

/// A table of a path, under the name that it has there.
struct Mention {
    name: String,
    table: Arc<TableDefinition>,
}

impl NewBlend {
    pub(super) fn outline(&self, catalog: &Catalog) -> Result<Outline, Error> {
        let root = catalog.table(&self.root)?;
        let key = match (&self.key[..], root.primary_key()) {
            ([], Some(key)) => key.columns.clone(),
            ([], None) => {
                let message = format!(
                    "table \"{}\" has no primary key, so the blend must name its key: ON table (columns)",
                    root.name()
                );
                return Err(SqlState::INVALID_OBJECT_DEFINITION.error(message));
            }
            (named, _) => root.positions_of(named)?,
        };
        let mut outline = Outline::new(&root, key);
        if self.paths.is_empty() {
            follow_foreign_keys(&mut outline, catalog);
        }
        for path in &self.paths {
            let (mut mentions, mut nodes) = (
                vec![Mention {
                    name: root.name().name.clone(),
                    table: root.clone(),
                }],
                vec![0],
            );
            for join in path {
                let table = catalog.table(&join.table)?;
                mentions.push(Mention {
                    name: join
                        .alias
                        .clone()
                        .unwrap_or_else(|| table.name().name.clone()),
                    table: table.clone(),
                });
                let (from, pairs) = join.link(&mentions)?;
                let listed = join
                    .columns
                    .as_ref()
                    .map(|columns| table.positions_of(columns))
                    .transpose()?;
                nodes.push(outline.attach(nodes[from], &table, pairs, listed));
            }
        }
        if outline.nodes.len() == 1 && self.paths.is_empty() {
            let message = format!(
                "no foreign key leads from or to the key of table \"{}\", so the blend needs a PATH",
                root.name()
            );
            return Err(SqlState::INVALID_OBJECT_DEFINITION.error(message));
        }
        Ok(outline)
    }
}

impl PathJoin {
    /// The earlier mention to which the last is joined, and pairs of that one's column and the last one's.
    fn link(&self, mentions: &[Mention]) -> Result<(usize, Vec<(usize, usize)>), Error> {
        let last = mentions.len() - 1;
        if self.on.is_empty() {
            let [before, own] =
                [last - 1, last].map(|mention| mentions[mention].table.positions_of(&self.using));
            return Ok((last - 1, before?.into_iter().zip(own?).collect()));
        }
        let mut links = Vec::new();
        for [one, other] in &self.on {
            let (one, other) = (find(mentions, one)?, find(mentions, other)?);
            links.push((one.min(other), one.max(other)));
        }
        let from = links[0].0.0;
        if from == last
            || links
                .iter()
                .any(|(earlier, own)| earlier.0 != from || own.0 != last)
        {
            let error = SqlState::INVALID_OBJECT_DEFINITION.error(format!(
                "the condition of \"{}\" must join it to one earlier table of its path",
                mentions[last].name
            ));
            return Err(error.with_detail(
                "A name stands for the latest table that has it. Use AS to tell two apart.",
            ));
        }
        Ok((
            from,
            links
                .into_iter()
                .map(|(earlier, own)| (earlier.1, own.1))
                .collect(),
        ))
    }
}

/// A mention, and a column of its table.
fn find(
    mentions: &[Mention],
    (table, column): &(Option<String>, String),
) -> Result<(usize, usize), Error> {
    if let Some(name) = table {
        let missing = || {
            SqlState::UNDEFINED_TABLE
                .error(format!("the path has no table \"{name}\" at this point"))
        };
        let mention = mentions
            .iter()
            .rposition(|mention| mention.name == *name)
            .ok_or_else(missing)?;
        return Ok((mention, mentions[mention].table.position_of(column)?));
    }
    let mut found = mentions
        .iter()
        .enumerate()
        .filter_map(|(number, mention)| Some((number, mention.table.position_of(column).ok()?)));
    match (found.next(), found.next()) {
        (Some(only), None) => Ok(only),
        (None, _) => {
            Err(SqlState::UNDEFINED_COLUMN.error(format!("column \"{column}\" does not exist")))
        }
        _ => {
            Err(SqlState::AMBIGUOUS_COLUMN
                .error(format!("column reference \"{column}\" is ambiguous")))
        }
    }
}

/// The root's children, and what the root and they refer to.
fn follow_foreign_keys(outline: &mut Outline, catalog: &Catalog) {
    let pairs = |key: &ForeignKey| {
        let parent = catalog.table_by_id(key.parent())?;
        Some((
            parent,
            Vec::from_iter(
                key.columns
                    .iter()
                    .copied()
                    .zip(parent.index(key.parent_index())?.columns.iter().copied()),
            ),
        ))
    };
    let add_parents = |outline: &mut Outline,
                       node: usize,
                       table: &TableDefinition,
                       except: Option<&ForeignKey>| {
        for (parent, pairs) in table
            .foreign_keys()
            .iter()
            .filter(|key| Some(*key) != except)
            .filter_map(pairs)
        {
            outline.attach(node, parent, pairs, None);
        }
    };
    let root = outline.nodes[0].0.clone();
    add_parents(outline, 0, &root, None);
    for (child, key) in catalog.references_to(root.id()) {
        let downward = pairs(key)
            .into_iter()
            .flat_map(|(_, pairs)| pairs)
            .map(|(own, referenced)| (referenced, own));
        let node = outline.attach(0, child, downward.collect(), None);
        add_parents(outline, node, child, Some(key));
    }
}
