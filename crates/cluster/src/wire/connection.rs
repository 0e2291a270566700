//! Carries many conversations over one socket, in order, and notices when the other end has gone.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plaitdb_tables::{Link, Reply};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::sync::Notify;

use super::socket::{Socket, Stream};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// After this many without a byte, the other end counts as dead.
const MOST_SILENT_BEATS: u32 = 6;
/// A longer frame is left to the writing task, since its sender may hold a lock.
const MOST_DIRECT_BYTES: usize = 16 << 10;

// A frame has a length, one of these kinds and a number, and then its message.
const PING: u8 = 0;
const ANSWER: u8 = 1;

/// The other kinds of frame. One whose number is 0 wants no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Tables = 2,
    Jobs = 3,
}

#[derive(Debug)]
pub(crate) struct Connection {
    outbox: Mutex<Outbox>,
    has_output: Notify,
    /// `None` once it has ended.
    unanswered: Mutex<Option<HashMap<u64, oneshot::Sender<Vec<u8>>>>>,
    last_number: AtomicU64,
    has_heard: AtomicBool,
    ended: Notify,
    traffic: Arc<AtomicU64>,
}

#[derive(Debug, Default)]
struct Outbox {
    bytes: Vec<u8>,
    is_writing: bool,
    /// Writing to it at once saves waking a thread.
    plain: Option<std::net::TcpStream>,
}

/// Nothing passes until it runs.
pub(crate) struct Driver(Arc<Connection>, Option<Box<dyn Stream>>);

impl Connection {
    pub(crate) fn over(socket: Socket) -> (Arc<Self>, Driver) {
        let connection = Arc::new(Self {
            outbox: Mutex::new(Outbox {
                plain: socket.plain,
                ..Outbox::default()
            }),
            has_output: Notify::new(),
            unanswered: Mutex::new(Some(HashMap::new())),
            last_number: AtomicU64::new(0),
            has_heard: AtomicBool::new(true),
            ended: Notify::new(),
            traffic: socket.traffic,
        });
        (connection.clone(), Driver(connection, Some(socket.stream)))
    }

    pub(crate) fn tell_on(&self, channel: Channel, message: &[u8]) {
        if self.is_alive() {
            self.send(channel as u8, 0, message);
        }
    }

