//! Loads a backup into an empty database, in one transaction.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::internal::{Script, Step};
use plaitdb::{Result, SqlState};
use plaitdb_storage::SegmentImage;
use plaitdb_tables::{Adoption, Catalog, TableDefinition};
use tokio::sync::Mutex;

use super::BackupReport;
use super::layers::{Entry, Merged};
use super::live::{Live, call};
use super::manifest::{Manifest, Shard};
use super::repository::Repository;
use super::rows::{Pieces, ShardRows, layout_of, next_entries};
use crate::Connection;

struct Stored {
    repository: Arc<Mutex<Repository>>,
    shard: Shard,
    entries: Merged,
}

impl Stored {
    fn new(repository: &Arc<Mutex<Repository>>, shard: &Shard, tree: usize) -> Self {
        Self {
            repository: repository.clone(),
            shard: shard.clone(),
            entries: Merged::new(shard.trees.get(tree).map_or(&[], Vec::as_slice)),
        }
    }
}

impl Pieces for Stored {
    async fn segment(&mut self, image: SegmentImage) -> Result<Vec<u8>> {
        let (mut bytes, mut repository) = (Vec::new(), self.repository.lock().await);
        for part in self
            .shard
            .segments
            .iter()
            .find(|segment| segment.image == image)
            .map_or(&[][..], |segment| &segment.parts)
        {
            bytes.extend(repository.get(part).await?);
        }
        Ok(bytes)
    }

    async fn next_entry(&mut self) -> Result<Option<Entry>> {
        self.entries.next(&mut *self.repository.lock().await).await
    }
}

impl Connection {
    /// Loads the backup of that number, or else the newest, into this database, which must be empty.
    /// It verifies all that it reads, and loads all or nothing. Users that exist stay as they are.
    pub async fn restore(&mut self, url: &str, number: Option<u64>) -> Result<BackupReport> {
        let mut repository = Repository::open(url)?;
        let backups = repository.backups().await?;
        let Some((number, name)) = backups
            .iter()
            .rfind(|(own, _)| number.is_none_or(|number| number == *own))
        else {
            return Err(SqlState::UNDEFINED_FILE.error(
                match (number, backups.first().zip(backups.last())) {
                    (Some(number), Some(((first, _), (last, _)))) => {
                        format!("there is no backup {number}; they run from {first} to {last}")
                    }
                    _ => format!(
                        "there is no backup at \"{}\"",
                        url.split('?').next().unwrap_or_default()
                    ),
                },
            ));
        };
        let manifest = repository.manifest(name).await?;
        let mut live = Live::begin(self).await?;
        let contents = live.contents().await;
        let present = Catalog::from_entries(&live.end(contents).await?.catalog)?;
        if present.relations().next().is_some() || present.schemas().count() > 1 {
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error("the database is not empty, and a restore never overwrites one"));
        }
        let (repository, unit) = (Arc::new(Mutex::new(repository)), self.begin_unit("").await?);
        let restored = Box::pin(self.rebuild(&manifest, &present, &repository)).await;
        let tables = self.end_unit(unit, restored).await?;
        Ok(BackupReport {
            number: *number,
            taken_at: manifest.taken_at,
            tables,
            bytes: repository.lock().await.bytes_received,
        })
    }

    /// Returns the number of tables.
    async fn rebuild(
        &mut self,
        manifest: &Manifest,
        present: &Catalog,
        repository: &Arc<Mutex<Repository>>,
    ) -> Result<usize> {
        let catalog = Catalog::from_entries(&manifest.catalog)?;
        let script = Script::new(&catalog, &manifest.sequences)?;
        self.run("SET LOCAL statement_timeout = 0").await?;
        let users = script
            .users
            .into_iter()
            .filter(|(name, _)| present.user(name).is_err());
        self.take_steps(
            users
                .map(|(_, sql)| Step::from(sql))
                .chain(script.before_rows)
                .collect(),
        )
        .await?;
        for table in catalog.tables() {
            let shards: Vec<_> = manifest
                .shards
                .iter()
                .filter(|shard| shard.table == table.id().0)
                .collect();
            for tree in 0..table.image_trees() {
                let filled = self.fill(table, &shards, tree, repository).await;
                filled.map_err(|error| error.in_context(format_args!("table {}", table.name())))?;
            }
        }
        self.take_steps(script.after_rows).await?;
        self.run("RESET plait.map_layout")
            .await
            .map(|_| catalog.tables().count())
    }

    async fn take_steps(&mut self, steps: Vec<Step>) -> Result<()> {
        for Step { sql, adoption } in steps {
            self.query(&adoption.map_or(Ok(sql), |adoption| call("plait_restore", &adoption))?)
                .await?;
        }
        Ok(())
    }

    async fn fill(
        &mut self,
        table: &TableDefinition,
        shards: &[&Shard],
        tree: usize,
        repository: &Arc<Mutex<Repository>>,
    ) -> Result<()> {
        let Some(layout) = layout_of(tree) else {
            for shard in shards {
                let (mut pieces, mut held) = (Stored::new(repository, shard, tree), None);
                while let Some(entries) =
                    Some(next_entries(&mut pieces, &mut held, |_| true).await?)
                        .filter(|entries| !entries.is_empty())
                {
                    self.run(&call(
                        "plait_restore",
                        &Adoption::RowOrder(table.name().clone(), entries),
                    )?)
                    .await?;
                }
            }
            return Ok(());
        };
        if table.map().is_some() {
            self.run(&format!("SET plait.map_layout = {}", layout as u8))
                .await?;
        }
        let schema = table.schema();
        let whole = schema.clone();
        let mut sources = Vec::new();
        for shard in shards {
            let images = shard.segments.iter().map(|segment| segment.image).collect();
            sources.push((
                ShardRows::new(&shard.schema, images, tree)?,
                Stored::new(repository, shard, tree),
            ));
        }
        let rows = stream::iter(sources).flat_map(|source| {
            stream::try_unfold(source, |(mut rows, mut pieces)| async move {
                Ok(rows
                    .next(&mut pieces)
                    .await?
                    .map(|columns| (columns, (rows, pieces))))
            })
        });
        let batches = rows.and_then(move |columns| {
            std::future::ready(RecordBatch::try_new(whole.clone(), columns).map_err(Into::into))
        });
        self.append(&table.name().quoted(), schema, batches)
            .await
            .map(drop)
    }
}
