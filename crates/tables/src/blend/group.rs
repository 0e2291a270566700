//! Puts one group's rows together: from its copies where they are kept current, and else from the tables.

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, new_empty_array};
use datafusion::arrow::compute::{FilterBuilder, concat};
use plaitdb_functions::Error;
use plaitdb_storage::{Fetched, Keys, TableView};

use super::latest::key_set;
use crate::catalog::{Blend, Node};
use crate::index::IndexKeys;
use crate::session::Step;

/// For each node, the columns that are wanted of it, ascending. With none, it is left out.
pub(super) type Wanted = [Vec<usize>];

/// Reads some columns of a node's rows with these join keys from its table.
pub(super) type LookUp<'a> = dyn FnMut(&Node, &Keys, &[usize]) -> Step<Vec<Fetched>> + 'a;

/// Some of the `columns` that `rows` has.
pub(super) fn picked(rows: &Fetched, columns: &[usize], some: &[usize]) -> Vec<ArrayRef> {
    some.iter()
        .map(|column| rows.columns[columns.partition_point(|other| other < column)].clone())
        .collect()
}

pub(super) fn keys_of(
    rows: &Fetched,
    columns: &[usize],
    key: &[usize],
) -> Result<IndexKeys, Error> {
    IndexKeys::of(&picked(rows, columns, key))
}

pub(super) fn retained(rows: Fetched, keep: impl FnMut(usize) -> bool) -> Result<Fetched, Error> {
    let kept: Vec<bool> = (0..rows.ids.len()).map(keep).collect();
    if !kept.contains(&false) {
        return Ok(rows);
    }
    let ids = rows
        .ids
        .iter()
        .zip(&kept)
        .filter(|(_, kept)| **kept)
        .map(|(id, _)| *id)
        .collect();
    let filter = FilterBuilder::new(&BooleanArray::from(kept)).build();
    let columns = rows
        .columns
        .iter()
        .map(|column| filter.filter(column))
        .collect::<Result<_, _>>()?;
    Ok(Fetched { ids, columns })
}

pub(super) fn concatenated(
    node: &Node,
    columns: &[usize],
    mut parts: Vec<Fetched>,
) -> Result<Fetched, Error> {
    parts.retain(|part| !part.ids.is_empty());
    if parts.len() <= 1 {
        let empty = |column: &usize| {
            new_empty_array(
                &node.types[node.copied.partition_point(|other| other < column)].arrow(),
            )
        };
        return Ok(parts.pop().unwrap_or_else(|| Fetched {
            ids: Vec::new(),
            columns: columns.iter().map(empty).collect(),
        }));
    }
    let column = |at: usize| {
        concat(
            &parts
                .iter()
                .map(|part| part.columns[at].as_ref())
                .collect::<Vec<&dyn Array>>(),
        )
    };
    Ok(Fetched {
        columns: (0..columns.len()).map(column).collect::<Result<_, _>>()?,
        ids: parts
            .iter()
            .flat_map(|part| part.ids.iter().copied())
            .collect(),
    })
}

/// How far a node's rows come from the blend.
#[derive(Clone, Copy, Default)]
struct Origin {
    /// That many of the first rows are copies. Only theirs have their children copied.
    copies: usize,
    /// Whether all copies are current, and none is missing.
    is_whole: bool,
}

impl Blend {
    /// Adds what each of these nodes' columns need in order to be found.
    pub(super) fn wanted<'a>(
        &self,
        targets: impl Iterator<Item = (usize, &'a [usize])>,
    ) -> Vec<Vec<usize>> {
        let mut wanted = vec![Vec::new(); self.nodes().len()];
        for (target, columns) in targets {
            wanted[target].extend(columns);
            for number in self.lineage(target) {
                let node = &self.nodes()[number];
                wanted[number].extend(&node.columns);
                node.parent
                    .iter()
                    .for_each(|parent| wanted[*parent].extend(&node.parent_columns));
            }
        }
        for columns in &mut wanted {
            columns.sort_unstable();
            columns.dedup();
        }
        wanted
    }

