//! The paths of a blend while they are put together, and their SQL text.

use std::sync::Arc;

use datafusion::common::utils::quote_identifier;
use plaitdb_functions::{Error, SqlState};

use crate::catalog::{
    Blend, BlendOptions, Catalog, DEFAULT_SCHEMA, Distribution, MOST_NODES, Node, TableDefinition,
};
use crate::define::are_alike_as_keys;
use crate::index::is_exact_as_key;

/// Its nodes have only the columns that were listed, and no types.
#[derive(Clone, Debug)]
pub(crate) struct Outline {
    pub nodes: Vec<(Arc<TableDefinition>, Node)>,
}

fn refusal(message: String) -> Error {
    SqlState::INVALID_OBJECT_DEFINITION.error(message)
}

impl Outline {
    pub(crate) fn new(root: &Arc<TableDefinition>, key: Vec<usize>) -> Self {
        let node = Node {
            table_id: root.id().0,
            parent: None,
            parent_columns: Vec::new(),
            columns: key,
            copies_all: true,
            copied: Vec::new(),
            types: Vec::new(),
        };
        Self {
            nodes: vec![(root.clone(), node)],
        }
    }

    /// With the tables as `catalog` has them.
    pub(crate) fn of(nodes: &[Node], catalog: &Catalog) -> Option<Self> {
        let nodes = nodes
            .iter()
            .map(|node| Some((catalog.table_by_id(node.table())?.clone(), node.clone())));
        Some(Self {
            nodes: nodes.collect::<Option<_>>()?,
        })
    }

    /// Joins a table to a node, by pairs of the node's column and the table's. Returns its own node.
    pub(crate) fn attach(
        &mut self,
        from: usize,
        table: &Arc<TableDefinition>,
        mut pairs: Vec<(usize, usize)>,
        listed: Option<Vec<usize>>,
    ) -> usize {
        let (above, known) = &self.nodes[from];
        pairs.sort_unstable();
        pairs.dedup();
        let in_order_of = |columns: &[usize], side: fn(&(usize, usize)) -> usize| {
            let ordered = columns
                .get(..pairs.len())?
                .iter()
                .map(|column| pairs.iter().find(|pair| side(pair) == *column).copied());
            ordered.collect::<Option<Vec<_>>>()
        };
        let as_head = in_order_of(&known.columns, |pair| pair.0)
            .filter(|_| known.parent.is_none() && known.columns.len() == pairs.len());
        let by_index = |table: &TableDefinition, side| {
            table
                .plain_indexes()
                .find_map(|index| in_order_of(&index.columns, side))
        };
        let parent = as_head.is_none().then_some(from);
        let ordered = as_head
            .or_else(|| by_index(table, |pair| pair.1))
            .or_else(|| by_index(above, |pair| pair.0))
            .unwrap_or(pairs.clone());
        let (parent_columns, columns): (Vec<_>, _) = ordered.into_iter().unzip();
        let new = Node {
            table_id: table.id().0,
            parent,
            parent_columns: parent.map_or_else(Vec::new, |_| parent_columns),
            columns,
            copies_all: false,
            copied: Vec::new(),
            types: Vec::new(),
        };
        let is_same = |(_, node): &(_, Node)| {
            (
                node.table_id,
                node.parent,
                &node.parent_columns,
                &node.columns,
            ) == (new.table_id, new.parent, &new.parent_columns, &new.columns)
        };
        let number = self
            .nodes
            .iter()
            .position(is_same)
            .unwrap_or(self.nodes.len());
        if number == self.nodes.len() {
            self.nodes.push((table.clone(), new));
        }
        let node = &mut self.nodes[number].1;
        node.copies_all |= listed.is_none();
        node.copied.extend(listed.into_iter().flatten());
        number
    }

    /// The node that another hangs from, or for a head the root, and its columns in the join.
    pub(super) fn source_of(&self, number: usize) -> (usize, &[usize]) {
        let node = &self.nodes[number].1;
        node.parent.map_or((0, &self.nodes[0].1.columns), |parent| {
            (parent, &node.parent_columns)
        })
    }

