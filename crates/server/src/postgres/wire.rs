//! Reads and writes the protocol's messages.

use std::pin::Pin;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use plaitdb::{Error, Result, SqlState};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Sleep};

use super::linger::Linger;
use crate::listen::Io;

const READ_BYTES: usize = 16 << 10;
/// Rows are sent once this many wait.
const FLUSH_BYTES: usize = 64 << 10;

pub(super) struct Wire {
    pub stream: Box<dyn Io>,
    input: BytesMut,
    pub output: Vec<u8>,
    sent: usize,
    pub max_message_bytes: usize,
    /// How long the client may keep the server waiting while that holds something.
    pub patience: Option<Duration>,
    /// Moving one timer on is cheaper than making a new one.
    timer: Pin<Box<Sleep>>,
    /// Set once the two sides can no longer agree on where a message starts.
    pub is_broken: bool,
    pub linger: Linger,
}

pub(super) fn violation(message: impl Into<String>) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(message)
}

fn gone() -> Error {
    SqlState::CONNECTION_FAILURE.error("the client has gone")
}

async fn within<T>(
    timer: &mut Pin<Box<Sleep>>,
    limit: Option<Duration>,
    work: impl Future<Output = std::io::Result<T>>,
) -> Result<T> {
    let expiry = async {
        match limit {
            Some(limit) => timer.as_mut().reset(Instant::now() + limit),
            None => std::future::pending().await,
        }
        timer.await;
    };
    tokio::select! {
        biased;
        done = work => done.map_err(|_| gone()),
        () = expiry => Err(SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT.error("terminating connection due to idle-in-transaction timeout")),
    }
}

impl Wire {
    pub(super) fn new(stream: Box<dyn Io>, max_message_bytes: usize) -> Self {
        let timer = Box::pin(tokio::time::sleep(Duration::ZERO));
        Self {
            stream,
            input: BytesMut::new(),
            output: Vec::new(),
            sent: 0,
            max_message_bytes,
            patience: None,
            timer,
            is_broken: false,
            linger: Linger::default(),
        }
    }

    pub(super) fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    /// Memory grows with what has arrived, not with what a header announces.
    async fn fill(&mut self, limit: Option<Duration>) -> Result<()> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        let read = self.linger.awaiting(self.stream.read_buf(&mut self.input));
        let read = within(&mut self.timer, limit, read).await;
        read.and_then(|count| if count == 0 { Err(gone()) } else { Ok(()) })
            .inspect_err(|_| self.is_broken = true)
    }

    /// The message whose length follows `skipped` bytes, with those bytes.
    async fn read_framed(&mut self, skipped: usize, limit: Option<Duration>) -> Result<Bytes> {
        loop {
            if let Some(mut header) = self.input.get(skipped..skipped + 4) {
                let length = usize::try_from(header.get_i32()).unwrap_or(0);
                self.is_broken = length < 4 || length > self.max_message_bytes;
                if length < 4 {
                    return Err(violation("invalid message length"));
                } else if self.is_broken {
                    let most = self.max_message_bytes;
                    return Err(SqlState::PROGRAM_LIMIT_EXCEEDED.error(format!(
                        "a message of {length} bytes is longer than the limit of {most}"
                    )));
                } else if self.input.len() >= skipped + length {
                    return Ok(self.input.split_to(skipped + length).freeze());
                }
            }
            self.fill(limit).await?;
        }
    }

    pub(super) async fn read_opening(&mut self) -> Result<Fields> {
        Ok(Fields(self.read_framed(0, None).await?.split_off(4)))
    }

    pub(super) async fn read(&mut self, is_holding: bool) -> Result<(u8, Fields)> {
        let mut message = self
            .read_framed(1, self.patience.filter(|_| is_holding))
            .await?;
        let kind = message[0];
        message.advance(5);
        Ok((kind, Fields(message)))
    }

    /// The next message, if all of it has arrived.
    pub(super) fn peek(&self) -> Option<(u8, &[u8])> {
        let length = usize::try_from(self.input.get(1..5)?.get_i32()).ok()?;
        Some((self.input[0], self.input.get(5..1 + length)?))
    }

    /// Drops `work` if the client goes away first.
    pub(super) async fn while_connected<T>(
        &mut self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let departure = async {
            while self.input.len() < READ_BYTES {
                self.fill(None).await?;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            gone = departure => gone,
        }
    }

    pub(super) fn send(&mut self, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
        let _ = self.try_send(kind, |out| {
            body(out);
            Ok(())
        });
    }

    /// A failure leaves no part of the message behind.
    pub(super) fn try_send(
        &mut self,
        kind: u8,
        body: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let start = self.output.len();
        self.output.push(kind);
        with_length(&mut self.output, 4, body).inspect_err(|_| self.output.truncate(start))
    }

    pub(super) fn is_full(&self) -> bool {
        self.output.len() >= FLUSH_BYTES
    }

    /// It may be dropped halfway and called again.
    pub(super) async fn flush(&mut self) -> Result<()> {
        while self.sent < self.output.len() {
            let written = within(
                &mut self.timer,
                self.patience,
                self.stream.write(&self.output[self.sent..]),
            )
            .await;
            self.sent += written
                .and_then(|count| if count == 0 { Err(gone()) } else { Ok(count) })
                .inspect_err(|_| self.is_broken = true)?;
        }
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(2 * FLUSH_BYTES);
        within(&mut self.timer, self.patience, self.stream.flush())
            .await
            .inspect_err(|_| self.is_broken = true)
    }

    /// `position` counts the characters of the client's text from 1.
    pub(super) fn send_error(&mut self, severity: &str, error: &Error, position: Option<usize>) {
        let position = position.map(|position| position.to_string());
        let fields = [
            (b'S', Some(severity)),
            (b'V', Some(severity)),
            (b'C', Some(error.sqlstate().code())),
            (b'M', Some(error.message())),
            (b'D', error.detail()),
            (b'P', position.as_deref()),
        ];
        self.send_fields(b'E', &fields);
    }

    pub(super) fn send_warning(&mut self, message: &str) {
        self.send_fields(
            b'N',
            &[
                (b'S', Some("WARNING")),
                (b'V', Some("WARNING")),
                (b'C', Some("01000")),
                (b'M', Some(message)),
            ],
        );
    }

    fn send_fields(&mut self, kind: u8, fields: &[(u8, Option<&str>)]) {
        self.send(kind, |out| {
            for (code, text) in fields
                .iter()
                .filter_map(|(code, text)| Some((code, (*text)?)))
            {
                out.push(*code);
                put_text(out, text);
            }
            out.push(0);
        });
    }
}

