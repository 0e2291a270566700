//! How a database is opened, and how its memory is shared out.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use plaitdb_storage::disk::{Disk, LocalDisk, MemoryDisk};
use plaitdb_tables::SqlResult;

use crate::internal::{COORDINATOR_DIRECTORY, NODE_FILE, Role};
use crate::{Database, Result, SqlState};

const MEBIBYTE: usize = 1 << 20;
const SMALLEST_POOL_BYTES: usize = MEBIBYTE;
const SMALLEST_WORKING_BYTES: usize = 16 * MEBIBYTE;
/// Assumed where the machine does not say.
const FALLBACK_MACHINE_BYTES: usize = 8192 * MEBIBYTE;

/// Settings for opening a [`Database`]. None is stored, so each opening may choose its own.
#[derive(Clone, Debug)]
pub struct OpenOptions {
    memory_bytes: Option<usize>,
    buffer_pool_bytes: Option<usize>,
    threads: Option<usize>,
    freezing: bool,
    create: bool,
    /// For the buffer pool and for sorts, in place of the limits above and below their usual minimums.
    exact_shares: Option<[usize; 2]>,
}

/// [`OpenOptions`] with every default filled in.
pub(crate) struct Resources {
    pub buffer_pool_bytes: usize,
    /// The rest of the memory: for sorts, joins and loads.
    pub working_bytes: usize,
    pub threads: usize,
    pub freezing: bool,
    pub spill_directory: PathBuf,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            memory_bytes: None,
            buffer_pool_bytes: None,
            threads: None,
            freezing: true,
            create: true,
            exact_shares: None,
        }
    }
}

impl OpenOptions {
    /// The defaults, which [`Database::open`] uses.
    pub fn new() -> Self {
        Self::default()
    }

    /// The budget of the buffer pool and of running statements together.
    /// The default is 80% of the machine's memory, or of its cgroup's.
    #[must_use]
    pub fn memory_bytes(self, bytes: usize) -> Self {
        Self {
            memory_bytes: Some(bytes),
            ..self
        }
    }

    /// The part of the memory that caches stored data. The default is a quarter.
    #[must_use]
    pub fn buffer_pool_bytes(self, bytes: usize) -> Self {
        Self {
            buffer_pool_bytes: Some(bytes),
            ..self
        }
    }

    /// How many ways a statement's work is split. The default is the number of cores.
    #[must_use]
    pub fn threads(self, threads: usize) -> Self {
        Self {
            threads: Some(threads),
            ..self
        }
    }

    /// With `false`, new rows stay in heap pages and never become column segments.
    #[must_use]
    pub fn freezing(self, freezing: bool) -> Self {
        Self { freezing, ..self }
    }

    /// With `false`, a directory that is missing or empty is an error and not a new database.
    #[must_use]
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// For one of that many databases, which together keep to these limits on memory.
    #[doc(hidden)]
    #[must_use]
    pub fn shared_among(self, databases: usize) -> Self {
        let memory_bytes = Some(self.memory_bytes.unwrap_or_else(default_memory_bytes) / databases);
        Self {
            memory_bytes,
            buffer_pool_bytes: self.buffer_pool_bytes.map(|bytes| bytes / databases),
            ..self
        }
    }

    pub(crate) fn exact_shares(self, shares: [usize; 2]) -> Self {
        Self {
            exact_shares: Some(shares),
            ..self
        }
    }

    /// Opens the database in `directory`, recovering it if it was not closed.
    /// The path `:memory:` opens a new database that is never stored.
    pub fn open(&self, directory: impl AsRef<Path>) -> Result<Database> {
        let directory = directory.as_ref();
        let node = [directory.to_owned(), directory.join("..")]
            .into_iter()
            .find(|place| place.join(NODE_FILE).exists());
        if node.is_some()
            || directory
                .join(COORDINATOR_DIRECTORY)
                .join(NODE_FILE)
                .exists()
        {
            let message = format!("\"{}\" belongs to a cluster", directory.display());
            return Err(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE
                .error(message)
                .with_detail("Start the cluster, and connect to its coordinator."));
        }
        self.open_as(directory, Role::Alone)
    }

