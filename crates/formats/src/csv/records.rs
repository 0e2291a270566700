//! Splits text into records and fields.
//!
//! General CSV readers do not say whether a field was quoted, which is all that tells the empty
//! string from NULL.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr2, memrchr2};

use crate::grid::{Cell, Form};
use crate::{Error, Result};

const UNTERMINATED: &str = "unterminated CSV quoted field";
const TEXT_AFTER_QUOTE: &str =
    "text follows a closing quote; a quote within quotes must be doubled";

/// Whether a bad record may really be many good ones behind a stray quote.
pub(crate) fn may_hide_rows(record: &str, error: &Error) -> bool {
    [UNTERMINATED, TEXT_AFTER_QUOTE].contains(&&*error.message)
        && record.trim_end().contains(['\r', '\n'])
}

/// Its three signs are ASCII.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syntax {
    pub delimiter: u8,
    pub quote: u8,
    pub escape: u8,
    /// As in PostgreSQL. Otherwise a quote within a field, as in `5" nail`, is only a character.
    pub quotes_anywhere: bool,
}

impl Syntax {
    fn opens_at(&self, bytes: &[u8], at: usize) -> bool {
        let is_padding = |byte: &&u8| **byte == b' ' && self.delimiter != b' ';
        let before = || bytes[..at].iter().rev().find(|byte| !is_padding(byte));
        self.quotes_anywhere
            || before().is_none_or(|byte| [self.delimiter, b'\n', b'\r'].contains(byte))
    }

    /// Reads from just after an opening quote, giving `piece` the ranges of the text. Returns the
    /// place after the closing quote.
    fn read_quoted(
        &self,
        bytes: &[u8],
        mut at: usize,
        mut piece: impl FnMut(Range<usize>),
    ) -> Option<usize> {
        let mut start = at;
        loop {
            at += memchr2(self.quote, self.escape, &bytes[at..])?;
            let is_sign = |next: &u8| [self.quote, self.escape].contains(next);
            if bytes[at] == self.escape && bytes.get(at + 1).is_some_and(is_sign) {
                piece(start..at);
                (start, at) = (at + 1, at + 2);
            } else if bytes[at] == self.quote {
                piece(start..at);
                return Some(at + 1);
            } else {
                at += 1;
            }
        }
    }

    /// `bytes` start with a record, and more may follow them.
    pub fn end_of_last_record(&self, bytes: &[u8]) -> Option<usize> {
        // A return at the very end may be the first half of a line break.
        let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
        let (mut at, mut end) = (0, None);
        loop {
            let quote = memchr(self.quote, &bytes[at..]).map(|found| at + found);
            let unquoted = &bytes[at..quote.unwrap_or(bytes.len())];
            end = memrchr2(b'\n', b'\r', unquoted)
                .map(|found| at + found + 1)
                .or(end);
            let after = quote.and_then(|quote| match self.opens_at(bytes, quote) {
                true => self.read_quoted(bytes, quote + 1, |_| {}),
                false => Some(quote + 1),
            });
            match after {
                Some(after) => at = after,
                None => return end,
            }
        }
    }
}

/// Finds delimiters, quotes and line breaks 64 bytes at a time, as fields are too short for `memchr`.
struct Stops<'a> {
    bytes: &'a [u8],
    signs: [u8; 2],
    /// A bit for each stop from `start` on that has not been passed.
    bits: u64,
    start: usize,
}

