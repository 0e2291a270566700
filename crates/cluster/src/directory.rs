//! A node's directory: who it is, its database, and the files of running queries.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use plaitdb::internal::NODE_FILE;
use plaitdb::{Error, Result, SqlState};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// Each worker has a connection to every other.
pub(crate) const MOST_WORKERS: usize = 1024;

/// Made at random, so that no directory can pass for another.
pub(crate) type Id = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "role", rename_all = "lowercase")]
pub(crate) enum Identity {
    /// With the workers that have joined so far, by their numbers.
    Coordinator {
        cluster: Id,
        worker_count: usize,
        workers: Vec<Id>,
    },
    /// Without a cluster until it has joined one.
    Worker { worker: Id, cluster: Option<Id> },
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    #[serde(flatten)]
    identity: Identity,
}

#[derive(Debug)]
pub(crate) struct NodeDirectory {
    path: PathBuf,
    /// Keeps other processes out.
    _lock: File,
}

impl NodeDirectory {
    /// A new directory gets the identity `fresh`.
    pub(crate) fn open(path: &Path, fresh: Identity) -> Result<(Self, Identity)> {
        let failed = |error: io::Error| Error::io(format!("open \"{}\"", path.display()), &error);
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .map_err(failed)?;
        let lock = File::open(path).map_err(failed)?;
        if lock.try_lock().is_err() {
            return Err(SqlState::OBJECT_IN_USE.error(format!(
                "\"{}\" is in use by another process",
                path.display()
            )));
        }
        let directory = Self {
            path: std::path::absolute(path).map_err(failed)?,
            _lock: lock,
        };
        let identity = match Self::identity_in(path)? {
            Some(identity) => identity,
            None if path
                .read_dir()
                .map_err(failed)?
                .flatten()
                .any(|entry| entry.path() != path.join(NODE_FILE).with_extension("new")) =>
            {
                return Err(directory.refusal("is neither empty nor that of a cluster's node"));
            }
            None => directory.save(&fresh).map(|()| fresh)?,
        };
        match fs::remove_dir_all(directory.work()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(failed(error)),
            _ => Ok((directory, identity)),
        }
    }

    /// An emptied directory would open as a new database, and answer as if it had no rows.
    pub(crate) fn has_database(&self) -> bool {
        self.data().join("control").exists()
    }

    pub(crate) fn identity_in(directory: &Path) -> Result<Option<Identity>> {
        let path = directory.join(NODE_FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => {
                read.map_err(|error| Error::io(format!("read \"{}\"", path.display()), &error))?
            }
        };
        let damaged = |cause| {
            SqlState::DATA_CORRUPTED
                .error(format!("\"{}\" cannot be read: {cause}", path.display()))
        };
        let stored: serde_json::Value = serde_json::from_slice(&bytes).map_err(damaged)?;
        if stored["format"]
            .as_u64()
            .is_some_and(|format| format > FORMAT.into())
        {
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE.error(format!(
                "\"{}\" was written by a newer version of Plait",
                path.display()
            )));
        }
        match serde_json::from_value::<Stored>(stored)
            .map_err(damaged)?
            .identity
        {
            Identity::Coordinator {
                worker_count,
                workers,
                ..
            } if worker_count < workers.len().max(1) || worker_count > MOST_WORKERS => {
                Err(damaged(serde::de::Error::custom(
                    "its number of workers is impossible",
                )))
            }
            identity => Ok(Some(identity)),
        }
    }

    pub(crate) fn refusal(&self, reason: &str) -> Error {
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE.error(format!(
            "the directory \"{}\" {reason}",
            self.path.display()
        ))
    }

    pub(crate) fn save(&self, identity: &Identity) -> Result<()> {
        let (target, stored) = (
            self.path.join(NODE_FILE),
            Stored {
                format: FORMAT,
                identity: identity.clone(),
            },
        );
        let write = || {
            let mut file = File::create(target.with_extension("new"))?;
            file.write_all(&serde_json::to_vec_pretty(&stored)?)?;
            file.sync_all()?;
            fs::rename(target.with_extension("new"), &target)?;
            self.path
                .ancestors()
                .take(2)
                .try_for_each(|directory| File::open(directory)?.sync_all())
        };
        write().map_err(|error| Error::io(format!("write \"{}\"", target.display()), &error))
    }

    pub(crate) fn data(&self) -> PathBuf {
        self.path.join("data")
    }

    pub(crate) fn work(&self) -> PathBuf {
        self.path.join("work")
    }
}
