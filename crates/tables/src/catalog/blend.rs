//! What the catalog records about a blend. The structs with serde are a stored format.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::RwLock;
use plaitdb_functions::{Error, SqlState, SqlType};
use plaitdb_storage::{ColumnId, ColumnSpec, TableId, TableSchema, TreeId};
use serde::{Deserialize, Serialize};

use super::RelationName;
use crate::blend::Uncopied;
use crate::error::SqlResult;

/// A node's number is one byte of a key.
pub(crate) const MOST_NODES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlendOptions {
    /// A group with more rows is not copied.
    pub max_group_rows: usize,
    /// Nor is a row that more groups would have.
    pub max_copies: usize,
    pub fill_factor: u8,
}

impl Default for BlendOptions {
    fn default() -> Self {
        Self {
            max_group_rows: 10_000,
            max_copies: 1000,
            fill_factor: 90,
        }
    }
}

/// One place of a table in a blend. The first is the root, and each follows its parent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub table_id: u64,
    /// A *head* has none: its `columns` are the key of its group.
    pub parent: Option<usize>,
    pub parent_columns: Vec<usize>,
    /// Those that equal the parent's.
    pub columns: Vec<usize>,
    /// Whether it also copies columns that are added later.
    pub copies_all: bool,
    /// Ascending. They include all that it is joined by.
    pub copied: Vec<usize>,
    pub types: Vec<SqlType>,
}

impl Node {
    pub(crate) fn table(&self) -> TableId {
        TableId(self.table_id)
    }

    pub(crate) fn copies(&self, column: usize) -> bool {
        self.copied.binary_search(&column).is_ok()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredBlend {
    pub name: RelationName,
    /// Of a table without rows, which owns the tree and its locks.
    pub table_id: u64,
    pub tree_id: u64,
    #[serde(flatten)]
    pub options: BlendOptions,
    pub nodes: Vec<Node>,
}

/// One version of a blend. Any change to its columns makes another, with another id.
#[derive(Debug)]
pub struct Blend {
    pub(crate) stored: StoredBlend,
    /// Of each node's copies.
    pub(crate) schemas: Vec<TableSchema>,
    /// Names it in reports of damage.
    pub(crate) source: Arc<Path>,
    /// For each node, once it has been read.
    pub(crate) uncopied: RwLock<Option<Vec<Uncopied>>>,
    pub(crate) hits: AtomicU64,
}

impl Blend {
    pub(crate) fn new(stored: StoredBlend) -> Result<Arc<Self>, Error> {
        let is_sound = |(number, node): (usize, &Node)| {
            let parent_has = |parent: usize| {
                parent < number
                    && node
                        .parent_columns
                        .iter()
                        .all(|column| stored.nodes[parent].copies(*column))
            };
            node.copied.len() == node.types.len()
                && node.columns.iter().all(|column| node.copies(*column))
                && node.parent.is_none_or(parent_has)
        };
        if !(1..=MOST_NODES).contains(&stored.nodes.len())
            || !stored.nodes.iter().enumerate().all(is_sound)
        {
            return Err(SqlState::DATA_CORRUPTED.error(format!(
                "the paths of blend \"{}\" do not fit together",
                stored.name
            )));
        }
        let schema = |node: &Node| {
            let spec = |(sql_type, id): (&SqlType, u32)| ColumnSpec {
                id: ColumnId(id),
                data_type: sql_type.arrow(),
            };
            TableSchema::new(node.types.iter().zip(0..).map(spec).collect()).sql()
        };
        Ok(Arc::new(Self {
            schemas: stored.nodes.iter().map(schema).collect::<Result<_, _>>()?,
            source: Path::new(&format!("blend {}", stored.name)).into(),
            stored,
            uncopied: RwLock::default(),
            hits: AtomicU64::new(0),
        }))
    }

    pub fn name(&self) -> &RelationName {
        &self.stored.name
    }

    pub fn id(&self) -> TableId {
        TableId(self.stored.table_id)
    }

    pub fn root(&self) -> TableId {
        self.nodes()[0].table()
    }

    /// Each once, in the order of their ids.
    pub fn tables(&self) -> Vec<TableId> {
        let mut tables: Vec<_> = self.nodes().iter().map(Node::table).collect();
        tables.sort_unstable();
        tables.dedup();
        tables
    }

    pub(crate) fn tree(&self) -> TreeId {
        TreeId(self.stored.tree_id)
    }

    pub(crate) fn options(&self) -> &BlendOptions {
        &self.stored.options
    }

    pub(crate) fn nodes(&self) -> &[Node] {
        &self.stored.nodes
    }

    /// With their numbers.
    pub(crate) fn nodes_of(&self, table: TableId) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes()
            .iter()
            .enumerate()
            .filter(move |(_, node)| node.table() == table)
    }

    pub(crate) fn children(&self, parent: usize) -> impl Iterator<Item = (usize, &Node)> {
        self.nodes()
            .iter()
            .enumerate()
            .filter(move |(_, node)| node.parent == Some(parent))
    }

    /// The node and those above it, up to its head.
    pub(crate) fn lineage(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |node| self.nodes()[*node].parent)
    }

    /// Each table and columns with which an index must begin.
    pub(crate) fn needed_indexes(&self) -> impl Iterator<Item = (TableId, &[usize])> {
        self.nodes().iter().flat_map(|node| {
            let upward = node
                .parent
                .map(|parent| (self.nodes()[parent].table(), &node.parent_columns[..]));
            [(node.table(), &node.columns[..])]
                .into_iter()
                .chain(upward)
        })
    }
}
