//! Spill files that have no name, so that the system frees them however the process ends.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::execution::spill_file::{SpillFile, SpillWriter, TempFileFactory};
use futures::{Stream, stream};
use parking_lot::Mutex;

const READ_BYTES: u64 = 256 << 10;
const WRITE_BYTES: usize = 32 << 10;

pub(super) struct SpillFiles {
    directory: Arc<PathBuf>,
}

impl SpillFiles {
    pub(super) fn new(directory: PathBuf) -> Self {
        Self {
            directory: Arc::new(directory),
        }
    }
}

impl TempFileFactory for SpillFiles {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let directory = self.directory.clone();
        let file = tempfile::tempfile_in(directory.as_ref())
            .map_err(|error| explained(error, &directory))?;
        Ok(Arc::new(Unnamed {
            file: Arc::new(Mutex::new(file)),
            directory,
        }))
    }
}

fn explained(error: io::Error, directory: &Path) -> io::Error {
    let message = format!(
        "could not spill rows to \"{}\": {error}",
        directory.display()
    );
    io::Error::new(error.kind(), message)
}

/// Its readers and its writer share one descriptor, so each seeks first.
#[derive(Clone)]
struct Unnamed {
    file: Arc<Mutex<File>>,
    directory: Arc<PathBuf>,
}

impl Unnamed {
    fn read_from(&self, offset: u64) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.file.lock(), Vec::with_capacity(READ_BYTES as usize));
        file.seek(SeekFrom::Start(offset))?;
        Read::by_ref(&mut *file)
            .take(READ_BYTES)
            .read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

impl SpillFile for Unnamed {
    fn size(&self) -> Option<u64> {
        self.file
            .lock()
            .metadata()
            .ok()
            .map(|metadata| metadata.len())
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        Ok(Box::pin(stream::try_unfold(
            (self.clone(), 0),
            |(file, offset)| async move {
                let bytes = file
                    .read_from(offset)
                    .map_err(|error| explained(error, &file.directory))?;
                let next = offset + bytes.len() as u64;
                Ok((next > offset).then(|| (bytes.into(), (file, next))))
            },
        )))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Appender(BufWriter::with_capacity(
            WRITE_BYTES,
            self.clone(),
        ))))
    }
}

impl Write for Unnamed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut file = self.file.lock();
        let written = file.seek(SeekFrom::End(0)).and_then(|_| file.write(bytes));
        written.map_err(|error| explained(error, &self.directory))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Appender(BufWriter<Unnamed>);

impl Write for Appender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl SpillWriter for Appender {
    fn finish(&mut self) -> Result<()> {
        Ok(self.flush()?)
    }
}
