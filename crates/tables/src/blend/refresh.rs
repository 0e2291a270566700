//! Brings one group up to date, reading from the tables only the rows that are new to it or have changed.

use plaitdb_storage::{Fetched, Keys, LockMode, Packs, RowId, TableView};

use super::group::{keys_of, retained};
use super::latest::key_set;
use super::layout::{Uncopied, mark_key, node_key, pack_key};
use crate::catalog::Blend;
use crate::session::Step;
use crate::write::Writer;

/// The join keys whose rows a node has in the group.
#[derive(Default)]
struct Covered {
    before: Keys,
    after: Keys,
}

struct Refresh<'a> {
    blend: &'a Blend,
    group: &'a [u8],
    view: TableView,
    /// Ascending.
    changed: &'a [(usize, RowId)],
    /// For each node. Its parent fills it in.
    covered: Vec<Covered>,
    removed: Vec<Vec<u8>>,
    written: Vec<(Vec<u8>, Vec<u8>)>,
    rows: usize,
}

impl Writer<'_> {
    /// `changed` ascends. It may name rows that are not in the group, and never were.
    pub(super) fn refresh_group(
        &mut self,
        blend: &Blend,
        group: &[u8],
        changed: &[(usize, RowId)],
    ) -> Step<()> {
        // A group stays suppressed, so the writers of the largest ones need not take turns.
        if blend.is_suppressed(&self.latest(blend.id())?, group)? {
            return Ok(());
        }
        self.lock(blend.lock_on(group), LockMode::EXCLUSIVE)?;
        let (view, nodes) = (self.latest(blend.id())?, 0..blend.nodes().len());
        let Some(copies) = blend.copies(&view, group, nodes.clone())? else {
            return Ok(());
        };
        let mut refresh = Refresh {
            blend,
            group,
            view,
            changed,
            covered: nodes.clone().map(|_| Covered::default()).collect(),
            removed: Vec::new(),
            written: Vec::new(),
            rows: copies.iter().map(Packs::rows).sum(),
        };
        let most = blend.options().max_group_rows;
        let mut is_too_large = false;
        for (node, rows) in copies.into_iter().enumerate() {
            if !is_too_large && refresh.concerns(node) {
                is_too_large = !refresh.node(self, node, rows)?;
            }
        }
        let Refresh {
            view,
            mut removed,
            mut written,
            rows,
            ..
        } = refresh;
        if is_too_large || rows > most {
            let all = blend
                .copies(&view, group, nodes.clone())?
                .into_iter()
                .flatten()
                .enumerate();
            removed = all
                .flat_map(|(node, rows)| {
                    Vec::from_iter(rows.bounds().map(|bound| pack_key(group, node, bound)))
                })
                .collect();
            written = nodes
                .map(|node| (node_key(group, node), Vec::new()))
                .collect();
        }
        for key in removed {
            self.work
                .storage
                .index_delete(blend.id(), blend.tree(), &key)?;
        }
        for (key, row) in written {
            self.work
                .storage
                .entry_put(blend.id(), blend.tree(), &key, &row)?;
        }
        Ok(())
    }
}