    pub(crate) fn ask_on(
        &self,
        channel: Channel,
        message: &[u8],
    ) -> BoxFuture<'static, Option<Vec<u8>>> {
        let ((sender, answer), number) = (
            oneshot::channel(),
            self.last_number.fetch_add(1, Relaxed) + 1,
        );
        let is_open = self
            .unanswered
            .lock()
            .as_mut()
            .map(|unanswered| unanswered.insert(number, sender))
            .is_some();
        if is_open {
            self.send(channel as u8, number, message);
        }
        answer.map(Result::ok).boxed()
    }

    fn send(&self, kind: u8, number: u64, message: &[u8]) {
        let outbox = &mut *self.outbox.lock();
        let is_next = outbox.bytes.is_empty() && !outbox.is_writing;
        for part in [
            &(message.len() as u64).to_le_bytes()[..],
            &[kind],
            &number.to_le_bytes(),
            message,
        ] {
            outbox.bytes.extend_from_slice(part);
        }
        if let (Some(socket), true) = (
            &mut outbox.plain,
            is_next && message.len() <= MOST_DIRECT_BYTES,
        ) {
            // The writing task meets any error again.
            let written = socket.write(&outbox.bytes).unwrap_or(0);
            self.traffic.fetch_add(written as u64, Relaxed);
            outbox.bytes.drain(..written);
        }
        if !outbox.bytes.is_empty() {
            self.has_output.notify_one();
        }
    }

    pub(crate) fn close(&self) {
        let unanswered = self.unanswered.lock().take();
        drop(unanswered);
        if let Some(socket) = self.outbox.lock().plain.take() {
            let _ = socket.shutdown(std::net::Shutdown::Both);
        }
        self.ended.notify_one();
    }

    async fn write_all(&self, mut socket: WriteHalf<Box<dyn Stream>>) -> io::Result<()> {
        loop {
            let bytes = {
                let outbox = &mut *self.outbox.lock();
                outbox.is_writing = !outbox.bytes.is_empty();
                std::mem::take(&mut outbox.bytes)
            };
            if bytes.is_empty() {
                self.has_output.notified().await;
            }
            socket.write_all(&bytes).await?;
            socket.flush().await?;
        }
    }

    /// It counts beats and not time, so that a process that was itself held up blames nobody.
    async fn beat(&self) -> io::Result<()> {
        let mut silent = 0;
        while silent < MOST_SILENT_BEATS {
            tokio::time::sleep(HEARTBEAT).await;
            self.send(PING, 0, &[]);
            silent = if self.has_heard.swap(false, SeqCst) {
                0
            } else {
                silent + 1
            };
        }
        Err(io::Error::new(
            ErrorKind::TimedOut,
            "the other node has stopped answering",
        ))
    }

    async fn read_all(
        self: &Arc<Self>,
        socket: ReadHalf<Box<dyn Stream>>,
        mut handle: impl FnMut(Channel, &[u8], Reply),
    ) -> io::Result<()> {
        let mut socket = BufReader::with_capacity(64 << 10, socket);
        loop {
            let (length, kind, number) = (
                socket.read_u64_le().await?,
                socket.read_u8().await?,
                socket.read_u64_le().await?,
            );
            let mut message = Vec::with_capacity(length.min(4 << 20) as usize);
            self.has_heard.store(true, Relaxed);
            while let missing @ 1.. = length - message.len() as u64 {
                if (&mut socket).take(missing).read_buf(&mut message).await? == 0 {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                self.has_heard.store(true, Relaxed);
            }
            let channel = match kind {
                PING => continue,
                ANSWER => {
                    let asker = self
                        .unanswered
                        .lock()
                        .as_mut()
                        .and_then(|unanswered| unanswered.remove(&number));
                    let _ = asker.map(|asker| asker.send(message));
                    continue;
                }
                kind if kind == Channel::Tables as u8 => Channel::Tables,
                _ => Channel::Jobs,
            };
            let own = self.clone();
            handle(
                channel,
                &message,
                Box::new(move |answer| {
                    if number > 0 {
                        own.send(ANSWER, number, &answer)
                    }
                }),
            );
        }
    }
}

impl Driver {
    /// Gives each message to `handle`, until the connection ends. Returns why it has.
    pub(crate) async fn run(mut self, handle: impl FnMut(Channel, &[u8], Reply)) -> io::Error {
        let Some(stream) = self.1.take() else {
            return ErrorKind::NotConnected.into();
        };
        let ((reading, writing), own) = (tokio::io::split(stream), self.0.clone());
        // A task of its own, to go on while a message takes long to handle.
        let mut background = tokio::task::JoinSet::new();
        background.spawn(async move {
            tokio::select! {
                outcome = own.write_all(writing) => outcome,
                outcome = own.beat() => outcome,
                () = own.ended.notified() => Ok(()),
            }
        });
        let outcome = tokio::select! {
            biased;
            outcome = self.0.read_all(reading, handle) => outcome,
            outcome = background.join_next() => outcome.and_then(Result::ok).unwrap_or(Ok(())),
        };
        outcome
            .err()
            .unwrap_or_else(|| ErrorKind::ConnectionAborted.into())
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Link for Connection {
    fn tell(&self, message: Vec<u8>) {
        self.tell_on(Channel::Tables, &message);
    }

    fn ask(&self, message: Vec<u8>) -> BoxFuture<'static, Option<Vec<u8>>> {
        self.ask_on(Channel::Tables, &message)
    }

    fn is_alive(&self) -> bool {
        self.unanswered.lock().is_some()
    }
}
