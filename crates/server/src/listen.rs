//! Accepts TCP connections, and wraps them in TLS.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use plaitdb::{Error, Result, SqlState};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::service::Service;

/// Sockets beyond the limit on connections, for those who are logging in, cancelling or being refused.
const SPARE_SOCKETS: usize = 256;
const BACKLOG: u32 = 1024;
/// After a failure to accept, such as a lack of file descriptors.
pub(crate) const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub(crate) struct Arrival {
    pub stream: TcpStream,
    pub address: SocketAddr,
    pub place: OwnedSemaphorePermit,
}

/// Returns the address with its true port.
pub(crate) fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let bound = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it, so that a client whose machine has gone is found out.
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let address = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, address))
    };
    bound().map_err(|error: io::Error| Error::io(format_args!("listen on {address}"), &error))
}

/// Ends once the server is stopping and each connection's task has ended.
pub(crate) async fn accept_all<Task: Future<Output = ()> + Send + 'static>(
    service: Arc<Service>,
    listener: TcpListener,
    serve: impl Fn(Arc<Service>, Arrival) -> Task,
) {
    let (places, mut tasks) = (
        Arc::new(Semaphore::new(
            service.options.max_connections + SPARE_SOCKETS,
        )),
        JoinSet::new(),
    );
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = tasks.join_next() => continue,
            () = service.stopped() => break,
        };
        match (accepted, places.clone().try_acquire_owned()) {
            (Ok((stream, address)), Ok(place)) => {
                let _ = stream.set_nodelay(true);
                tasks.spawn(serve(
                    service.clone(),
                    Arrival {
                        stream,
                        address,
                        place,
                    },
                ));
            }
            (Ok(_), Err(_)) => _ = service.metrics.refused_connections.fetch_add(1, Relaxed),
            (Err(error), _) => {
                tracing::warn!(%error, "could not accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    while tasks.join_next().await.is_some() {}
}

pub(crate) fn load_tls(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    let invalid = |path: &Path, what: &str| {
        SqlState::INVALID_PARAMETER_VALUE.error(format!(
            "\"{}\" holds no {what} in PEM form",
            path.display()
        ))
    };
    let read = |path: &Path| {
        std::fs::read(path)
            .map_err(|error| Error::io(format_args!("read \"{}\"", path.display()), &error))
    };
    let certificates: Option<Vec<_>> = CertificateDer::pem_slice_iter(&read(chain)?)
        .map(Result::ok)
        .collect();
    let certificates = certificates
        .filter(|all| !all.is_empty())
        .ok_or_else(|| invalid(chain, "certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(&read(key)?)
        .map_err(|_| invalid(key, "unencrypted private key"))?;
    // The other provider needs a C toolchain with CMake. This one lacks post-quantum key exchange.
    #[allow(deprecated)]
    let config = ServerConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(certificates, key)
        });
    config.map(Arc::new).map_err(|error| {
        SqlState::INVALID_PARAMETER_VALUE
            .error(format!("the certificate and key cannot be used: {error}"))
    })
}

/// `protocol` is its name in ALPN. With no `tls`, the stream stays as it is.
pub(crate) async fn encrypted(
    stream: Box<dyn Io>,
    tls: Option<&Arc<ServerConfig>>,
    protocol: &[u8],
) -> io::Result<Box<dyn Io>> {
    let Some(mut config) = tls.cloned() else {
        return Ok(stream);
    };
    Arc::make_mut(&mut config).alpn_protocols = vec![protocol.to_vec()];
    Ok(Box::new(TlsAcceptor::from(config).accept(stream).await?))
}
