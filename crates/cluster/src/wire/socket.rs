//! Opens sockets between nodes, with TLS off loopback, and has each end prove that it has the secret.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use plaitdb::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::rustls;

use super::{Secret, tls};

const MAGIC: &[u8; 8] = b"PLAITNET";
/// Messages may change with any version, so all nodes must have the same.
const VERSION: &str = env!("CARGO_PKG_VERSION");
const TLS_HANDSHAKE: u8 = 0x16;
const HANDSHAKE_TIME: Duration = Duration::from_secs(4);
/// Strangers cannot use up more descriptors than this.
const MOST_HANDSHAKES: usize = 256;
const MOST_FIRST_MESSAGE_BYTES: u32 = 1 << 20;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(crate) struct Socket {
    pub(super) stream: Box<dyn Stream>,
    /// The same socket, if it can be written to without TLS.
    pub(super) plain: Option<std::net::TcpStream>,
    /// Counts the bytes that pass in both directions.
    pub(super) traffic: Arc<AtomicU64>,
    pub(crate) local: SocketAddr,
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn refused(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, reason.into())
}

fn wrong_secret() -> io::Error {
    refused("the other node has a different secret")
}

impl Socket {
    /// The error is of the kind `PermissionDenied` if trying again is no use.
    pub(crate) async fn connect(
        address: SocketAddr,
        secret: &Secret,
        traffic: &Arc<AtomicU64>,
    ) -> io::Result<Self> {
        timeout(HANDSHAKE_TIME, async {
            let mut socket = Self::over(TcpStream::connect(address).await?, traffic)?;
            if !is_loopback(address) {
                let secured = tls::connector(secret)?
                    .connect(address.ip().into(), socket.stream)
                    .await
                    .map_err(|error| {
                        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                            Some(rustls::Error::InvalidCertificate(_)) => wrong_secret(),
                            _ => error,
                        }
                    });
                (socket.stream, socket.plain) = (Box::new(secured?), None);
            }
            socket.prove(secret, true).await.map(|()| socket)
        })
        .await?
    }

    async fn accept(
        stream: TcpStream,
        secret: &Secret,
        traffic: &Arc<AtomicU64>,
    ) -> io::Result<Self> {
        let (mut first, peer) = ([0], stream.peer_addr()?);
        stream.peek(&mut first).await?;
        let mut socket = Self::over(stream, traffic)?;
        if first == [TLS_HANDSHAKE] {
            (socket.stream, socket.plain) = (
                Box::new(tls::acceptor(secret)?.accept(socket.stream).await?),
                None,
            );
        } else if !is_loopback(peer) {
            return Err(refused("it comes from another machine without TLS"));
        }
        socket.prove(secret, false).await.map(|()| socket)
    }

    fn over(stream: TcpStream, traffic: &Arc<AtomicU64>) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self {
            plain: Some(stream.as_fd().try_clone_to_owned()?.into()),
            local: stream.local_addr()?,
            stream: Box::new(Counted(stream, traffic.clone())),
            traffic: traffic.clone(),
        })
    }

    /// Each signs both ends' random numbers. The caller does so first, so a stranger who calls
    /// learns nothing.
    async fn prove(&mut self, secret: &Secret, is_caller: bool) -> io::Result<()> {
        let (own, mut theirs, mut tag) = (
            [&MAGIC[..], &rand::random::<[u8; 24]>()].concat(),
            [0; 32],
            [0; 32],
        );
        self.write(&own).await?;
        self.stream.read_exact(&mut theirs).await?;
        if !theirs.starts_with(MAGIC) {
            return Err(refused("it is not a node of a Plait cluster"));
        }
        let both = if is_caller {
            [&own[..], &theirs].concat()
        } else {
            [&theirs, &own[..]].concat()
        };
        if is_caller {
            self.write(secret.sign("caller", &both).as_ref()).await?;
        }
        self.stream.read_exact(&mut tag).await?;
        let is_known = secret.has_signed(if is_caller { "called" } else { "caller" }, &both, &tag);
        if !is_caller {
            let signed = secret.sign("called", &both);
            self.write(if is_known { signed.as_ref() } else { &[0; 32] })
                .await?;
        }
        if !is_known {
            return Err(wrong_secret());
        }
        self.send(&VERSION).await?;
        match self.receive::<String>().await? {
            version if version == VERSION => Ok(()),
            version => Err(refused(format!(
                "the other node runs version {version} of Plait, and this one {VERSION}"
            ))),
        }
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }

    /// For the messages that come before it is a [`Connection`](super::Connection).
    pub(crate) async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let bytes = plaitdb_tables::encode(message);
        self.write(&[&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat())
            .await
    }

    pub(crate) async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        timeout(HANDSHAKE_TIME, async {
            let mut bytes = vec![
                0;
                self.stream
                    .read_u32_le()
                    .await?
                    .min(MOST_FIRST_MESSAGE_BYTES) as usize
            ];
            self.stream.read_exact(&mut bytes).await?;
            plaitdb_tables::decode(&bytes).map_err(io::Error::other)
        })
        .await?
    }
}

/// It can be called outside the runtime that will accept on it.
pub(crate) fn bind(address: SocketAddr) -> Result<(std::net::TcpListener, SocketAddr)> {
    let bound = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        listener.local_addr().map(|address| (listener, address))
    });
    bound.map_err(|error| Error::io(format!("listen for other nodes on {address}"), &error))
}

/// Has `serve` deal with each node that calls. Dropping the future ends them all.
pub(crate) async fn accept_all<F: Future<Output = ()> + Send>(
    listener: std::net::TcpListener,
    secret: Secret,
    traffic: Arc<AtomicU64>,
    serve: impl Fn(Socket) -> F + Clone + Send + 'static,
) {
    let listener = match TcpListener::from_std(listener) {
        Ok(listener) => listener,
        Err(error) => return tracing::error!(%error, "cannot listen for other nodes"),
    };
    let (handshakes, mut callers) = (Arc::new(Semaphore::new(MOST_HANDSHAKES)), JoinSet::new());
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let Ok((stream, peer)) = listener.accept().await else {
            // Most likely descriptors have run out.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while callers.try_join_next().is_some() {}
        let (secret, traffic, serve) = (secret.clone(), traffic.clone(), serve.clone());
        callers.spawn(async move {
            let accepted = timeout(HANDSHAKE_TIME, Socket::accept(stream, &secret, &traffic)).await;
            drop(permit);
            match accepted.unwrap_or_else(|late| Err(late.into())) {
                Ok(socket) => serve(socket).await,
                Err(error) => tracing::warn!(%peer, %error, "refused a connection"),
            }
        });
    }
}

struct Counted(TcpStream, Arc<AtomicU64>);

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(context, buffer))?;
        self.1
            .fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.0).poll_write(context, bytes))?;
        self.1.fetch_add(written as u64, Relaxed);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
