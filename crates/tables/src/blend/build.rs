//! Builds a blend's tree in bounded memory, by one merge join for each node and a last sort.

use plaitdb_functions::Error;
use plaitdb_storage::{IndexBuilder, Keys, Packer, RowId, RowWriter};

use super::layout::{mark_key, node_key, pack_key};
use crate::catalog::Blend;
use crate::index::{IndexKeys, for_each_vector};
use crate::session::{Pause, Step};
use crate::sorting::Feed;
use crate::write::Writer;

/// A table is not copied if it has no more rows than this, and each would be copied that often.
const SMALL_TABLE_ROWS: u64 = 1000;
const HOT_COPIES: u64 = 100;

/// A row on its way into groups: its id, the key of each child after its length, and its values.
struct Packed<'a> {
    id: &'a [u8],
    tail: &'a [u8],
}

struct Build<'a> {
    writer: &'a Writer<'a>,
    blend: &'a Blend,
    /// A group and the rest of an entry's key, then its value. A group alone says that it is too large.
    entries: Feed,
    /// For each node: a join key, and a group that reaches it.
    wanted: Vec<Option<Feed>>,
    key: Vec<u8>,
}

impl Writer<'_> {
    /// Its tables must be locked, and its uncopied rows known if it has a tree already.
    pub(crate) fn build_blend(&self, blend: &Blend) -> Step<IndexBuilder> {
        let (memory, nodes) = (self.tables().limits.memory_bytes, blend.nodes());
        blend
            .uncopied
            .write()
            .get_or_insert_with(|| nodes.iter().map(|_| Default::default()).collect());
        for node in nodes {
            self.statement
                .control
                .expect_rows(self.latest(node.table())?.stats()?.rows);
        }
        let mut build = Build {
            writer: self,
            blend,
            entries: Feed::new(self.store(), memory / 2),
            wanted: nodes
                .iter()
                .map(|node| {
                    node.parent
                        .map(|_| Feed::new(self.store(), memory / 8 / nodes.len()))
                })
                .collect(),
            key: Vec::new(),
        };
        for number in 0..nodes.len() {
            match build.wanted[number].take() {
                Some(wanted) => build.join(number, wanted)?,
                None => scan(self, blend, number, |group, row| {
                    build.place(group, number, &row)
                })?,
            }
        }
        build.write()
    }
}

/// Visits the node's rows that have a join key.
fn scan(
    writer: &Writer,
    blend: &Blend,
    number: usize,
    mut visit: impl FnMut(&[u8], Packed) -> Step<()>,
) -> Step<()> {
    let (node, control) = (&blend.nodes()[number], &writer.statement.control);
    let (mut id, mut tail) = (Vec::new(), Vec::new());
    for_each_vector(&writer.latest(node.table())?, control, |vector| {
        let columns = node
            .copied
            .iter()
            .map(|column| vector.column(*column))
            .collect::<Result<Vec<_>, _>>()?;
        let keys = |key: &[usize]| {
            let place = |column: &usize| node.copied.partition_point(|other| other < column);
            IndexKeys::of_rows(&columns, &Vec::from_iter(key.iter().map(place)))
        };
        let below = blend
            .children(number)
            .map(|(_, child)| keys(&child.parent_columns))
            .collect::<Result<Vec<_>, Error>>()?;
        let (own, ids, encoder) = (
            keys(&node.columns)?,
            vector.row_ids(),
            RowWriter::new(&blend.schemas[number], &columns)?,
        );
        for (row, key) in (0..ids.len()).filter_map(|row| Some((row, own.comparable(row)?))) {
            id.clear();
            tail.clear();
            Keys::put_row(RowId(ids.value(row)), &mut id);
            // An index has each key, which keeps it short.
            for key in below
                .iter()
                .map(|keys| keys.comparable(row).unwrap_or_default())
            {
                tail.extend((key.len() as u16).to_le_bytes());
                tail.extend_from_slice(key);
            }
            encoder.append(row, &mut tail);
            visit(
                key,
                Packed {
                    id: &id,
                    tail: &tail,
                },
            )?;
        }
        control.advance(ids.len() as u64);
        Ok::<_, Pause>(())
    })
}