    /// Each node is followed by all below it, so that the rows of a path lie together.
    pub(crate) fn finish(&self) -> Result<Vec<Node>, Error> {
        self.check()?;
        let below = |parent: Option<usize>| {
            (0..self.nodes.len())
                .rev()
                .filter(move |number| self.nodes[*number].1.parent == parent)
        };
        let (mut order, mut waiting) = (Vec::new(), Vec::from_iter(below(None)));
        while let Some(number) = waiting.pop() {
            order.push(number);
            waiting.extend(below(Some(number)));
        }
        let finished = |number: &usize| {
            let (table, node) = &self.nodes[*number];
            let is_link = |column: &usize| {
                node.columns.contains(column)
                    || below(Some(*number))
                        .any(|child| self.nodes[child].1.parent_columns.contains(column))
            };
            let copied: Vec<_> = (0..table.columns().len())
                .filter(|column| node.copies_all || node.copied.contains(column) || is_link(column))
                .collect();
            Node {
                parent: node
                    .parent
                    .and_then(|parent| order.iter().position(|number| *number == parent)),
                types: copied
                    .iter()
                    .map(|column| table.columns()[*column].sql_type.clone())
                    .collect(),
                copied,
                ..node.clone()
            }
        };
        Ok(order.iter().map(finished).collect())
    }

