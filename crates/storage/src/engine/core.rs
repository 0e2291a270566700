//! What every tree, file and transaction of a database shares: the log, the pool and the control
//! file, and the order in which they are written at checkpoints and when writing starts and ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::Options;
use super::control::{Control, State};
use crate::disk::Disk;
use crate::health::Health;
use crate::log::{Checkpoint, Log, Lsn};
use crate::pool::Pool;
use crate::{Counters, Error, FileId, Result};

/// How many file ids one write of the control file sets aside.
const FILE_ID_BATCH: u64 = 256;

pub(crate) struct Core {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) health: Arc<Health>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) log: Arc<Log>,
    pub(crate) pool: Arc<Pool>,
    /// Locked in this order.
    checkpointing: Mutex<()>,
    next_file_id: Mutex<FileId>,
    control: Mutex<Control>,
    /// Whether the log takes records. A database that is only read is never written to.
    writing: AtomicBool,
}

impl Core {
    pub(super) fn open(disk: Arc<dyn Disk>, names: &[String], options: &Options) -> Result<Self> {
        let control = Control::open(&*disk)?;
        let (health, counters) = (Arc::<Health>::default(), Arc::<Counters>::default());
        let log = Log::new(
            disk.clone(),
            names,
            options,
            health.clone(),
            counters.clone(),
        );
        let log = Arc::new(log);
        let pool = Pool::new(
            options.buffer_pool_bytes,
            disk.clone(),
            log.clone(),
            health.clone(),
            counters.clone(),
        );
        Ok(Self {
            disk,
            health,
            counters,
            log,
            pool: Arc::new(pool),
            checkpointing: Mutex::new(()),
            next_file_id: Mutex::new(control.state().unused_file_id),
            control: Mutex::new(control),
            writing: AtomicBool::new(false),
        })
    }

    /// Where recovery must start, unless the database was closed cleanly.
    pub(super) fn crash_checkpoint(&self) -> Option<Checkpoint> {
        let state = self.control.lock().state();
        (!state.clean).then_some(state.checkpoint)
    }

    /// Readies the log of a cleanly closed database for its first record.
    #[inline]
    pub(crate) fn start_writing(&self) -> Result<()> {
        match self.writing.load(SeqCst) {
            true => Ok(()),
            false => self.restart_log(),
        }
    }

    /// Readies the log for new records after its recovered `end`.
    pub(super) fn resume_writing(&self, end: Lsn) -> Result<()> {
        let mut control = self.control.lock();
        let mut state = control.state();
        state.epoch = state.next_epoch()?;
        self.write_control(&mut control, state)?;
        self.log.resume(end, state.epoch, state.checkpoint);
        self.writing.store(true, SeqCst);
        Ok(())
    }

    pub(super) fn new_file_id(&self) -> Result<FileId> {
        let mut next = self.next_file_id.lock();
        self.health.check_writable()?;
        let mut control = self.control.lock();
        let mut state = control.state();
        if *next == state.unused_file_id {
            state.unused_file_id.0 += FILE_ID_BATCH;
            self.write_control(&mut control, state)?;
        }
        let id = *next;
        next.0 += 1;
        Ok(id)
    }

    /// Writers go on meanwhile: whatever they change is logged after where redo will start.
    pub(super) fn checkpoint(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.health.check_writable()?;
        if self.writing.load(SeqCst) {
            let state = self.write_checkpoint(false)?;
            self.log.end_checkpoint(state.checkpoint)?;
        }
        self.counters.checkpoints.add(1);
        Ok(())
    }

    /// Takes the last checkpoint. The database must refuse new work already.
    pub(super) fn close(&self) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        self.health.check_not_stopped()?;
        // Waits for a thread that is just starting the log.
        drop(self.control.lock());
        if self.writing.load(SeqCst) && self.write_checkpoint(true)?.clean {
            self.log.shrink()?;
            self.pool.shrink_double_write_file()?;
        }
        Ok(())
    }

    /// Makes sure that no thread writes to the directory from now on.
    pub(super) fn silence(&self) {
        self.health.close();
        self.health.stop(&Error::Closed);
        drop(self.checkpointing.lock());
        drop(self.control.lock());
        self.pool.quiesce();
        self.log.quiesce();
    }

    pub(super) fn verify(&self) -> Vec<Error> {
        let _checkpointing = self.checkpointing.lock();
        // Holding this keeps the log from being restarted meanwhile.
        let control = self.control.lock();
        let mut errors = control.verify();
        errors.extend(self.log.verify());
        errors.extend(self.pool.verify_double_write_file().err());
        errors
    }

    #[cold]
    fn restart_log(&self) -> Result<()> {
        let mut control = self.control.lock();
        if self.writing.load(SeqCst) {
            return Ok(());
        }
        self.health.check_writable()?;
        // The last process may have died before its clean mark was durable, and the old log must
        // not be reused until it is.
        let mut state = control.state();
        state.epoch = state.next_epoch()?;
        self.write_control(&mut control, state)?;
        let start = self.log.restart(state.checkpoint.redo_from)?;
        state.clean = false;
        state.checkpoint = Checkpoint {
            scan_from: start,
            redo_from: start,
            epoch: state.epoch,
        };
        self.write_control(&mut control, state)?;
        self.log.resume(start, state.epoch, state.checkpoint);
        self.writing.store(true, SeqCst);
        Ok(())
    }

    fn write_checkpoint(&self, closing: bool) -> Result<State> {
        let checkpoint = self.log.begin_checkpoint()?;
        self.pool.flush_all()?;
        let mut control = self.control.lock();
        let state = State {
            clean: closing && checkpoint.scan_from == checkpoint.redo_from,
            checkpoint,
            ..control.state()
        };
        if state != control.state() {
            self.write_control(&mut control, state)?;
        }
        Ok(state)
    }

    fn write_control(&self, control: &mut Control, state: State) -> Result<()> {
        self.health.check_not_stopped()?;
        self.health.vital(control.write(state))
    }
}
