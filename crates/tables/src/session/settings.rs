//! What a session can choose about its transactions and statements.

use plaitdb_functions::Zone;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use plaitdb_optimizer::OptimizerOptions;

use crate::catalog::MapLayout;

/// How much a transaction is kept apart from others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IsolationLevel {
    /// Each statement reads what had committed when it began.
    ReadCommitted,
    /// All statements read one snapshot. Changing a row that has changed since fails with 40001.
    RepeatableRead,
    /// What is read is locked until the end, so transactions act as if run one after another.
    #[default]
    Serializable,
}

impl fmt::Display for IsolationLevel {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::ReadCommitted => "read committed",
            Self::RepeatableRead => "repeatable read",
            Self::Serializable => "serializable",
        })
    }
}

/// How a transaction runs. What is left unsaid follows the connection's defaults.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransactionOptions {
    isolation: Option<IsolationLevel>,
    read_only: Option<bool>,
}

impl TransactionOptions {
    /// Leaves everything to the connection's defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs the transaction at this level.
    #[must_use]
    pub fn isolation(self, level: IsolationLevel) -> Self {
        Self {
            isolation: Some(level),
            ..self
        }
    }

    /// A transaction that only reads takes no locks and meets no conflicts.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self {
            read_only: Some(read_only),
            ..self
        }
    }
}

/// [`TransactionOptions`] with nothing left unsaid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mode {
    pub isolation: IsolationLevel,
    pub read_only: bool,
}

impl Mode {
    #[must_use]
    pub fn with(self, options: TransactionOptions) -> Self {
        Self {
            isolation: options.isolation.unwrap_or(self.isolation),
            read_only: options.read_only.unwrap_or(self.read_only),
        }
    }

    pub(crate) fn keeps_one_snapshot(self) -> bool {
        match self.isolation {
            IsolationLevel::ReadCommitted => false,
            IsolationLevel::RepeatableRead => true,
            IsolationLevel::Serializable => self.read_only,
        }
    }
}

/// The schemas in which names are looked up. `None` is the default schema alone.
pub type SearchPath = Option<Arc<[String]>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub default_mode: Mode,
    pub lock_timeout: Option<Duration>,
    pub statement_timeout: Option<Duration>,
    pub idle_transaction_timeout: Option<Duration>,
    pub search_path: SearchPath,
    pub time_zone: Zone,
    /// Those that are only kept and shown, where they differ from their defaults.
    pub texts: Option<Arc<BTreeMap<String, String>>>,
    pub short_path: bool,
    pub index_scans: bool,
    pub blends: bool,
    /// For new maps, in place of their table's.
    pub map_layout: Option<MapLayout>,
    pub optimizer: OptimizerOptions,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            default_mode: Mode::default(),
            lock_timeout: None,
            statement_timeout: None,
            idle_transaction_timeout: None,
            search_path: None,
            time_zone: Zone::UTC,
            texts: None,
            short_path: true,
            index_scans: true,
            blends: true,
            map_layout: None,
            optimizer: OptimizerOptions::default(),
        }
    }
}