    pub(crate) fn open_as(&self, directory: &Path, role: Role) -> Result<Database> {
        let mut resources = self.resources()?;
        if let Some([pool, sorts]) = self.exact_shares {
            // Writers get half of the working memory.
            (resources.buffer_pool_bytes, resources.working_bytes) = (pool, sorts * 2);
        }
        if !self.create
            && directory
                .read_dir()
                .map_or(true, |mut entries| entries.next().is_none())
        {
            let message = format!("there is no database at \"{}\"", directory.display());
            return Err(SqlState::UNDEFINED_FILE.error(message));
        }
        let disk: Arc<dyn Disk> = match directory.as_os_str() == ":memory:" {
            true => Arc::new(MemoryDisk::new()),
            false => {
                // The system's temporary directory may itself be in memory.
                resources.spill_directory =
                    std::path::absolute(directory).unwrap_or_else(|_| directory.into());
                Arc::new(LocalDisk::new(directory).sql()?)
            }
        };
        Database::start(disk, &resources, role)
    }

    /// Opens a database on any disk, such as one that injects faults.
    #[doc(hidden)]
    pub fn open_disk(&self, disk: Arc<dyn Disk>) -> Result<Database> {
        Database::start(disk, &self.resources()?, Role::Alone)
    }

    fn resources(&self) -> Result<Resources> {
        let refuse = |message: String| Err(SqlState::INVALID_PARAMETER_VALUE.error(message));
        let memory = self.memory_bytes.unwrap_or_else(default_memory_bytes);
        let pool = self
            .buffer_pool_bytes
            .unwrap_or((memory / 4).max(SMALLEST_POOL_BYTES));
        if pool < SMALLEST_POOL_BYTES {
            return refuse(format!(
                "the buffer pool needs at least {} MB",
                SMALLEST_POOL_BYTES / MEBIBYTE
            ));
        }
        if memory.saturating_sub(pool) < SMALLEST_WORKING_BYTES {
            let [memory, pool, needed] =
                [memory, pool, SMALLEST_WORKING_BYTES].map(|bytes| bytes / MEBIBYTE);
            return refuse(format!(
                "the memory limit of {memory} MB must exceed the buffer pool of {pool} MB by {needed} MB"
            ));
        }
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        match self.threads.unwrap_or_else(cores) {
            0 => refuse("at least one thread is needed".to_owned()),
            threads => Ok(Resources {
                buffer_pool_bytes: pool,
                working_bytes: memory - pool,
                threads,
                freezing: self.freezing,
                spill_directory: std::env::temp_dir(),
            }),
        }
    }
}

fn machine_bytes() -> usize {
    let first_number = |path: &str| {
        let text = std::fs::read_to_string(path).ok()?;
        text.split_whitespace()
            .find_map(|word| word.parse::<usize>().ok())
    };
    let installed = first_number("/proc/meminfo").map(|kibibytes| kibibytes.saturating_mul(1024));
    // A limit on any group above the process's own binds it too.
    let memberships = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let groups = memberships
        .lines()
        .filter_map(|line| line.splitn(3, ':').nth(2));
    let groups = groups
        .chain(["/"])
        .flat_map(|group| Path::new(group).ancestors());
    groups
        .flat_map(|group| {
            let group = group.display();
            [
                format!("/sys/fs/cgroup{group}/memory.max"),
                format!("/sys/fs/cgroup/memory{group}/memory.limit_in_bytes"),
            ]
        })
        .filter_map(|path| first_number(&path))
        .fold(installed.unwrap_or(FALLBACK_MACHINE_BYTES), usize::min)
}

pub fn default_memory_bytes() -> usize {
    machine_bytes() / 5 * 4
}
