//! `plait serve`.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use plaitdb::{Database, Error, OpenOptions, SqlState};
use plaitdb_server::{PASSWORD_FILE, Server, ServerOptions};
use tokio::signal::unix::{SignalKind, signal};

use crate::arguments::{parse_duration, parse_size};
use crate::report::note;
use crate::shell::is_url;

const POSTGRES_PORT: u16 = 5432;
const FLIGHT_PORT: u16 = 32010;

#[derive(Debug, Args)]
pub(crate) struct ServeArguments {
    /// The database's directory, created if missing
    #[arg(value_name = "DB")]
    database: PathBuf,

    #[command(flatten)]
    clients: ClientArguments,
}

/// How clients reach a server or a coordinator.
#[derive(Debug, Args)]
pub(crate) struct ClientArguments {
    /// Speak PostgreSQL's protocol on this HOST:PORT or PORT [default, unless --flight is given: 127.0.0.1:5432]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,

    /// Speak Arrow Flight SQL here [default, unless --listen is given: 127.0.0.1:32010]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    flight: Option<SocketAddr>,

    /// Serve /metrics and /health over HTTP here
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    metrics: Option<SocketAddr>,

    /// Let everyone on this machine in as the administrator, without a password
    #[arg(long)]
    trust_loopback: bool,

    /// The certificate chain for TLS, in PEM form
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM form
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Let other machines connect without TLS, which shows data and passwords to the network
    #[arg(long)]
    insecure_no_tls: bool,

    /// Connections over both protocols and the directory's socket together [default: 500]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000))]
    max_connections: Option<u32>,

    /// The longest message, or row of COPY [default: 256MB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_message_size: Option<usize>,

    /// How long a client has to log in [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = parse_nonzero_duration)]
    login_timeout: Option<Duration>,

    /// How long a transaction may be idle or a result unread, or 0 for no limit [default: 10min]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    idle_in_transaction_session_timeout: Option<Duration>,

    /// Log statements that take this long, such as 250ms, without their values
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    slow_query: Option<Duration>,

    /// How to write the log, which goes to standard error
    #[arg(long, value_enum, default_value_t)]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, String> {
    match text.parse::<u16>() {
        Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => (text.to_socket_addrs().ok().and_then(Iterator::min))
            .ok_or_else(|| "expected a port, or an address such as 127.0.0.1:5432".to_owned()),
    }
}

fn parse_nonzero_duration(text: &str) -> Result<Duration, String> {
    let time = Some(parse_duration(text)?).filter(|time| !time.is_zero());
    time.ok_or_else(|| "expected a time above 0".to_owned())
}

fn with<T>(
    options: ServerOptions,
    value: Option<T>,
    set: impl FnOnce(ServerOptions, T) -> ServerOptions,
) -> ServerOptions {
    match value {
        Some(value) => set(options, value),
        None => options,
    }
}

impl ClientArguments {
    fn server_options(&self, threads: Option<u16>) -> ServerOptions {
        let usual = |port| {
            self.listen
                .or(self.flight)
                .is_none()
                .then_some((Ipv4Addr::LOCALHOST, port).into())
        };

        let mut options = ServerOptions::new()
            .trust_loopback(self.trust_loopback)
            .insecure_no_tls(self.insecure_no_tls)
            .slow_query(self.slow_query);
        options = with(
            options,
            self.listen.or(usual(POSTGRES_PORT)),
            ServerOptions::listen,
        );
        options = with(
            options,
            self.flight.or(usual(FLIGHT_PORT)),
            ServerOptions::flight,
        );
        options = with(options, self.metrics, ServerOptions::metrics);
        options = with(
            options,
            self.tls_cert.as_ref().zip(self.tls_key.as_ref()),
            |options, (chain, key)| options.tls(chain, key),
        );
        options = with(
            options,
            self.max_connections.map(|count| count as usize),
            ServerOptions::max_connections,
        );
        options = with(
            options,
            self.max_message_size,
            ServerOptions::max_message_bytes,
        );
        options = with(options, self.login_timeout, ServerOptions::login_timeout);
        let idle = self
            .idle_in_transaction_session_timeout
            .map(|time| (!time.is_zero()).then_some(time));
        options = with(
            options,
            idle,
            ServerOptions::idle_in_transaction_session_timeout,
        );
        with(options, threads.map(usize::from), ServerOptions::threads)
    }

    fn say_how_to_connect(&self, server: &Server, directory: &Path) {
        if let Some(address) = server.postgres_address() {
            note(format_args!(
                "PostgreSQL clients:  psql postgresql://admin@{address}/plait"
            ));
        }
        if let Some(address) = server.flight_address() {
            let tls = if self.tls_cert.is_some() {
                "?sslmode=require"
            } else {
                ""
            };
            note(format_args!(
                "Flight SQL:          plait plait://admin@{address}{tls}"
            ));
        }
        if let Some(address) = server.metrics_address() {
            let scheme = if self.tls_cert.is_some() && !address.ip().is_loopback() {
                "https"
            } else {
                "http"
            };
            note(format_args!(
                "Metrics:             {scheme}://{address}/metrics"
            ));
        }
        let password = directory.join(PASSWORD_FILE);
        if self.trust_loopback {
            note("Everyone on this machine is let in as the administrator");
        } else if password.exists() {
            note(format_args!(
                "The administrator's first password is in {}",
                password.display()
            ));
        }
        note("Ready");
    }

    /// Serves `database` until `stop` ends. The first password goes into `directory`.
    pub(crate) async fn serve_until<T>(
        &self,
        database: &Database,
        directory: &Path,
        threads: Option<u16>,
        stop: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let server = Server::start(database, directory, self.server_options(threads)).await?;
        self.say_how_to_connect(&server, directory);
        let outcome = stop.await;
        tracing::info!("stopping");
        server.stop().await;
        Ok(outcome)
    }
}

pub(crate) async fn serve(
    arguments: &ServeArguments,
    options: OpenOptions,
    threads: Option<u16>,
) -> Result<(), Error> {
    if arguments.database.as_os_str() == ":memory:" || is_url(&arguments.database) {
        return Err(
            SqlState::INVALID_PARAMETER_VALUE.error("a server needs a database in a directory")
        );
    }
    let stop = become_service(arguments.clients.log_format)?;
    let database = options.open(&arguments.database).map_err(|error| match error.sqlstate() {
        SqlState::OBJECT_IN_USE => error.with_detail(
            "A shell or notebook that opens the directory takes the database over when a server ends. Close it, and have it connect by a plait:// URL.",
        ),
        _ => error,
    })?;
    arguments
        .clients
        .serve_until(&database, &arguments.database, threads, stop)
        .await?;
    database
        .close()
        .await
        .inspect(|()| tracing::info!("stopped"))
}

/// Readies a process that runs unattended. The future ends when it is asked to stop.
pub(crate) fn become_service(log_format: LogFormat) -> Result<impl Future<Output = ()>, Error> {
    let listen_for = |kind| signal(kind).map_err(|error| Error::io("listen for signals", &error));
    let (mut terminate, mut interrupt) = (
        listen_for(SignalKind::terminate())?,
        listen_for(SignalKind::interrupt())?,
    );
    // A log that nobody reads any more must not stop the server.
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let _ = match log_format {
        LogFormat::Text => log.try_init(),
        LogFormat::Json => log.json().flatten_event(true).try_init(),
    };
    allow_all_descriptors();

    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// The usual 1024 would be spent on sockets, and leave none for the database's files.
#[allow(unsafe_code)]
fn allow_all_descriptors() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls use only the struct that they are given, which outlives them.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
