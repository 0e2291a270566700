//! A tree in a backup: layers of sorted changes, of which the newest counts.

use std::collections::VecDeque;

use plaitdb::{Error, Result, SqlState};

use super::manifest::{Layer, Object};
use super::repository::Repository;

/// Before compression. A reader holds one object of each layer.
const OBJECT_BYTES: usize = 2 << 20;
const LEVEL: i32 = 6;

/// A key and its value.
pub(super) type Entry = (Vec<u8>, Vec<u8>);
/// `None` removes the key.
type Change = (Vec<u8>, Option<Vec<u8>>);

/// Keys, lengths and values are each kept together, which compresses best.
#[derive(Default)]
pub(super) struct LayerWriter {
    objects: Layer,
    /// For each change: how much of the last key it shares, the length of the rest, and that of the value plus one.
    lengths: Vec<(usize, usize, usize)>,
    keys: Vec<u8>,
    values: Vec<u8>,
    last_key: Vec<u8>,
}

impl LayerWriter {
    pub(super) async fn push(
        &mut self,
        repository: &mut Repository,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<()> {
        let shared = key
            .iter()
            .zip(&self.last_key)
            .take_while(|(own, last)| own == last)
            .count();
        self.lengths.push((
            shared,
            key.len() - shared,
            value.map_or(0, |value| value.len() + 1),
        ));
        self.keys.extend(&key[shared..]);
        self.values.extend(value.unwrap_or_default());
        key.clone_into(&mut self.last_key);
        match self.lengths.len() * 32 + self.keys.len() + self.values.len() < OBJECT_BYTES {
            true => Ok(()),
            false => self.flush(repository).await,
        }
    }

    async fn flush(&mut self, repository: &mut Repository) -> Result<()> {
        let Self {
            mut objects,
            lengths,
            keys,
            values,
            ..
        } = std::mem::take(self);
        if !lengths.is_empty() {
            let plain = plaitdb_tables::encode(&(
                lengths,
                serde_bytes::Bytes::new(&keys),
                serde_bytes::Bytes::new(&values),
            ));
            let packed = zstd::bulk::compress(&plain, LEVEL)
                .map_err(|error| Error::io("compress changes", &error))?;
            objects.push(repository.put(packed).await?);
        }
        self.objects = objects;
        Ok(())
    }

    pub(super) async fn finish(mut self, repository: &mut Repository) -> Result<Layer> {
        self.flush(repository).await.map(|()| self.objects)
    }
}

fn decode(packed: &[u8]) -> Option<VecDeque<Change>> {
    let plain = zstd::decode_all(packed).ok()?;
    type Parts<'a> = (Vec<(usize, usize, usize)>, &'a [u8], &'a [u8]);
    let ((lengths, mut keys, mut values), mut key): (Parts, _) =
        (postcard::from_bytes(&plain).ok()?, Vec::new());
    let change = |(shared, rest, value): (usize, usize, usize)| {
        key.truncate(shared);
        key.extend(keys.split_off(..rest)?);
        let value = value.checked_sub(1).map_or(Some(None), |length| {
            Some(Some(values.split_off(..length)?.to_vec()))
        })?;
        Some((key.clone(), value))
    };
    lengths.into_iter().map(change).collect()
}

/// The entries that layers add up to, in the order of their keys.
pub(super) struct Merged(Vec<(VecDeque<Object>, VecDeque<Change>)>);

impl Merged {
    pub(super) fn new(layers: &[Layer]) -> Self {
        Self(
            layers
                .iter()
                .map(|layer| (layer.iter().cloned().collect(), VecDeque::new()))
                .collect(),
        )
    }

    pub(super) async fn next(&mut self, repository: &mut Repository) -> Result<Option<Entry>> {
        loop {
            for (unread, changes) in &mut self.0 {
                while changes.is_empty()
                    && let Some(object) = unread.pop_front()
                {
                    let malformed = || {
                        SqlState::DATA_CORRUPTED.error(format!(
                            "the backup is damaged: object {} is malformed",
                            object.0
                        ))
                    };
                    *changes = decode(&repository.get(&object).await?).ok_or_else(malformed)?;
                }
            }
            let Some(least) = self
                .0
                .iter()
                .filter_map(|(_, changes)| Some(&changes.front()?.0))
                .min()
                .cloned()
            else {
                return Ok(None);
            };
            let taken = self
                .0
                .iter_mut()
                .filter_map(|(_, changes)| changes.pop_front_if(|(key, _)| *key == least));
            if let Some(value) = taken.fold(None, |_, (_, newer)| newer) {
                return Ok(Some((least, value)));
            }
        }
    }
}
