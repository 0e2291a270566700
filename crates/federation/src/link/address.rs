//! A server's URL, as libpq reads it. It never has a password, so it can be stored and shown.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use plaitdb_functions::{Error, SqlState};
use serde::{Deserialize, Serialize};
use tokio_postgres::Config;
use tokio_postgres::config::Host;

const USUAL_PORT: u16 = 5432;
const USUAL_TIMEOUT: Duration = Duration::from_secs(10);
/// Those that `tokio_postgres` would take and not act on, since it is handed an open socket.
const REFUSED_OPTIONS: [&str; 5] = [
    "hostaddr",
    "sslnegotiation",
    "channel_binding",
    "target_session_attrs",
    "load_balance_hosts",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Server {
    /// Its place in the ATTACH, from 0.
    pub number: usize,
    pub url: String,
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match Address::parse(&self.url) {
            Ok(address) => address.fmt(out),
            Err(_) => out.write_str(&self.url),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Debug)]
pub(crate) struct Address {
    /// For logging in.
    pub(super) config: Config,
    pub(super) host: Host,
    pub(super) port: u16,
    pub(super) user: String,
    pub(super) database: String,
    pub(super) timeout: Duration,
    pub(super) ssl_mode: SslMode,
    pub(super) root_certificate: Option<PathBuf>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) password_file: Option<PathBuf>,
}

/// It does not repeat the URL, which may have a password after all.
fn invalid(why: impl fmt::Display) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(format!("invalid URL of a server: {why}"))
}

fn has_password() -> Error {
    invalid("it has a password, which would be stored")
        .with_detail("Put the password in PGPASSWORD, or in a password file such as ~/.pgpass. Write an @ in an option as %40.")
}

pub(super) fn in_home(path: &str) -> Option<PathBuf> {
    std::env::home_dir()
        .map(|home| home.join(path))
        .filter(|path| path.exists())
}

impl Address {
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        let rest = url
            .strip_prefix("postgresql://")
            .or(url.strip_prefix("postgres://"));
        let rest =
            rest.ok_or_else(|| invalid("it must look like postgresql://user@host:5432/database"))?;
        if rest
            .rsplit_once('@')
            .is_some_and(|(login, _)| login.contains(':'))
        {
            return Err(has_password());
        }
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let mut options: Vec<_> = query
            .split('&')
            .filter(|option| !option.is_empty())
            .collect();
        if let Some(name) = REFUSED_OPTIONS
            .iter()
            .find(|name| options.iter().any(|option| option.starts_with(**name)))
        {
            return Err(invalid(format!("the option {name} is not supported")));
        }
        let mut take = |name: &str, variable: &str| {
            let given = options
                .extract_if(.., |option| {
                    option.split_once('=').is_some_and(|(key, _)| key == name)
                })
                .last();
            let given = given.map(|option| {
                percent_decode_str(&option[name.len() + 1..])
                    .decode_utf8_lossy()
                    .into_owned()
            });
            given
                .or_else(|| std::env::var(variable).ok())
                .filter(|value| !value.is_empty())
        };
        let ssl_mode = ssl_mode(take("sslmode", "PGSSLMODE").as_deref())?;
        let [root_certificate, certificate, key, password_file] = [
            ("sslrootcert", "PGSSLROOTCERT"),
            ("sslcert", "PGSSLCERT"),
            ("sslkey", "PGSSLKEY"),
            ("passfile", "PGPASSFILE"),
        ]
        .map(|(name, variable)| take(name, variable).map(PathBuf::from));
        let config = format!("{base}?{}", options.join("&")).parse::<Config>();
        let mut config =
            config.map_err(|error| invalid(std::error::Error::source(&error).unwrap_or(&error)))?;
        if config.get_password().is_some() {
            return Err(has_password());
        }
        let [host] = config.get_hosts() else {
            return Err(invalid("it must name one host"));
        };
        let user = config.get_user().map(str::to_owned).or_else(|| {
            ["PGUSER", "USER", "LOGNAME"]
                .iter()
                .find_map(|name| std::env::var(name).ok())
        });
        let (host, user) = (
            host.clone(),
            user.ok_or_else(|| invalid("it names no user"))?,
        );
        if config.get_application_name().is_none() {
            config.application_name("plait");
        }
        config
            .user(&user)
            .ssl_mode(tokio_postgres::config::SslMode::Disable);
        Ok(Self {
            host,
            port: config.get_ports().last().copied().unwrap_or(USUAL_PORT),
            database: config.get_dbname().unwrap_or(&user).to_owned(),
            user,
            timeout: config
                .get_connect_timeout()
                .copied()
                .unwrap_or(USUAL_TIMEOUT),
            config,
            ssl_mode,
            root_certificate,
            certificate,
            key,
            password_file,
        })
    }

    pub(super) fn host_name(&self) -> String {
        match &self.host {
            Host::Tcp(name) => name.clone(),
            Host::Unix(directory) => directory.display().to_string(),
        }
    }
}

fn ssl_mode(name: Option<&str>) -> Result<SslMode, Error> {
    Ok(match name {
        Some("disable") => SslMode::Disable,
        Some("allow") => SslMode::Allow,
        None | Some("prefer") => SslMode::Prefer,
        Some("require") => SslMode::Require,
        Some("verify-ca") => SslMode::VerifyCa,
        Some("verify-full") => SslMode::VerifyFull,
        Some(other) => {
            return Err(invalid(format!(
                "sslmode is disable, allow, prefer, require, verify-ca or verify-full, not \"{other}\""
            )));
        }
    })
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}/{}", self.host_name(), self.port, self.database)
    }
}
