//! Cuts text into blocks of whole records, which can then be read in parallel.

use std::io::Read;

use memchr::memchr_iter;

use crate::input::Bytes;
use crate::{Error, ErrorKind, Input, Result, Syntax, json};

const BLOCK_BYTES: usize = 1 << 20;
const MOST_RECORD_BYTES: usize = 1 << 30;

/// How records are told apart.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Framing {
    Csv(Syntax),
    JsonLines,
    /// Objects that span lines, perhaps within one array.
    JsonObjects,
}

/// Whole records.
#[derive(Debug)]
pub struct Block {
    pub(crate) bytes: Vec<u8>,
    pub(crate) first_line: u64,
    /// Its place in the text.
    pub(crate) offset: u64,
    pub(crate) is_last: bool,
}

impl Block {
    pub(crate) fn into_text(self) -> Result<String> {
        let refuse = |before: &[u8], message: &str| {
            Error::new(ErrorKind::Encoding, message).at_line(self.first_line + count_lines(before))
        };
        if let Some(at) = memchr::memchr(0, &self.bytes) {
            return Err(refuse(
                &self.bytes[..at],
                "the file has a zero byte, so it is not text",
            ));
        }
        String::from_utf8(self.bytes).map_err(|error| {
            let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            refuse(before, "the file is not UTF-8 text")
                .settled_by("encoding", "its encoding, such as windows-1252")
        })
    }
}

pub struct Blocks {
    input: Input,
    text: Bytes,
    framing: Framing,
    pending: Vec<u8>,
    has_ended: bool,
    next_line: u64,
    offset: u64,
}

impl Blocks {
    /// It starts `offset` bytes into the text, at `line`.
    pub(crate) fn new(
        input: &Input,
        mut text: Bytes,
        framing: Framing,
        offset: u64,
        line: u64,
    ) -> Result<Self> {
        std::io::copy(&mut text.by_ref().take(offset), &mut std::io::sink())
            .map_err(|error| input.failed(&error))?;
        Ok(Self {
            input: input.clone(),
            text,
            framing,
            pending: Vec::new(),
            has_ended: false,
            next_line: line,
            offset,
        })
    }

    fn fill_to(&mut self, length: usize) -> Result<()> {
        let wanted = length.saturating_sub(self.pending.len());
        if wanted > 0 && !self.has_ended {
            self.pending.reserve_exact(wanted);
            let read = self
                .text
                .by_ref()
                .take(wanted as u64)
                .read_to_end(&mut self.pending);
            self.has_ended = read.map_err(|error| self.input.failed(&error))? < wanted;
        }
        Ok(())
    }

    pub fn next_block(&mut self) -> Result<Option<Block>> {
        let mut wanted = BLOCK_BYTES;
        let end = loop {
            self.fill_to(wanted)?;
            let end = match self.framing {
                Framing::Csv(_) if self.has_ended => None,
                Framing::Csv(syntax) => syntax.end_of_last_record(&self.pending),
                Framing::JsonLines => json::end_of_lines(&self.pending),
                Framing::JsonObjects => json::end_of_objects(&self.pending),
            };
            match end {
                Some(end) => break end,
                None if self.has_ended => break self.pending.len(),
                None if self.pending.len() >= MOST_RECORD_BYTES => {
                    let error =
                        Error::malformed("a record is longer than 1 GiB; a quote may be unclosed");
                    return Err(error.at_line(self.next_line).in_file(&self.input.name));
                }
                // Doubling keeps the work on one huge record linear.
                None => wanted = self.pending.len() * 2,
            }
        };
        let rest = self.pending.split_off(end);
        let bytes = std::mem::replace(&mut self.pending, rest);
        self.fill_to(BLOCK_BYTES)?;
        let is_last = self.has_ended && self.pending.trim_ascii().is_empty();
        let block = Block {
            bytes,
            first_line: self.next_line,
            offset: self.offset,
            is_last,
        };
        self.next_line += count_lines(&block.bytes);
        self.offset += end as u64;
        Ok((end > 0).then_some(block))
    }
}

pub fn count_lines(bytes: &[u8]) -> u64 {
    let lone_returns = memchr_iter(b'\r', bytes).filter(|at| bytes.get(at + 1) != Some(&b'\n'));
    (memchr_iter(b'\n', bytes).count() + lone_returns.count()) as u64
}