    /// The rows of each node, and whether the group is stored. Without a view, all are looked up.
    pub(super) fn group(
        &self,
        view: Option<&TableView>,
        key: &[u8],
        wanted: &Wanted,
        look_up: &mut LookUp,
    ) -> Step<(Vec<Fetched>, bool)> {
        let is_wanted = |columns: &Vec<usize>| !columns.is_empty();
        let span = wanted.iter().position(is_wanted).unwrap_or(0)
            ..wanted
                .iter()
                .rposition(is_wanted)
                .map_or(0, |last| last + 1);
        let mut stored = view
            .map(|view| self.copies(view, key, span.clone()))
            .transpose()?
            .flatten();
        let (mut found, mut origins) = (
            vec![Fetched::default(); span.end],
            vec![Origin::default(); span.end],
        );
        for number in span.filter(|number| is_wanted(&wanted[*number])) {
            let (node, columns) = (&self.nodes()[number], &wanted[number]);
            let referred =
                |parent: usize| keys_of(&found[parent], &wanted[parent], &node.parent_columns);
            let (Some(stored), Some(view)) = (&mut stored, view) else {
                let keys = match node.parent {
                    Some(parent) => key_set(referred(parent)?.all_comparable()),
                    None => [key].into_iter().collect(),
                };
                found[number] = concatenated(node, columns, look_up(node, &keys, columns)?)?;
                continue;
            };
            let copies = self.decode(number, std::mem::take(&mut stored[number]), columns)?;
            let mut sorted_out = None;
            if let Some(parent) = node.parent {
                let (uncopied, above) = (&self.uncopied(view)?[number], origins[parent]);
                if !above.is_whole || !uncopied.is_empty() {
                    let referred = referred(parent)?;
                    if !above.is_whole || referred.all_comparable().any(|key| uncopied.has(key)) {
                        let of_copies =
                            (0..above.copies).filter_map(|row| referred.comparable(row));
                        let covered = key_set(of_copies.filter(|key| !uncopied.has(key)));
                        let missing = key_set(
                            referred
                                .all_comparable()
                                .filter(|key| !covered.has_sorted(key)),
                        );
                        sorted_out = Some((covered, missing));
                    }
                }
            }
            let Some((covered, missing)) = sorted_out else {
                origins[number] = Origin {
                    copies: copies.ids.len(),
                    is_whole: true,
                };
                found[number] = copies;
                continue;
            };
            // Copies that were made before their rows were marked are still here, and may be stale.
            let own = keys_of(&copies, columns, &node.columns)?;
            let copies = retained(copies, |row| covered.has_sorted(own.values.get(row)))?;
            origins[number].copies = copies.ids.len();
            let parts = [copies]
                .into_iter()
                .chain(look_up(node, &missing, columns)?);
            found[number] = concatenated(node, columns, parts.collect())?;
        }
        Ok((found, stored.is_some()))
    }

    /// The union of groups. Any of them that has a row with some join key has all rows with it.
    pub(super) fn union(
        &self,
        wanted: &Wanted,
        mut groups: Vec<Vec<Fetched>>,
    ) -> Result<Vec<Fetched>, Error> {
        if groups.len() == 1 {
            return Ok(groups.swap_remove(0));
        }
        let unite = |(number, (node, columns)): (usize, (&Node, &Vec<usize>))| {
            let (mut parts, mut first_with) = (Vec::new(), std::collections::HashMap::new());
            for (place, group) in groups
                .iter_mut()
                .enumerate()
                .filter(|_| !columns.is_empty())
            {
                let rows = std::mem::take(&mut group[number]);
                let own = keys_of(&rows, columns, &node.columns)?;
                parts.push(retained(rows, |row| {
                    *first_with
                        .entry(own.values.get(row).to_vec())
                        .or_insert(place)
                        == place
                })?);
            }
            concatenated(node, columns, parts)
        };
        self.nodes()
            .iter()
            .zip(wanted)
            .enumerate()
            .map(unite)
            .collect()
    }
}