impl Refresh<'_> {
    /// Whether a row has changed in it, above it or below it.
    fn concerns(&self, node: usize) -> bool {
        let is_above =
            |upper: usize, lower: usize| self.blend.lineage(lower).any(|node| node == upper);
        self.changed
            .chunk_by(|one, other| one.0 == other.0)
            .any(|same| is_above(same[0].0, node) || is_above(node, same[0].0))
    }

    /// Returns false if it alone has too many rows.
    fn node(&mut self, writer: &Writer, number: usize, copies: Packs) -> Step<bool> {
        let (blend, node) = (self.blend, &self.blend.nodes()[number]);
        let covered = match node.parent {
            Some(_) => std::mem::take(&mut self.covered[number]),
            None => Covered {
                before: [self.group].into_iter().collect(),
                after: [self.group].into_iter().collect(),
            },
        };
        let Some(fresh) = self.fresh_rows(writer, number, &covered)? else {
            return Ok(false);
        };
        // Rows that are only added to the end of a path need no look at those that are there.
        if blend.children(number).next().is_none()
            && self.changed.iter().all(|(node, _)| *node != number)
            && covered
                .before
                .iter()
                .all(|key| covered.after.has_sorted(key))
            && blend.uncopied(&self.view)?.iter().all(Uncopied::is_empty)
        {
            return self.replace(number, &copies, &[], &fresh).map(|()| true);
        }
        let mut links: Vec<usize> = blend
            .children(number)
            .flat_map(|(_, child)| &child.parent_columns)
            .chain(&node.columns)
            .copied()
            .collect();
        links.sort_unstable();
        links.dedup();
        let old = blend.decode(number, copies.clone(), &links)?;
        let (mut was_current, mut stays) =
            (vec![true; old.ids.len()], Vec::with_capacity(old.ids.len()));
        let own = node
            .parent
            .map(|_| keys_of(&old, &links, &node.columns))
            .transpose()?;
        for (row, id) in old.ids.iter().enumerate() {
            let has = |keys: &Keys| {
                own.as_ref()
                    .is_none_or(|own| keys.has_sorted(own.values.get(row)))
            };
            was_current[row] = has(&covered.before);
            stays.push(
                was_current[row]
                    && has(&covered.after)
                    && self.changed.binary_search(&(number, *id)).is_err(),
            );
        }
        let gone = Vec::from_iter(
            (old.ids.iter().zip(&stays))
                .filter(|(_, stays)| !**stays)
                .map(|(id, _)| *id),
        );
        self.replace(number, &copies, &gone, &fresh)?;

        for (below, child) in blend
            .children(number)
            .filter(|(below, _)| self.concerns(*below))
            .collect::<Vec<_>>()
        {
            let (of_old, of_fresh) = (
                keys_of(&old, &links, &child.parent_columns)?,
                keys_of(&fresh, &node.copied, &child.parent_columns)?,
            );
            let of_rows = |chosen: &[bool]| {
                Vec::from_iter(
                    (0..chosen.len())
                        .filter(|row| chosen[*row])
                        .filter_map(|row| of_old.comparable(row)),
                )
            };
            self.covered[below] = Covered {
                before: self.unmarked(below, key_set(of_rows(&was_current).into_iter()))?,
                after: self.unmarked(
                    below,
                    key_set(of_rows(&stays).into_iter().chain(of_fresh.all_comparable())),
                )?,
            };
        }
        Ok(true)
    }

    fn replace(
        &mut self,
        number: usize,
        copies: &Packs,
        gone: &[RowId],
        fresh: &Fetched,
    ) -> Step<()> {
        self.rows = self.rows + fresh.ids.len() - gone.len();
        let store = |bound, pack: Option<&[u8]>| {
            let key = pack_key(self.group, number, bound);
            match pack {
                Some(pack) => self.written.push((key, pack.to_vec())),
                None => self.removed.push(key),
            }
        };
        Ok(copies.change(
            &self.blend.schemas[number],
            gone,
            fresh,
            &self.blend.source,
            store,
        )?)
    }

    /// The changed rows that belong here now, and those of newly covered keys, in the order of their ids.
    fn fresh_rows(
        &self,
        writer: &Writer,
        number: usize,
        covered: &Covered,
    ) -> Step<Option<Fetched>> {
        let (node, most) = (
            &self.blend.nodes()[number],
            self.blend.options().max_group_rows,
        );
        let added: Keys = covered
            .after
            .iter()
            .filter(|key| !covered.before.has_sorted(key))
            .collect();
        added.iter().try_for_each(|key| {
            writer.lock(self.blend.lock_on(&mark_key(number, key)), LockMode::SHARED)
        })?;
        let (view, mut ids) = writer.rows_with_keys(
            writer.work.storage.latest(),
            node.table(),
            &node.columns,
            &added,
            most,
        )?;
        if ids.len() > most {
            return Ok(None);
        }
        ids.extend(
            self.changed
                .iter()
                .filter(|(node, _)| *node == number)
                .map(|(_, id)| *id),
        );
        ids.sort_unstable();
        ids.dedup();
        let rows = view.fetch(&ids, &node.copied)?;
        let own = keys_of(&rows, &node.copied, &node.columns)?;
        Ok(Some(retained(rows, |row| {
            covered.after.has_sorted(own.values.get(row))
        })?))
    }

    fn unmarked(&self, node: usize, keys: Keys) -> Step<Keys> {
        let may_have_marks = {
            let uncopied = &self.blend.uncopied(&self.view)?[node];
            !uncopied.is_empty() && keys.iter().any(|key| uncopied.has(key))
        };
        if !may_have_marks {
            return Ok(keys);
        }
        let mut kept = Keys::default();
        for key in keys.iter() {
            if !self.blend.is_marked(&self.view, node, key)? {
                kept.push(key);
            }
        }
        Ok(kept)
    }
}