    fn check(&self) -> Result<(), Error> {
        if self.nodes.len() > MOST_NODES {
            return Err(SqlState::PROGRAM_LIMIT_EXCEEDED
                .error(format!("a blend can join at most {MOST_NODES} tables")));
        }
        for (number, (table, node)) in self.nodes.iter().enumerate() {
            if table.name().is_temporary() {
                return Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!(
                    "temporary table \"{}\" cannot be part of a blend",
                    table.name().name
                )));
            }
            let (from, others) = self.source_of(number);
            for (count, (position, other_position)) in node.columns.iter().zip(others).enumerate() {
                let (own, other) = (
                    &table.columns()[*position],
                    &self.nodes[from].0.columns()[*other_position],
                );
                if !is_exact_as_key(&own.sql_type.arrow()) {
                    return Err(SqlState::FEATURE_NOT_SUPPORTED.error(format!(
                        "a blend cannot join by column \"{}\" of type {}",
                        own.name, own.sql_type
                    )));
                }
                if !are_alike_as_keys(&own.sql_type, &other.sql_type) {
                    let message = format!(
                        "a blend cannot join column \"{}\" of type {} to column \"{}\" of type {}",
                        own.name, own.sql_type, other.name, other.sql_type
                    );
                    return Err(SqlState::DATATYPE_MISMATCH.error(message));
                }
                if node.columns[..count].contains(position)
                    || others[..count].contains(other_position)
                {
                    return Err(refusal(format!(
                        "a column appears twice in the key of table \"{}\" in a blend",
                        table.name()
                    )));
                }
            }
            self.check_placement(number)?;
        }
        Ok(())
    }

    /// One worker must have all of a group.
    fn check_placement(&self, number: usize) -> Result<(), Error> {
        let placed_by = |(table, _): &(Arc<TableDefinition>, Node), key: &[usize]| match table
            .distribution()?
        {
            Distribution::Hashed(columns) => columns
                .iter()
                .map(|column| key.iter().position(|known| known == column))
                .collect::<Option<Vec<_>>>(),
            _ => None,
        };
        let is_divided = |(table, _): &&(Arc<TableDefinition>, Node)| {
            table.is_spread() && !table.is_replicated()
        };
        let Some(own @ (table, node)) = Some(&self.nodes[number]).filter(is_divided) else {
            return Ok(());
        };
        let (other, key) = match node.parent {
            Some(parent) => (&self.nodes[parent], &node.parent_columns),
            None => {
                let first = self
                    .nodes
                    .iter()
                    .filter(is_divided)
                    .find(|(_, node)| node.parent.is_none())
                    .unwrap_or(own);
                (first, &first.1.columns)
            }
        };
        let reason = match placed_by(own, &node.columns) {
            None => "is neither replicated nor distributed by the columns that join it".to_owned(),
            positions if positions == placed_by(other, key) => return Ok(()),
            Some(_) => format!(
                "is not replicated, and is not distributed by the same values as \"{}\"",
                other.0.name()
            ),
        };
        let error = SqlState::FEATURE_NOT_SUPPORTED.error(format!(
            "a blend's rows must lie together, but table \"{}\" {reason}",
            table.name()
        ));
        Err(error)
    }

    /// The statement that would create it.
    pub(crate) fn text(&self, name: &str, options: &BlendOptions) -> String {
        let (root, first) = &self.nodes[0];
        let mut text = format!(
            "CREATE BLEND {} ON {} ({})",
            quote_identifier(name),
            table_text(root),
            column_list(root, &first.columns)
        );
        let is_last = |number: &usize| {
            self.nodes
                .iter()
                .all(|(_, node)| node.parent != Some(*number))
        };
        for last in (1..self.nodes.len()).filter(is_last) {
            let mut path: Vec<_> = std::iter::successors(Some(last), |number| {
                (*number > 0).then(|| self.source_of(*number).0)
            })
            .collect();
            path.reverse();
            text += &format!(" PATH ({})", self.path_text(&path));
        }
        let usual = BlendOptions::default();
        let chosen = [
            (
                "max_group_rows",
                options.max_group_rows,
                usual.max_group_rows,
            ),
            ("max_copies", options.max_copies, usual.max_copies),
            (
                "fill_factor",
                options.fill_factor.into(),
                usual.fill_factor.into(),
            ),
        ];
        let chosen: Vec<_> = chosen
            .iter()
            .filter(|(_, value, usual)| value != usual)
            .map(|(name, value, _)| format!("{name} = {value}"))
            .collect();
        if !chosen.is_empty() {
            text += &format!(" WITH ({})", chosen.join(", "));
        }
        text
    }

    /// `path` begins with the root.
    fn path_text(&self, path: &[usize]) -> String {
        let (mut names, mut joins) = (vec![self.nodes[0].0.name().name.clone()], Vec::new());
        for number in &path[1..] {
            let ((table, node), (from, others)) = (&self.nodes[*number], self.source_of(*number));
            let (mut name, mut join) = (
                table.name().name.clone(),
                format!("JOIN {}", table_text(table)),
            );
            if names.contains(&name) {
                name = (2..)
                    .map(|count| format!("{name}_{count}"))
                    .find(|name| !names.contains(name))
                    .unwrap_or_default();
                join += &format!(" AS {}", quote_identifier(&name));
            }
            if !node.copies_all {
                join += &format!(" ({})", column_list(table, &node.copied));
            }
            let column = |name: &str, table: &TableDefinition, column: &usize| {
                format!(
                    "{}.{}",
                    quote_identifier(name),
                    column_list(table, &[*column])
                )
            };
            let equal = |(own, other)| {
                format!(
                    "{} = {}",
                    column(&name, table, own),
                    column(&names[names.len() - 1], &self.nodes[from].0, other)
                )
            };
            joins.push(format!(
                "{join} ON {}",
                node.columns
                    .iter()
                    .zip(others)
                    .map(equal)
                    .collect::<Vec<_>>()
                    .join(" AND ")
            ));
            names.push(name);
        }
        joins.join(" ")
    }
}

impl Blend {
    /// The statement that would create it.
    pub fn definition(&self, catalog: &Catalog) -> Option<String> {
        Some(Outline::of(self.nodes(), catalog)?.text(&self.name().name, self.options()))
    }
}

fn table_text(table: &TableDefinition) -> String {
    match &*table.name().schema {
        DEFAULT_SCHEMA => quote_identifier(&table.name().name).into_owned(),
        schema => format!(
            "{}.{}",
            quote_identifier(schema),
            quote_identifier(&table.name().name)
        ),
    }
}

fn column_list(table: &TableDefinition, columns: &[usize]) -> String {
    columns
        .iter()
        .map(|column| quote_identifier(&table.columns()[*column].name))
        .collect::<Vec<_>>()
        .join(", ")
}
