//! Opens a connection. TLS is settled here, since `tokio_postgres` knows only some of its modes.

use std::io;
use std::time::Duration;

use plaitdb_functions::{Error, SqlState};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::Host;
use tokio_postgres::{CancelToken, Client, NoTls};
use tokio_rustls::rustls::pki_types::ServerName;

use super::address::{Address, SslMode};
use super::driver::{Driver, describe};
use super::password::password_for;
use super::tls;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const READ_BYTES: usize = 64 << 10;
/// A server that has vanished is given up after this long, and as long again in probes.
const SILENCE: Duration = Duration::from_secs(5);
const PROBES: u32 = 5;

pub(super) trait Wire: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Wire for T {}

pub(super) struct Link {
    pub client: Client,
    pub driver: Driver,
    pub route: Route,
}

/// How a server has been reached.
#[derive(Clone)]
pub(super) struct Route {
    address: Address,
    asks_for_tls: bool,
}

impl Route {
    /// Also says whether it has TLS.
    async fn open(&self) -> io::Result<(Box<dyn Wire>, bool)> {
        let Address {
            host,
            port,
            ssl_mode,
            ..
        } = &self.address;
        let name = match host {
            Host::Unix(directory) => {
                return Ok((
                    Box::new(
                        UnixStream::connect(directory.join(format!(".s.PGSQL.{port}"))).await?,
                    ),
                    false,
                ));
            }
            Host::Tcp(name) => name,
        };
        let mut socket = TcpStream::connect((name.as_str(), *port)).await?;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(
            &TcpKeepalive::new()
                .with_time(SILENCE)
                .with_interval(SILENCE / PROBES)
                .with_retries(PROBES),
        )?;
        // Probes wait while sent bytes are unconfirmed.
        #[cfg(target_os = "linux")]
        SockRef::from(&socket).set_tcp_user_timeout(Some(2 * SILENCE))?;
        if !self.asks_for_tls {
            return Ok((Box::new(socket), false));
        }
        socket.write_all(&SSL_REQUEST).await?;
        match socket.read_u8().await? {
            b'S' => {
                let name = ServerName::try_from(name.clone()).map_err(io::Error::other)?;
                Ok((
                    Box::new(tls::connector(&self.address)?.connect(name, socket).await?),
                    true,
                ))
            }
            b'N' if *ssl_mode < SslMode::Require => Ok((Box::new(socket), false)),
            b'N' => Err(io::Error::other(
                "it does not offer the TLS that sslmode demands",
            )),
            _ => Err(io::Error::other("it does not answer as PostgreSQL would")),
        }
    }

    pub(super) async fn cancel(self, token: CancelToken) {
        let request = async {
            token
                .cancel_query_raw(self.open().await.ok()?.0, NoTls)
                .await
                .ok()
        };
        // The connection is closed too, which ends the query at its next row.
        let _ = tokio::time::timeout(self.address.timeout, request).await;
    }
}

impl Link {
    pub(super) async fn open(address: Address) -> Result<Self, Error> {
        let attempts = async {
            let first = Route {
                asks_for_tls: address.ssl_mode >= SslMode::Prefer,
                address: address.clone(),
            };
            let second = Route {
                asks_for_tls: !first.asks_for_tls,
                address: address.clone(),
            };
            match Self::over(first).await {
                Err((error, true))
                    if matches!(address.ssl_mode, SslMode::Allow | SslMode::Prefer) =>
                {
                    Self::over(second).await.map_err(|_| error)
                }
                other => other.map_err(|(error, _)| error),
            }
        };
        let outcome = tokio::time::timeout(address.timeout, attempts).await;
        outcome.unwrap_or_else(|_| {
            Err(unreachable(
                &address,
                format!("no answer in {:?}", address.timeout),
            ))
        })
    }

    /// The error comes with whether the opposite choice about TLS could fare better.
    async fn over(route: Route) -> Result<Self, (Error, bool)> {
        let (address, mut config) = (&route.address, route.address.config.clone());
        let (wire, has_tls) = route.open().await.map_err(|error| {
            (
                unreachable(address, &error),
                error.kind() == io::ErrorKind::InvalidData,
            )
        })?;
        let password = password_for(address).inspect(|password| _ = config.password(password));
        match config
            .connect_raw(BufReader::with_capacity(READ_BYTES, wire), NoTls)
            .await
        {
            Ok((client, connection)) => Ok(Self {
                client,
                driver: Driver::new(connection, address.to_string()),
                route,
            }),
            Err(error) => {
                let (state, message) = describe(&error);
                let failure = state
                    .unwrap_or(SqlState::UNABLE_TO_CONNECT)
                    .error(format!("could not log in to server {address}: {message}"));
                let failure = match password {
                    Err(why) if message.contains("password") => failure.with_detail(why),
                    _ => failure,
                };
                Err((failure, has_tls == route.asks_for_tls))
            }
        }
    }
}

fn unreachable(address: &Address, cause: impl std::fmt::Display) -> Error {
    SqlState::UNABLE_TO_CONNECT.error(format!("could not connect to server {address}: {cause}"))
}
