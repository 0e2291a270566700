//! Cuts a CSV file into blocks of whole records, and a block into fields.
//!
//! General CSV readers do not say whether a field was quoted, which is all that tells the empty
//! string from NULL.

use std::borrow::Cow;
use std::io::Read;

use memchr::{memchr2, memchr3};

use super::options::CsvOptions;
use crate::{Error, Result, SqlState};

const BLOCK_BYTES: usize = 1 << 20;
const MAX_RECORD_BYTES: usize = 1 << 30;

/// Whole records.
pub(crate) struct Block {
    pub bytes: Vec<u8>,
    pub first_line: usize,
}

pub(crate) struct Blocks<R> {
    file: R,
    options: CsvOptions,
    pending: Vec<u8>,
    next_line: usize,
}

impl<R: Read> Blocks<R> {
    pub(crate) fn new(file: R, options: CsvOptions) -> Self {
        Self {
            file,
            options,
            pending: Vec::new(),
            next_line: 1,
        }
    }

    pub(crate) fn next_block(&mut self) -> Result<Option<Block>> {
        let end = loop {
            // Doubling keeps the work on one huge record linear.
            let wanted = BLOCK_BYTES.max(self.pending.len()) as u64;
            let read = self
                .file
                .by_ref()
                .take(wanted)
                .read_to_end(&mut self.pending);
            if read.map_err(|error| Error::io("read the file", &error))? == 0 {
                break self.pending.len();
            }
            if let Some(end) = end_of_last_record(&self.pending, &self.options) {
                break end;
            }
            if self.pending.len() > MAX_RECORD_BYTES {
                let message = "a record is longer than 1 GiB; a quote may be unclosed";
                return Err(bad_format(message).in_context(format_args!("line {}", self.next_line)));
            }
        };
        let rest = self.pending.split_off(end);
        let block = Block {
            bytes: std::mem::replace(&mut self.pending, rest),
            first_line: self.next_line,
        };
        self.next_line += count_lines(&block.bytes);
        Ok((end > 0).then_some(block))
    }
}

pub(crate) fn bad_format(message: impl Into<String>) -> Error {
    SqlState::BAD_COPY_FILE_FORMAT.error(message)
}

pub(crate) fn count_lines(bytes: &[u8]) -> usize {
    let lone_returns =
        memchr::memchr_iter(b'\r', bytes).filter(|at| bytes.get(at + 1) != Some(&b'\n'));
    memchr::memchr_iter(b'\n', bytes).count() + lone_returns.count()
}

pub fn end_of_last_record(bytes: &[u8], options: &CsvOptions) -> Option<usize> {
    let (mut at, mut end) = (0, None);
    while let Some(found) = memchr3(options.quote, b'\n', b'\r', &bytes[at..]) {
        at += found + 1;
        match bytes[at - 1] {
            b'\n' => end = Some(at),
            // A return at the very end may be the first half of a line break.
            b'\r' if bytes.get(at).is_some_and(|next| *next != b'\n') => end = Some(at),
            b'\r' => {}
            _ => match read_quoted(bytes, at, options, |_| {}) {
                Some(after) => at = after,
                None => break,
            },
        }
    }
    end
}

/// Reads from just after an opening quote, giving `piece` the ranges of the text. Returns the
/// place after the closing quote.
fn read_quoted(
    bytes: &[u8],
    mut at: usize,
    options: &CsvOptions,
    mut piece: impl FnMut(std::ops::Range<usize>),
) -> Option<usize> {
    let mut start = at;
    loop {
        at += memchr2(options.quote, options.escape, &bytes[at..])?;
        let escapes = bytes[at] == options.escape
            && bytes
                .get(at + 1)
                .is_some_and(|next| [options.quote, options.escape].contains(next));
        if escapes {
            piece(start..at);
            (start, at) = (at + 1, at + 2);
        } else if bytes[at] == options.quote {
            piece(start..at);
            return Some(at + 1);
        } else {
            at += 1;
        }
    }
}

/// The records of a block. A field is `None` for NULL.
pub struct Records<'a> {
    text: &'a str,
    at: usize,
    options: &'a CsvOptions,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, options: &'a CsvOptions) -> Self {
        Self {
            text,
            at: 0,
            options,
        }
    }

    /// Where the next record starts.
    pub fn offset(&self) -> usize {
        self.at
    }

    /// Fills `fields` with the next record, or returns false at the end.
    pub fn read(&mut self, fields: &mut Vec<Option<Cow<'a, str>>>) -> Result<bool> {
        fields.clear();
        let bytes = self.text.as_bytes();
        if self.at == bytes.len() {
            return Ok(false);
        }
        loop {
            fields.push(self.field()?);
            match &bytes[self.at..] {
                [] => return Ok(true),
                [b'\r', b'\n', ..] => self.at += 2,
                [b'\r' | b'\n', ..] => self.at += 1,
                _ => {
                    self.at += 1;
                    continue;
                }
            }
            return Ok(true);
        }
    }

    fn field(&mut self) -> Result<Option<Cow<'a, str>>> {
        let (text, options) = (self.text, self.options);
        let plain = self.plain_text();
        if text.as_bytes().get(self.at) != Some(&options.quote) {
            return Ok((plain != options.null).then_some(Cow::Borrowed(plain)));
        }
        let mut value = Cow::Borrowed(plain);
        while text.as_bytes().get(self.at) == Some(&options.quote) {
            self.at = read_quoted(text.as_bytes(), self.at + 1, options, |range| {
                value += &text[range]
            })
            .ok_or_else(|| bad_format("unterminated CSV quoted field"))?;
            value += self.plain_text();
        }
        Ok(Some(value))
    }

    fn plain_text(&mut self) -> &'a str {
        let rest = &self.text[self.at..];
        let stops = [self.options.delimiter, self.options.quote, b'\n', b'\r'];
        let length = rest
            .bytes()
            .position(|byte| stops.contains(&byte))
            .unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }
}
