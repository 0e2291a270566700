//! A file that appears, whole and synced, only once it is published.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use object_store::buffered::BufWriter;
use plaitdb_tables::run_blocking;
use tempfile::TempPath;
use tokio::io::AsyncWriteExt;

use super::{Location, store_error};
use crate::{Error, Result};

const UPLOAD_BYTES: u64 = 8 << 20;

pub struct Staged {
    location: Location,
    file: File,
    /// Unless it is a pipe or a device, which must not be replaced, or bound for a store.
    beside: Option<TempPath>,
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

pub(super) fn write_failed(location: &Location, error: &io::Error) -> Error {
    Error::io(format_args!("write \"{location}\""), error)
}

fn open_beside(path: &Path) -> io::Result<(File, Option<TempPath>)> {
    let existing = path.metadata().ok();
    if existing
        .as_ref()
        .is_some_and(|existing| !existing.is_file())
    {
        return Ok((File::options().write(true).open(path)?, None));
    }
    // Made by hand, it gets the permissions of any new file and not those of a secret.
    let staged = tempfile::Builder::new()
        .prefix(".plait-unfinished-")
        .make_in(directory_of(path), |name| File::create_new(name))?;
    let (file, beside) = staged.into_parts();
    existing.map_or(Ok(()), |existing| {
        file.set_permissions(existing.permissions())
    })?;
    Ok((file, Some(beside)))
}

impl Staged {
    /// It blocks.
    pub fn start(location: &Location) -> Result<Self> {
        let (location, opened) = match location {
            Location::Local(path) => {
                let path = path.canonicalize().unwrap_or_else(|_| path.clone());
                let opened = open_beside(&path);
                (Location::Local(path), opened)
            }
            remote => (
                remote.clone(),
                tempfile::tempfile().map(|file| (file, None)),
            ),
        };
        let (file, beside) = opened.map_err(|error| write_failed(&location, &error))?;
        Ok(Self {
            location,
            file,
            beside,
        })
    }

    pub fn failed(&self, error: &io::Error) -> Error {
        write_failed(&self.location, error)
    }

    pub fn writer(&self) -> Result<File> {
        self.file.try_clone().map_err(|error| self.failed(&error))
    }

    pub async fn publish(self) -> Result<()> {
        let Self {
            location,
            file,
            beside,
        } = self;
        let Location::Local(path) = location.clone() else {
            return upload(file, &location).await;
        };
        let Some(beside) = beside else { return Ok(()) };
        let publish = move || {
            file.sync_all()?;
            beside.persist(&path)?;
            File::open(directory_of(&path))?.sync_all()
        };
        run_blocking(move || publish().map_err(|error| write_failed(&location, &error))).await
    }
}

pub(super) async fn upload(mut file: File, location: &Location) -> Result<()> {
    let Location::Remote { store, path, .. } = location else {
        return Ok(());
    };
    let failed = |error: io::Error| match error.downcast::<object_store::Error>() {
        Ok(error) => store_error("write", location, error),
        Err(error) => write_failed(location, &error),
    };
    file.rewind().map_err(failed)?;
    // A web server takes a file only in one piece.
    let capacity = if location.is_on_the_web() {
        usize::MAX
    } else {
        UPLOAD_BYTES as usize
    };
    let mut upload =
        BufWriter::with_capacity(store.clone(), path.clone(), capacity).with_max_concurrency(4);
    let sent = async {
        loop {
            let mut part = Vec::new();
            if file.by_ref().take(UPLOAD_BYTES).read_to_end(&mut part)? == 0 {
                return Ok(());
            }
            upload.put(part.into()).await?;
        }
    };
    match sent.await {
        Ok(()) => upload.shutdown().await.map_err(failed),
        Err(error) => {
            // The parts are no object, so leaving them costs only space.
            let _ = upload.abort().await;
            Err(failed(error))
        }
    }
}