impl Build<'_> {
    fn place(&mut self, group: &[u8], number: usize, row: &Packed) -> Step<()> {
        let mut tail = row.tail;
        for (child, _) in self.blend.children(number) {
            let key;
            (key, tail) = tail[2..].split_at(u16::from_le_bytes([tail[0], tail[1]]).into());
            if let Some(wanted) = self.wanted[child].as_mut().filter(|_| !key.is_empty()) {
                wanted.push(key, group, &[])?;
            }
        }
        self.key.clear();
        self.key.push(number as u8);
        self.key.extend_from_slice(row.id);
        Ok(self.entries.push(group, &self.key, tail)?)
    }

    fn mark(&mut self, number: usize, key: &[u8]) -> Step<()> {
        self.blend.note_uncopied(number, key);
        Ok(self.entries.push(&[], &mark_key(number, key), &[])?)
    }

    fn join(&mut self, number: usize, wanted: Feed) -> Step<()> {
        let (writer, options) = (self.writer, self.blend.options());
        let mut rows = Feed::new(writer.store(), writer.tables().limits.memory_bytes / 4);
        scan(writer, self.blend, number, |key, row| {
            Ok(rows.push(key, row.id, row.tail)?)
        })?;
        if (1..=SMALL_TABLE_ROWS).contains(&rows.len()) && wanted.len() >= rows.len() * HOT_COPIES {
            return self.mark(number, &[]);
        }
        let (mut rows, mut wanted, mut count) = (rows.finish()?, wanted.finish()?, 0u64);
        while let Some(key) = wanted.peek().map(|parts| parts.first.to_vec()) {
            let (mut groups, mut ids, mut tails) =
                (Keys::default(), Keys::default(), Keys::default());
            while let Some(parts) = wanted.peek_with(&key) {
                let group = &parts.both[key.len()..];
                if groups.len() <= options.max_copies
                    && groups
                        .len()
                        .checked_sub(1)
                        .is_none_or(|last| groups.get(last) != group)
                {
                    groups.push(group);
                }
                wanted.advance()?;
            }
            while let Some(parts) = rows.peek().filter(|parts| *parts.first <= *key) {
                if parts.first == key && ids.len() <= options.max_group_rows {
                    ids.push(&parts.both[key.len()..]);
                    tails.push(parts.rest);
                }
                rows.advance()?;
            }
            if groups.len() > options.max_copies {
                self.mark(number, &key)?;
                continue;
            }
            for group in groups.iter() {
                match ids.len() > options.max_group_rows {
                    true => self.entries.push(group, &[], &[])?,
                    false => ids.iter().zip(tails.iter()).try_for_each(|(id, tail)| {
                        self.place(group, number, &Packed { id, tail })
                    })?,
                }
            }
            count += 1;
            if count.is_multiple_of(256) {
                writer.statement.control.check()?;
            }
        }
        Ok(())
    }

    fn write(self) -> Step<IndexBuilder> {
        let (control, options) = (&self.writer.statement.control, self.blend.options());
        control.expect_rows(self.entries.len());
        let (mut built, mut entries) = (
            self.writer
                .store()
                .build_index()?
                .filled_to(options.fill_factor),
            self.entries.finish()?,
        );
        while let Some(mark) = entries.peek_with(&[]) {
            built.push_entry(mark.both, &[])?;
            entries.advance()?;
        }
        let (mut unreported, mut packer) = (0, Packer::default());
        while let Some(group) = entries.peek().map(|parts| parts.first.to_vec()) {
            let (mut keys, mut values, mut is_too_large) = (
                Keys::with_capacity(32, 16),
                Keys::with_capacity(32, 32),
                false,
            );
            while let Some(parts) = entries.peek_with(&group) {
                is_too_large |= parts.both == group || keys.len() == options.max_group_rows;
                if !is_too_large {
                    keys.push(&parts.both[group.len()..]);
                    values.push(parts.rest);
                }
                unreported += 1;
                entries.advance()?;
            }
            match is_too_large {
                true => (0..self.blend.nodes().len())
                    .try_for_each(|node| built.push_entry(&node_key(&group, node), &[]))?,
                false => {
                    let mut rows = keys.iter().zip(values.iter()).peekable();
                    for (node, schema) in self.blend.schemas.iter().enumerate() {
                        while let Some((key, row)) =
                            rows.next_if(|(key, _)| usize::from(key[0]) == node)
                        {
                            packer.push(
                                schema,
                                Keys::take_row(&key[1..])
                                    .ok_or_else(|| self.blend.malformed())?
                                    .0,
                                row,
                            )?;
                        }
                        packer.finish(schema, RowId(0), |bound, pack| {
                            built.push_entry(&pack_key(&group, node, bound), pack)
                        })?;
                    }
                }
            }
            if unreported >= 4096 {
                control.advance(std::mem::take(&mut unreported));
                control.check()?;
            }
        }
        Ok(built)
    }
}
