//! The files that running jobs have on this node. Others get at them only by asking for pieces.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::JobId;
use ballista_core::execution_plans::create_shuffle_path;
use parking_lot::Mutex;
use plaitdb::{Error, Result, SqlState};
use plaitdb_tables::{Reply, StatementControl, decode, encode};
use serde_bytes::ByteBuf;
use tokio::runtime::Handle;

use crate::messages::JobMessage;

pub(super) const CHUNK_BYTES: usize = 1 << 20;
/// Fewer bytes than this were written a moment ago, and are not worth a thread.
const SMALL_READ_BYTES: usize = 64 << 10;
/// How long the writers of a task that was stopped may still make files.
const WRITERS_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct JobFiles {
    pub(super) directory: PathBuf,
    runtime: Handle,
    open: Mutex<HashMap<u64, OpenJob>>,
}

#[derive(Debug, Default)]
struct OpenJob {
    control: Arc<StatementControl>,
    /// By stage, and position among its tapped columns.
    keys: HashMap<(usize, usize), Arc<[u8]>>,
}

fn ended() -> Error {
    SqlState::QUERY_CANCELED.error("the query has ended")
}

pub(super) fn job_id(job: u64) -> JobId {
    JobId::new(format!("{job:016x}"))
}

impl JobFiles {
    pub(crate) fn new(directory: PathBuf, runtime: &Handle) -> Arc<Self> {
        Arc::new(Self {
            directory,
            runtime: runtime.clone(),
            open: Mutex::default(),
        })
    }

    pub(super) fn open(&self, job: u64) {
        self.open.lock().insert(job, OpenJob::default());
    }

    /// What says when the job's tasks must stop.
    pub(super) fn control(&self, job: u64) -> Result<Arc<StatementControl>> {
        self.open
            .lock()
            .get(&job)
            .map(|open| open.control.clone())
            .ok_or_else(ended)
    }

    pub(super) fn hold_keys(&self, job: u64, tap: (usize, usize), keys: Vec<u8>) {
        if let Some(open) = self.open.lock().get_mut(&job) {
            open.keys.insert(tap, keys.into());
        }
    }

    pub(super) fn held_keys(&self, job: u64, tap: (usize, usize)) -> Result<ByteBuf> {
        let keys = self
            .open
            .lock()
            .get(&job)
            .and_then(|open| open.keys.get(&tap).cloned());
        Ok(keys.ok_or_else(ended)?.to_vec().into())
    }

    pub(super) fn close(&self, job: u64) {
        if let Some(open) = self.open.lock().remove(&job) {
            open.control.cancel();
            self.remove(job, Duration::ZERO);
        }
    }

    pub(crate) fn close_all(&self) {
        let open: Vec<u64> = self.open.lock().keys().copied().collect();
        open.into_iter().for_each(|job| self.close(job));
    }

    pub(super) fn remove_late(&self, job: u64) {
        self.remove(job, WRITERS_GRACE);
    }

    fn remove(&self, job: u64, delay: Duration) {
        let directory = self.directory.join(job_id(job).to_string());
        self.runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            // What cannot be removed now goes at the next start.
            let _ = tokio::task::spawn_blocking(|| std::fs::remove_dir_all(directory)).await;
        });
    }

    pub(super) fn read(
        &self,
        job: u64,
        stage: usize,
        file: usize,
        offset: u64,
        length: usize,
    ) -> Result<Vec<u8>> {
        self.control(job)?;
        let path = create_shuffle_path(&self.directory, &job_id(job), stage, file, Some(0), false)?;
        let mut bytes = vec![0; length.min(CHUNK_BYTES)];
        let outcome =
            std::fs::File::open(path).and_then(|file| file.read_exact_at(&mut bytes, offset));
        outcome
            .map(|()| bytes)
            .map_err(|error| Error::io("read a query's temporary file", &error))
    }

    pub(crate) fn handle(self: &Arc<Self>, message: &[u8], reply: Reply) {
        match decode(message) {
            Err(error) => reply(encode(&Err::<ByteBuf, _>(error))),
            Ok(JobMessage::Open(job)) => self.open(job),
            Ok(JobMessage::Close(job)) => self.close(job),
            Ok(JobMessage::FetchKeys {
                job,
                stage,
                position,
            }) => reply(encode(&self.held_keys(job, (stage, position)))),
            Ok(JobMessage::Fetch {
                job,
                stage,
                file,
                offset,
                length,
            }) => {
                let own = self.clone();
                let answer = move || {
                    reply(encode(
                        &own.read(job, stage, file, offset, length)
                            .map(ByteBuf::from),
                    ))
                };
                if length <= SMALL_READ_BYTES {
                    answer()
                } else {
                    drop(self.runtime.spawn_blocking(answer))
                }
            }
        }
    }
}