/// Writes `body` after its length, which counts `own` bytes more.
pub(super) fn with_length(
    out: &mut Vec<u8>,
    own: usize,
    body: impl FnOnce(&mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    out.put_i32(0);
    let start = out.len();
    body(out)?;
    let length = i32::try_from(out.len() - start + own)
        .map_err(|_| SqlState::PROGRAM_LIMIT_EXCEEDED.error("a row is larger than 2 GB"))?;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

pub(super) fn put_text(out: &mut Vec<u8>, text: &str) {
    out.extend(text.bytes().filter(|byte| *byte != 0));
    out.push(0);
}

pub(super) fn utf8(bytes: &[u8]) -> Result<&str> {
    let text = str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'));
    text.ok_or_else(|| {
        SqlState::CHARACTER_NOT_IN_REPERTOIRE.error("invalid byte sequence for encoding \"UTF8\"")
    })
}

/// What is left to read of a message.
pub(super) struct Fields(pub Bytes);

impl Fields {
    pub(super) fn bytes(&mut self, count: usize) -> Result<Bytes> {
        match count <= self.0.len() {
            true => Ok(self.0.split_to(count)),
            false => Err(cut_short()),
        }
    }

    pub(super) fn byte(&mut self) -> Result<u8> {
        self.0.try_get_u8().map_err(|_| cut_short())
    }

    pub(super) fn count(&mut self) -> Result<usize> {
        self.0
            .try_get_u16()
            .map(usize::from)
            .map_err(|_| cut_short())
    }

    pub(super) fn integer(&mut self) -> Result<i32> {
        self.0.try_get_i32().map_err(|_| cut_short())
    }

    /// Up to its zero byte.
    pub(super) fn terminated(&mut self) -> Result<Bytes> {
        let length = self
            .0
            .iter()
            .position(|byte| *byte == 0)
            .ok_or_else(cut_short)?;
        let text = self.0.split_to(length);
        self.0.advance(1);
        Ok(text)
    }

    pub(super) fn text(&mut self) -> Result<String> {
        utf8(&self.terminated()?).map(str::to_owned)
    }

    /// After its length. `None` is NULL.
    pub(super) fn value(&mut self) -> Result<Option<Bytes>> {
        match self.integer()? {
            -1 => Ok(None),
            length => self.bytes(length as usize).map(Some),
        }
    }
}

fn cut_short() -> Error {
    violation("insufficient data left in message")
}
