//! Writes rows to a file, or to a directory of partitions. Nothing appears unless all is written.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use datafusion::arrow::array::RecordBatch;

use futures::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use plaitdb_functions::TextFormatter;
use plaitdb_tables::{StatementControl, run_blocking};
use tempfile::TempDir;

use super::encoder::Encoder;
use super::find::NULL_PARTITION;
use super::staged::{directory_of, upload, write_failed};
use super::{ExportOptions, Location, Staged, store_error};
use crate::{Result, Rows, SqlState};

const ESCAPED_IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// With `keys`, the rows must come sorted by those columns. Returns the number of rows.
pub(crate) async fn export(
    mut rows: Rows,
    location: Location,
    options: ExportOptions,
    keys: Vec<usize>,
    control: &StatementControl,
) -> Result<u64> {
    let (schema, mut count) = (rows.schema(), 0);
    if !keys.is_empty() {
        let mut partitions = Partitions::start(location, options, keys).await?;
        while let Some(batch) = rows.try_next().await? {
            count += batch.num_rows() as u64;
            partitions =
                run_blocking(move || partitions.write(&batch).map(|()| partitions)).await?;
        }
        control.begin_commit()?;
        return partitions.publish().await.map(|()| count);
    }
    let start = move || {
        let staged = Staged::start(&location)?;
        Ok((
            Encoder::start(staged.writer()?, location, options, &schema)?,
            staged,
        ))
    };
    let (mut encoder, staged) = run_blocking(start).await?;
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows() as u64;
        encoder = run_blocking(move || encoder.write(&batch).map(|()| encoder)).await?;
    }
    control.begin_commit()?;
    run_blocking(|| encoder.finish()).await?;
    staged.publish().await.map(|()| count)
}

/// One file for each combination of the keys, in directories `name=value`.
struct Partitions {
    location: Location,
    options: ExportOptions,
    keys: Vec<usize>,
    staging: TempDir,
    /// Relative to the directory. The last is being written.
    files: Vec<String>,
    encoder: Option<Encoder>,
}

impl Partitions {
    async fn start(location: Location, options: ExportOptions, keys: Vec<usize>) -> Result<Self> {
        let (is_empty, beside) = match &location {
            Location::Local(path) => (
                path.read_dir()
                    .map_or(!path.exists(), |mut entries| entries.next().is_none()),
                directory_of(path).to_owned(),
            ),
            Location::Remote { store, path, .. } => {
                let first = store
                    .list(Some(path))
                    .next()
                    .await
                    .transpose()
                    .map_err(|error| store_error("list", &location, error))?;
                (first.is_none(), std::env::temp_dir())
            }
        };
        if !is_empty {
            let error = SqlState::INVALID_PARAMETER_VALUE.error(format!(
                "\"{location}\" exists, and is not an empty directory"
            ));
            return Err(error
                .with_detail("old and new partitions would be mixed; remove it, or name another"));
        }
        let staging = tempfile::Builder::new()
            .prefix(".plait-unfinished-")
            .tempdir_in(beside)
            .map_err(|error| write_failed(&location, &error))?;
        Ok(Self {
            location,
            options,
            keys,
            staging,
            files: Vec::new(),
            encoder: None,
        })
    }

    fn failed(&self) -> impl Fn(io::Error) -> crate::Error {
        |error| write_failed(&self.location, &error)
    }

    fn end_file(&mut self) -> Result<()> {
        let file = self.encoder.take().map(Encoder::finish).transpose()?;
        file.map_or(Ok(()), |file| file.sync_all())
            .map_err(self.failed())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let keys = batch.project(&self.keys)?;
        let formatters = TextFormatter::for_columns(keys.columns())?;
        let rest = batch.project(&Vec::from_iter(
            (0..batch.num_columns()).filter(|column| !self.keys.contains(column)),
        ))?;
        for rows in datafusion::arrow::compute::partition(keys.columns())?.ranges() {
            let mut name = String::new();
            for (field, formatter) in keys.schema_ref().fields().iter().zip(&formatters) {
                let value = match formatter.text(rows.start)? {
                    None => NULL_PARTITION.to_owned(),
                    Some(text) => utf8_percent_encode(
                        &text,
                        if text == NULL_PARTITION {
                            NON_ALPHANUMERIC
                        } else {
                            ESCAPED_IN_NAMES
                        },
                    )
                    .to_string(),
                };
                name += &format!(
                    "{}={value}/",
                    utf8_percent_encode(field.name(), ESCAPED_IN_NAMES)
                );
            }
            name += &self.options.file_name();
            if self.files.last() != Some(&name) {
                self.end_file()?;
                let path = self.staging.path().join(&name);
                let file = fs::create_dir_all(directory_of(&path))
                    .and_then(|()| File::create_new(&path))
                    .map_err(self.failed())?;
                self.encoder = Some(Encoder::start(
                    file,
                    self.location.clone(),
                    self.options.clone(),
                    rest.schema_ref(),
                )?);
                self.files.push(name);
            }
            self.encoder
                .as_mut()
                .map(|encoder| encoder.write(&rest.slice(rows.start, rows.len())))
                .transpose()?;
        }
        Ok(())
    }

    fn move_to(&self, target: &Path) -> io::Result<()> {
        let directories = self
            .files
            .iter()
            .flat_map(|file| Path::new(file).ancestors().skip(1));
        directories
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .try_for_each(|inner| File::open(self.staging.path().join(inner))?.sync_all())?;
        fs::rename(self.staging.path(), target)?;
        File::open(directory_of(target))?.sync_all()
    }

    async fn publish(mut self) -> Result<()> {
        let finish = move || {
            self.end_file()?;
            if let Location::Local(target) = &self.location {
                self.move_to(target).map_err(self.failed())?;
            }
            Ok(self)
        };
        let Self {
            location,
            staging,
            files,
            ..
        } = run_blocking(finish).await?;
        let Location::Remote { store, .. } = &location else {
            return Ok(());
        };
        let objects = files
            .iter()
            .map(|name| location.join(name))
            .collect::<Result<Vec<_>>>()?;
        for (sent, (name, object)) in files.iter().zip(&objects).enumerate() {
            let uploaded = async {
                upload(
                    File::open(staging.path().join(name))
                        .map_err(|error| write_failed(&location, &error))?,
                    object,
                )
                .await
            };
            if let Err(error) = uploaded.await {
                for earlier in &objects[..sent] {
                    if let Location::Remote { path, .. } = earlier
                        && store.delete(path).await.is_err()
                    {
                        return Err(error.in_context(format_args!(
                            "some files may be left in \"{}\"",
                            location
                        )));
                    }
                }
                return Err(error);
            }
        }
        Ok(())
    }
}
