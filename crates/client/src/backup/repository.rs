//! The place that holds backups: objects named by their digests, and a manifest for each backup.
//!
//! Nothing there is ever changed or removed, and a manifest is written last. So an interrupted
//! backup harms no other.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;

use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use plaitdb::internal::{Location, Staged, store_error};
use plaitdb::{Error, Result, SqlState};
use plaitdb_tables::image::digest;
use plaitdb_tables::run_blocking;

use super::manifest::{FORMAT, Manifest, Object};

const OBJECTS: &str = "objects";
const BACKUPS: &str = "backups";
/// As much of its own digest as a manifest's name has.
const NAME_DIGITS: usize = 32;

pub(super) struct Repository {
    root: Location,
    /// The sizes of the objects that are there.
    stored: HashMap<String, u64>,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

fn damaged(location: &Location, problem: &str) -> Error {
    SqlState::DATA_CORRUPTED.error(format!("the backup is damaged: \"{location}\" {problem}"))
}

impl Repository {
    pub(super) fn open(url: &str) -> Result<Self> {
        Ok(Self {
            root: Location::parse(url)?,
            stored: HashMap::new(),
            bytes_sent: 0,
            bytes_received: 0,
        })
    }

    pub(super) async fn open_to_write(url: &str) -> Result<Self> {
        let mut repository = Self::open(url)?;
        if let Location::Local(root) = &repository.root {
            let is_foreign = |entry: fs::DirEntry| {
                ![OBJECTS, BACKUPS, "lost+found"]
                    .iter()
                    .any(|own| entry.file_name() == *own)
            };
            if !root.join(BACKUPS).is_dir()
                && root
                    .read_dir()
                    .is_ok_and(|entries| entries.flatten().any(is_foreign))
            {
                return Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
                    "\"{}\" is neither empty nor a directory of backups",
                    root.display()
                )));
            }
            // A backup has all the data, and the users' verifiers.
            let create = || {
                [OBJECTS, BACKUPS].iter().try_for_each(|name| {
                    fs::DirBuilder::new()
                        .recursive(true)
                        .mode(0o700)
                        .create(root.join(name))
                })?;
                root.canonicalize()?
                    .ancestors()
                    .take(2)
                    .try_for_each(|directory| File::open(directory)?.sync_all())
            };
            create().map_err(|error| {
                Error::io(format_args!("create \"{}\"", root.display()), &error)
            })?;
        }
        repository.stored = repository.list(OBJECTS).await?.into_iter().collect();
        Ok(repository)
    }

    /// Names and sizes.
    async fn list(&self, directory: &str) -> Result<Vec<(String, u64)>> {
        let location = self.root.join(directory)?;
        match &location {
            Location::Remote { store, path, .. } => {
                let listed = store.list(Some(path)).map_ok(|object| {
                    (
                        object.location.filename().unwrap_or_default().to_owned(),
                        object.size,
                    )
                });
                listed
                    .try_collect()
                    .await
                    .map_err(|error| store_error("list", &location, error))
            }
            Location::Local(path) => {
                let entry = |entry: std::io::Result<fs::DirEntry>| {
                    entry.and_then(|entry| {
                        Ok((
                            entry.file_name().to_string_lossy().into_owned(),
                            entry.metadata()?.len(),
                        ))
                    })
                };
                // Another backup's unfinished file may go meanwhile.
                let is_there = |entry: &std::io::Result<_>| {
                    !entry
                        .as_ref()
                        .is_err_and(|error| error.kind() == ErrorKind::NotFound)
                };
                match path
                    .read_dir()
                    .and_then(|entries| entries.map(entry).filter(is_there).collect())
                {
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
                    listed => listed
                        .map_err(|error| Error::io(format_args!("list \"{location}\""), &error)),
                }
            }
        }
    }

    async fn read(&mut self, location: &Location) -> Result<Vec<u8>> {
        let read = match location.clone() {
            Location::Remote { store, path, .. } => async { store.get(&path).await?.bytes().await }
                .await
                .map(Vec::from)
                .map_err(|error| store_error("read", location, error)),
            Location::Local(path) => {
                run_blocking(move || {
                    fs::read(&path).map_err(|error| {
                        Error::io(format_args!("read \"{}\"", path.display()), &error)
                    })
                })
                .await
            }
        };
        let bytes = read.map_err(|error| {
            if error.sqlstate() == SqlState::UNDEFINED_FILE {
                damaged(location, "is missing")
            } else {
                error
            }
        })?;
        self.bytes_received += bytes.len() as u64;
        Ok(bytes)
    }

    /// Durable on return.
    async fn write(&mut self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let location = self.root.join(name)?;
        self.bytes_sent += bytes.len() as u64;
        if let Location::Remote { store, path, .. } = &location {
            return store
                .put(path, bytes.into())
                .await
                .map(drop)
                .map_err(|error| store_error("write", &location, error));
        }
        let write = move || {
            let staged = Staged::start(&location)?;
            staged
                .writer()?
                .write_all(&bytes)
                .map_err(|error| staged.failed(&error))
                .map(|()| staged)
        };
        run_blocking(write).await?.publish().await
    }

    pub(super) fn all_stored(&self, digests: &[String]) -> Option<Vec<Object>> {
        digests
            .iter()
            .map(|digest| Some(Object(digest.clone(), *self.stored.get(digest)?)))
            .collect()
    }

    /// Makes the next [`Self::put`] of its bytes write them again.
    pub(super) fn distrust(&mut self, object: &Object) {
        self.stored.remove(&object.0);
    }

    pub(super) async fn put(&mut self, bytes: Vec<u8>) -> Result<Object> {
        let object = Object(digest(&bytes), bytes.len() as u64);
        if self.stored.get(&object.0) != Some(&object.1) {
            self.write(&format!("{OBJECTS}/{}", object.0), bytes)
                .await?;
            self.stored.insert(object.0.clone(), object.1);
        }
        Ok(object)
    }

    pub(super) async fn get(&mut self, object: &Object) -> Result<Vec<u8>> {
        let name: String = object.0.chars().filter(char::is_ascii_hexdigit).collect();
        let location = self.root.join(&format!("{OBJECTS}/{name}"))?;
        let bytes = self.read(&location).await?;
        if digest(&bytes) == object.0 {
            Ok(bytes)
        } else {
            Err(damaged(&location, "does not match its checksum"))
        }
    }

    /// Their numbers and names, the newest last.
    pub(super) async fn backups(&self) -> Result<Vec<(u64, String)>> {
        let numbered = |(name, _): (String, u64)| {
            Some((
                name.strip_suffix(".json")?
                    .split_once('-')?
                    .0
                    .parse()
                    .ok()?,
                name,
            ))
        };
        let mut backups: Vec<_> = self
            .list(BACKUPS)
            .await?
            .into_iter()
            .filter_map(numbered)
            .collect();
        backups.sort();
        Ok(backups)
    }

    pub(super) async fn manifest(&mut self, name: &str) -> Result<Manifest> {
        let location = self.root.join(&format!("{BACKUPS}/{name}"))?;
        let bytes = self.read(&location).await?;
        if !name.contains(&digest(&bytes)[..NAME_DIGITS]) {
            return Err(damaged(&location, "does not match its checksum"));
        }
        let unreadable =
            |cause: serde_json::Error| damaged(&location, &format!("cannot be read: {cause}"));
        let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(unreadable)?;
        if json["format"]
            .as_u64()
            .is_some_and(|format| format > FORMAT.into())
        {
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE.error(format!(
                "\"{location}\" was written by a newer version of Plait"
            )));
        }
        serde_json::from_value(json).map_err(unreadable)
    }

    pub(super) async fn publish(&mut self, number: u64, manifest: &Manifest) -> Result<()> {
        let bytes = serde_json::to_vec(manifest)
            .map_err(|cause| SqlState::INTERNAL_ERROR.error(cause.to_string()))?;
        self.write(
            &format!(
                "{BACKUPS}/{number:08}-{}.json",
                &digest(&bytes)[..NAME_DIGITS]
            ),
            bytes,
        )
        .await
    }
}
