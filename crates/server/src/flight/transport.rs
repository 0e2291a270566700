//! A socket under gRPC. Sessions end with their last one, so a client that dies leaves no locks.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tonic::transport::server::Connected;

use super::logins::{Attachment, Identity};
use crate::listen::Io;
use crate::service::Service;

#[derive(Clone, Copy)]
pub(super) enum Origin {
    Network(SocketAddr),
    Directory { is_other_account: bool },
}

pub(super) struct Peer {
    pub origin: Origin,
    pub state: Mutex<PeerState>,
}

#[derive(Default)]
pub(super) struct PeerState {
    pub attachments: Vec<Attachment>,
    /// The session of calls that come with these credentials and no token.
    pub unnamed: Option<(Vec<u8>, Arc<Identity>)>,
    pub has_logged_in: bool,
    pub has_gone: bool,
}

pub(super) struct Transport {
    stream: Box<dyn Io>,
    peer: Arc<Peer>,
    /// Ends the socket, unless somebody has logged in on it by then.
    login_deadline: Option<BoxFuture<'static, ()>>,
    _place: Option<OwnedSemaphorePermit>,
}

impl Transport {
    pub(super) fn new(
        service: &Arc<Service>,
        stream: Box<dyn Io>,
        origin: Origin,
        place: Option<OwnedSemaphorePermit>,
    ) -> Self {
        let service = service.clone();
        let deadline = async move {
            drop(tokio::time::timeout(service.options.login_timeout, service.stopped()).await)
        };
        Self {
            stream,
            peer: Arc::new(Peer {
                origin,
                state: Mutex::default(),
            }),
            login_deadline: Some(Box::pin(deadline)),
            _place: place,
        }
    }

    fn open_stream(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut Box<dyn Io>>> {
        let has_passed = self
            .login_deadline
            .take_if(|deadline| deadline.as_mut().poll(context).is_ready())
            .is_some();
        if has_passed && !self.peer.state.lock().has_logged_in {
            self.stream = Box::new(tokio::io::empty());
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        let ended = std::mem::replace(
            &mut *self.peer.state.lock(),
            PeerState {
                has_gone: true,
                ..PeerState::default()
            },
        );
        drop(ended);
    }
}

impl Connected for Transport {
    type ConnectInfo = Arc<Peer>;

    fn connect_info(&self) -> Arc<Peer> {
        self.peer.clone()
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open_stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.open_stream(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.open_stream(context)?
            .poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
