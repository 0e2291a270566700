//! What a server listens on, and its limits.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use plaitdb::{Result, SqlState};

/// With no address given, a server listens only on the socket in the database's directory.
#[derive(Clone, Debug)]
#[must_use]
pub struct ServerOptions {
    pub(crate) postgres: Option<SocketAddr>,
    pub(crate) flight: Option<SocketAddr>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) tls: Option<(PathBuf, PathBuf)>,
    pub(crate) allows_insecure: bool,
    pub(crate) trusts_loopback: bool,
    pub(crate) max_connections: usize,
    pub(crate) max_message_bytes: usize,
    pub(crate) login_timeout: Duration,
    pub(crate) idle_transaction_timeout: Option<Duration>,
    pub(crate) slow_query: Option<Duration>,
    pub(crate) threads: usize,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            postgres: None,
            flight: None,
            metrics: None,
            tls: None,
            allows_insecure: false,
            trusts_loopback: false,
            max_connections: 500,
            max_message_bytes: 256 << 20,
            login_timeout: Duration::from_secs(30),
            idle_transaction_timeout: Some(Duration::from_secs(600)),
            slow_query: None,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }
}

impl ServerOptions {
    /// The default limits, and no address.
    pub fn new() -> Self {
        Self::default()
    }

    /// Speaks PostgreSQL's protocol here. Port 0 takes a free one, here and below.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.postgres = Some(address);
        self
    }

    /// Speaks Arrow Flight SQL here, which `plait://` URLs also use.
    pub fn flight(mut self, address: SocketAddr) -> Self {
        self.flight = Some(address);
        self
    }

    /// Serves `/metrics` and `/health` over HTTP.
    pub fn metrics(mut self, address: SocketAddr) -> Self {
        self.metrics = Some(address);
        self
    }

    /// The certificates and the private key for TLS. Both files are PEM.
    pub fn tls(mut self, certificate_chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.tls = Some((certificate_chain.into(), key.into()));
        self
    }

    /// Lets other machines connect without TLS, so that anyone between can read and change all.
    pub fn insecure_no_tls(mut self, allows: bool) -> Self {
        self.allows_insecure = allows;
        self
    }

    /// Lets every client on this machine in as the administrator, without a password.
    pub fn trust_loopback(mut self, trusts: bool) -> Self {
        self.trusts_loopback = trusts;
        self
    }

    /// Over both protocols and the directory's socket together. The default is 500.
    pub fn max_connections(mut self, count: usize) -> Self {
        self.max_connections = count.min(1 << 20);
        self
    }

    /// Also bounds a row of COPY. The default is 256 MiB.
    pub fn max_message_bytes(mut self, bytes: usize) -> Self {
        self.max_message_bytes = bytes;
        self
    }

    /// How long a client has to log in. The default is 30 seconds.
    pub fn login_timeout(mut self, limit: Duration) -> Self {
        self.login_timeout = limit;
        self
    }

    /// How long a client may leave a transaction open, or a result unread. The default is 10 minutes.
    pub fn idle_in_transaction_session_timeout(mut self, limit: Option<Duration>) -> Self {
        self.idle_transaction_timeout = limit;
        self
    }

    /// Statements that take this long are logged, without their values.
    pub fn slow_query(mut self, threshold: Option<Duration>) -> Self {
        self.slow_query = threshold;
        self
    }

    /// As many serve connections, and as many again run queries. The default is one for each core.
    pub fn threads(mut self, count: usize) -> Self {
        self.threads = count.max(1);
        self
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        [self.postgres, self.flight, self.metrics]
            .into_iter()
            .flatten()
    }

    pub(crate) fn check(&self) -> Result<()> {
        match self.addresses().find(|address| !is_loopback(address)) {
            Some(address) if self.tls.is_none() && !self.allows_insecure => {
                Err(SqlState::INVALID_PARAMETER_VALUE
                    .error(format!(
                        "{address} can be reached from other machines, and needs TLS"
                    ))
                    .with_detail(
                        "give --tls-cert and --tls-key, or accept the risk with --insecure-no-tls",
                    ))
            }
            _ => Ok(()),
        }
    }
}

pub(crate) fn is_loopback(address: &SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}
