//! One session in another process, over one socket. It never reconnects: a new socket would be a
//! new session, which is for [`Connection`](crate::Connection) to decide.

mod calls;

use std::error::Error as _;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::{Action, HandshakeRequest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures::future;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use plaitdb::{Error, Result, SqlState, TransactionStatus};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tonic::Request;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::address::Address;
use crate::protocol::{CANCEL_ACTION, DIRECTORY_HEADER, Report};

const CONNECT_PATIENCE: Duration = Duration::from_secs(30);
const WINDOW_BYTES: u32 = 8 << 20;

pub(crate) enum Failure {
    /// The session goes on.
    Statement(Error),
    /// The session has ended, and the statement has changed nothing.
    NotRun,
    /// The session has ended, and the statement may have committed.
    Lost,
}

#[derive(Clone)]
pub struct Remote {
    client: FlightServiceClient<Channel>,
    headers: MetadataMap,
    runtime: Handle,
    status: Arc<Mutex<TransactionStatus>>,
    /// Set when a call finds the socket closed before it has sent anything.
    wanted_new_socket: Arc<AtomicBool>,
    /// The same socket, if it is local: writing nothing to it tells whether the other end is there.
    probe: Option<Arc<UnixStream>>,
}

fn unreachable(cause: impl std::fmt::Display) -> Error {
    SqlState::UNABLE_TO_CONNECT.error(format!("could not connect to the server: {cause}"))
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl Remote {
    pub async fn over_socket(stream: UnixStream) -> Result<Self> {
        stream.set_nonblocking(true).map_err(unreachable)?;
        let (probe, mut headers) = (stream.try_clone().map_err(unreachable)?, MetadataMap::new());
        if let Ok(directory) = std::env::current_dir() {
            headers.insert_bin(
                DIRECTORY_HEADER,
                MetadataValue::from_bytes(directory.as_os_str().as_bytes()),
            );
        }
        let stream = tokio::net::UnixStream::from_std(stream).map_err(unreachable)?;
        let remote =
            Self::log_in(Endpoint::from_static("http://localhost"), stream, headers).await?;
        Ok(Self {
            probe: Some(Arc::new(probe)),
            ..remote
        })
    }

    pub(crate) async fn over_network(address: &Address) -> Result<Self> {
        let Address { host, port, .. } = address;
        let place = if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        };
        let mut endpoint = Endpoint::from_shared(format!(
            "{}://{place}",
            if address.uses_tls { "https" } else { "http" }
        ))
        .map_err(unreachable)?;
        if address.uses_tls {
            let tls = ClientTlsConfig::new().domain_name(host);
            let tls = match &address.root_certificate {
                Some(path) => {
                    let text = std::fs::read(path).map_err(|error| {
                        Error::io(format_args!("read \"{}\"", path.display()), &error)
                    })?;
                    tls.ca_certificate(Certificate::from_pem(text))
                }
                None => tls.with_native_roots(),
            };
            endpoint = endpoint
                .tls_config(tls)
                .map_err(|error| unreachable(root_cause(&error)))?;
        }
        let stream = tokio::time::timeout(CONNECT_PATIENCE, TcpStream::connect(&place))
            .await
            .unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        let stream = stream.map_err(|error| unreachable(format_args!("{place}: {error}")))?;
        let _ = stream.set_nodelay(true);
        let credentials = STANDARD.encode(format!(
            "{}:{}",
            address.user,
            address.password.as_deref().unwrap_or_default()
        ));
        let mut headers = MetadataMap::new();
        headers.insert(
            "authorization",
            format!("Basic {credentials}")
                .parse()
                .map_err(unreachable)?,
        );
        Self::log_in(endpoint, stream, headers).await
    }

    async fn log_in(
        endpoint: Endpoint,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        headers: MetadataMap,
    ) -> Result<Self> {
        let (mut stream, wanted_new_socket) =
            (Some(TokioIo::new(stream)), Arc::new(AtomicBool::new(false)));
        let wanted = wanted_new_socket.clone();
        let connector = tower::service_fn(move |_| {
            wanted.store(stream.is_none(), SeqCst);
            future::ready(
                stream
                    .take()
                    .ok_or(io::Error::from(io::ErrorKind::NotConnected)),
            )
        });
        let endpoint = endpoint
            .initial_stream_window_size(WINDOW_BYTES)
            // Results that are left unread must not use up the room of those that follow.
            .initial_connection_window_size(128 * WINDOW_BYTES);
        let login = async {
            let channel = endpoint
                .connect_with_connector(connector)
                .await
                .map_err(|error| unreachable(root_cause(&error)))?;
            let client = FlightServiceClient::new(channel).max_decoding_message_size(usize::MAX);
            let status = Arc::new(Mutex::new(TransactionStatus::Idle));
            let mut remote = Self {
                client,
                headers,
                runtime: Handle::current(),
                status,
                wanted_new_socket,
                probe: None,
            };
            let request = remote.request(futures::stream::iter([HandshakeRequest::default()]));
            let reply = remote.client.handshake(request).await.map_err(|status| match Report::in_headers(status.metadata()) {
                Some(report) => report.error(),
                None => unreachable(status.source().map_or_else(|| status.message().to_owned(), root_cause))
                    .with_detail("the port must be the server's for Flight SQL, and sslmode must match its use of TLS"),
            })?;
            let token = reply
                .metadata()
                .get("authorization")
                .ok_or_else(|| unreachable("it gave no token"))?;
            remote.headers = MetadataMap::new();
            remote.headers.insert("authorization", token.clone());
            Ok(remote)
        };
        tokio::time::timeout(CONNECT_PATIENCE, login)
            .await
            .map_err(|_| unreachable("it does not answer"))?
    }

    fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Default::default(), message)
    }

    pub(crate) fn transaction_status(&self) -> TransactionStatus {
        *self.status.lock()
    }

    pub(crate) fn cancel(&self) {
        let (mut client, request) = (
            self.client.clone(),
            self.request(Action::new(CANCEL_ACTION, "")),
        );
        self.runtime
            .spawn(async move { client.do_action(request).await.map(drop) });
    }

    /// Frees the session's locks and its place before it returns, unlike closing the socket.
    pub(crate) async fn close(mut self) {
        let request = self.request(Action::new("CloseSession", ""));
        let _ = tokio::time::timeout(Duration::from_secs(1), self.client.do_action(request)).await;
    }
}