impl Stops<'_> {
    fn load(&mut self, start: usize) {
        let rest = &self.bytes[start.min(self.bytes.len())..];
        let chunk = rest.first_chunk::<64>().copied().unwrap_or_else(|| {
            let mut padded = [b'\n'; 64];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        let [delimiter, quote] = self.signs;
        let mut marks = [0u8; 64];
        for (mark, byte) in marks.iter_mut().zip(chunk) {
            *mark =
                u8::from((byte == delimiter) | (byte == quote) | (byte == b'\n') | (byte == b'\r'));
        }
        // The product gathers the low bits of eight bytes in its top byte.
        let gather =
            |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
        self.bits = marks
            .as_chunks()
            .0
            .iter()
            .rev()
            .fold(0, |bits, eight| bits << 8 | gather(eight));
        self.start = start;
    }

    /// The end of the text is a stop too, again and again.
    #[inline]
    fn next(&mut self) -> usize {
        while self.bits == 0 {
            self.load(self.start + 64);
        }
        let at = self.start + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        at.min(self.bytes.len())
    }

    fn skip_to(&mut self, at: usize) {
        match at.checked_sub(self.start) {
            Some(passed @ 0..64) => self.bits &= u64::MAX << passed,
            _ => self.load(at),
        }
    }
}

/// The records of a text of under 2 GiB.
pub struct Records<'a> {
    text: &'a str,
    syntax: Syntax,
    at: usize,
    stops: Stops<'a>,
    unescaped: String,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, syntax: Syntax) -> Self {
        let mut stops = Stops {
            bytes: text.as_bytes(),
            signs: [syntax.delimiter, syntax.quote],
            bits: 0,
            start: 0,
        };
        stops.load(0);
        Self {
            text,
            syntax,
            at: 0,
            stops,
            unescaped: String::new(),
        }
    }

    /// Where the next record starts.
    pub fn offset(&self) -> usize {
        self.at
    }

    pub(crate) fn text_of(&self, cell: Cell) -> &str {
        let Range { start, end } = cell.range();
        match end > self.text.len() {
            true => &self.unescaped[start - self.text.len()..end - self.text.len()],
            false => self.text.get(start..end).unwrap_or_default(),
        }
    }

    /// The fields of the next record, where an unquoted `null` is `None`.
    pub fn read_fields(
        &mut self,
        null: &str,
        fields: &mut Vec<Option<Cow<'a, str>>>,
    ) -> Result<bool> {
        let mut cells = Vec::with_capacity(fields.capacity());
        let has_record = self.read(&mut cells)?;
        let field = |cell: Cell| {
            let text = self
                .text
                .get(cell.range())
                .map_or_else(|| Cow::Owned(self.text_of(cell).to_owned()), Cow::Borrowed);
            (cell.is_quoted() || text != null).then_some(text)
        };
        fields.clear();
        fields.extend(cells.into_iter().map(field));
        Ok(has_record)
    }

    pub(crate) fn into_unescaped(self) -> String {
        self.unescaped
    }

    /// Fills `cells` with the next record, or returns false at the end. After an error it goes on
    /// with the next record, and `cells` ends with the field at fault.
    #[inline]
    pub(crate) fn read(&mut self, cells: &mut Vec<Cell>) -> Result<bool> {
        cells.clear();
        let (bytes, mut flaw) = (self.text.as_bytes(), None);
        if self.at == bytes.len() {
            return Ok(false);
        }
        loop {
            let mut end = self.stops.next();
            let mut cell = Cell::new(self.at..end, Form::Bare);
            if bytes.get(end) == Some(&self.syntax.quote) {
                let problem;
                (cell, end, problem) = self.field_with_quote(end);
                flaw = flaw.or(problem.map(|problem| (cells.len() + 1, problem)));
            }
            cells.push(cell);
            self.at = end + 1;
            match bytes.get(end) {
                Some(byte) if *byte == self.syntax.delimiter => continue,
                Some(b'\r') if bytes.get(self.at) == Some(&b'\n') => {
                    self.at = self.stops.next() + 1
                }
                Some(_) => {}
                None => self.at = end,
            }
            let Some((fields, problem)) = flaw else {
                return Ok(true);
            };
            cells.truncate(fields);
            return Err(Error::malformed(problem));
        }
    }

    fn next_separator(&mut self) -> usize {
        loop {
            let at = self.stops.next();
            if self.text.as_bytes().get(at) != Some(&self.syntax.quote) {
                return at;
            }
        }
    }

    /// Also returns where the field ends, and what is wrong with it.
    fn field_with_quote(&mut self, mut quote: usize) -> (Cell, usize, Option<&'static str>) {
        let (text, syntax) = (self.text, self.syntax);
        if !syntax.opens_at(text.as_bytes(), quote) {
            let end = self.next_separator();
            return (Cell::new(self.at..end, Form::Bare), end, None);
        }
        let mut value = Joined {
            text,
            unescaped: std::mem::take(&mut self.unescaped),
            range: quote..quote,
        };
        if syntax.quotes_anywhere {
            value.push(self.at..quote);
        }
        let (end, problem) = loop {
            let Some(after) =
                syntax.read_quoted(text.as_bytes(), quote + 1, |range| value.push(range))
            else {
                break (text.len(), Some(UNTERMINATED));
            };
            self.stops.skip_to(after);
            if !syntax.quotes_anywhere {
                let end = self.next_separator();
                let has_tail = text[after..end].bytes().any(|byte| byte != b' ');
                break (end, has_tail.then_some(TEXT_AFTER_QUOTE));
            }
            quote = self.stops.next();
            value.push(after..quote);
            if text.as_bytes().get(quote) != Some(&syntax.quote) {
                break (quote, None);
            }
        };
        self.unescaped = value.unescaped;
        (Cell::new(value.range, Form::Quoted), end, problem)
    }
}

/// The pieces of a quoted field, which are copied only if there are several.
struct Joined<'a> {
    text: &'a str,
    unescaped: String,
    range: Range<usize>,
}

impl Joined<'_> {
    fn push(&mut self, piece: Range<usize>) {
        if self.range.is_empty() {
            self.range = piece;
        } else if !piece.is_empty() {
            if self.range.end <= self.text.len() {
                let start = self.text.len() + self.unescaped.len();
                self.unescaped.push_str(&self.text[self.range.clone()]);
                self.range.start = start;
            }
            self.unescaped.push_str(&self.text[piece]);
            self.range.end = self.text.len() + self.unescaped.len();
        }
    }
}
