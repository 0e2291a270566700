//! Backups, restores and dumps. They run here and read one snapshot, wherever the database is.
//!
//! A backup holds each table's segments, and the heap entries that have changed since they were
//! written. Indexes and blends are rebuilt. `docs/formats/backup.md` has the format.

mod dump;
mod layers;
mod live;
mod manifest;
mod repository;
mod restore;
mod rows;

use plaitdb::{Result, SqlState};
use plaitdb_tables::image::{Outline, Piece};
use plaitdb_tables::{Catalog, TableDefinition};

use crate::Connection;
use layers::{LayerWriter, Merged};
use live::{Live, Place};
use manifest::{FORMAT, Layer, Manifest, SegmentFile, Shard};
use repository::Repository;

/// With this many layers of changes, a tree is sent whole again, so that restoring stays quick.
const MOST_LAYERS: usize = 32;

/// Which backup has been taken or restored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackupReport {
    /// Backups in one place are numbered from 1.
    pub number: u64,
    /// When its snapshot was taken, in UTC, such as `2026-03-01 17:05:09`.
    pub taken_at: String,
    /// How many tables the backup holds.
    pub tables: usize,
    /// Sent by a backup, or received by a restore.
    pub bytes: u64,
}

impl Connection {
    /// Adds a backup to those in a directory or at a URL, sending only what is not there yet.
    /// Writers go on meanwhile. It takes a superuser.
    pub async fn backup(&mut self, url: &str) -> Result<BackupReport> {
        let mut repository = Repository::open_to_write(url).await?;
        let newest = repository.backups().await?.pop();
        // An unreadable one must not keep a new one from being taken.
        let earlier = match &newest {
            Some((_, name)) => repository.manifest(name).await.map_or_else(
                |error| {
                    if error.sqlstate() == SqlState::DATA_CORRUPTED {
                        Ok(Vec::new())
                    } else {
                        Err(error)
                    }
                },
                |manifest| Ok(manifest.shards),
            )?,
            None => Vec::new(),
        };
        let mut live = Live::begin(self).await?;
        let manifest = Box::pin(copy_all(&mut live, &mut repository, &earlier)).await;
        let (manifest, tables) = live.end(manifest).await?;
        let number = newest.map_or(0, |(number, _)| number).saturating_add(1);
        repository.publish(number, &manifest).await?;
        Ok(BackupReport {
            number,
            taken_at: manifest.taken_at,
            tables,
            bytes: repository.bytes_sent,
        })
    }
}

/// Also returns the number of tables.
async fn copy_all(
    live: &mut Live<'_>,
    repository: &mut Repository,
    earlier: &[Shard],
) -> Result<(Manifest, usize)> {
    let (contents, taken_at) = (
        live.contents().await?,
        chrono::DateTime::<chrono::Utc>::from(std::time::SystemTime::now()),
    );
    let (catalog, mut shards) = (Catalog::from_entries(&contents.catalog)?, Vec::new());
    for table in catalog.tables() {
        for shard in 0..table.shards_among(contents.workers) {
            let place = Place {
                table: table.id().0,
                shard,
            };
            let earlier = earlier
                .iter()
                .find(|earlier| earlier.table == place.table && earlier.shard == shard);
            let copied = copy_shard(live, repository, table, place, earlier).await;
            shards.push(
                copied.map_err(|error| error.in_context(format_args!("table {}", table.name())))?,
            );
        }
    }
    let taken_at = taken_at.format("%Y-%m-%d %H:%M:%S").to_string();
    Ok((
        Manifest {
            format: FORMAT,
            taken_at,
            catalog: contents.catalog,
            sequences: contents.sequences,
            shards,
        },
        catalog.tables().count(),
    ))
}

async fn copy_shard(
    live: &mut Live<'_>,
    repository: &mut Repository,
    table: &TableDefinition,
    place: Place,
    earlier: Option<&Shard>,
) -> Result<Shard> {
    let (schema, images): Outline = live.ask(place, Piece::Outline).await?;
    let (mut segments, mut trees) = (Vec::new(), Vec::new());
    for image in images {
        let digests: Vec<String> = live.ask(place, Piece::Digests { file: image.file }).await?;
        let parts = match repository
            .all_stored(&digests)
            .filter(|parts| parts.iter().map(|part| part.1).sum::<u64>() == image.bytes)
        {
            Some(parts) => parts,
            None => {
                let mut parts = Vec::new();
                for part in 0..digests.len() as u64 {
                    parts.push(
                        repository
                            .put(live.segment_part(place, image.file, part).await?)
                            .await?,
                    );
                }
                parts
            }
        };
        segments.push(SegmentFile { image, parts });
    }
    for tree in 0..table.image_trees() {
        let layers = earlier
            .and_then(|earlier| earlier.trees.get(tree))
            .map_or(&[][..], Vec::as_slice);
        let layers = if layers.len() < MOST_LAYERS {
            layers
        } else {
            &[]
        };
        trees.push(
            match copy_tree(live, repository, place, tree, layers).await {
                Err(error)
                    if error.sqlstate() == SqlState::DATA_CORRUPTED && !layers.is_empty() =>
                {
                    layers
                        .iter()
                        .flatten()
                        .for_each(|object| repository.distrust(object));
                    copy_tree(live, repository, place, tree, &[]).await?
                }
                outcome => outcome?,
            },
        );
    }
    Ok(Shard {
        table: place.table,
        shard: place.shard,
        schema: schema.into_vec(),
        segments,
        trees,
    })
}

/// Adds a layer with what differs from the `earlier` ones, if anything does.
async fn copy_tree(
    live: &mut Live<'_>,
    repository: &mut Repository,
    place: Place,
    tree: usize,
    earlier: &[Layer],
) -> Result<Vec<Layer>> {
    let (mut entries, mut from) = (live.entries(place, tree, Vec::new()).await?, Vec::new());
    if entries.is_empty() {
        return Ok(Vec::new());
    }
    let (mut old, mut changes) = (Merged::new(earlier), LayerWriter::default());
    let mut next_old = old.next(repository).await?;
    while !entries.is_empty() {
        for (key, value) in entries {
            let mut is_same = false;
            while let Some((old_key, old_value)) = next_old.take_if(|(old_key, _)| *old_key <= key)
            {
                match old_key == key {
                    true => is_same = old_value == value,
                    false => changes.push(repository, &old_key, None).await?,
                }
                next_old = old.next(repository).await?;
            }
            if !is_same {
                changes.push(repository, &key, Some(&value)).await?;
            }
            from = key;
        }
        from.push(0);
        entries = live.entries(place, tree, std::mem::take(&mut from)).await?;
    }
    while let Some((gone, _)) = next_old {
        changes.push(repository, &gone, None).await?;
        next_old = old.next(repository).await?;
    }
    let layer = changes.finish(repository).await?;
    Ok(earlier
        .iter()
        .cloned()
        .chain(Some(layer).filter(|layer| !layer.is_empty()))
        .collect())
}
