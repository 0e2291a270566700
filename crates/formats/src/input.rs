//! A file that can be read more than once, through its compression and its encoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::blocks::Framing;
use crate::{Blocks, Compression, Error, ErrorKind, Result, Syntax};

pub(crate) type Bytes = Box<dyn Read + Send>;

#[derive(Clone, Debug)]
pub struct Input {
    /// What the user calls it.
    pub name: String,
    content: Content,
}

#[derive(Clone, Debug)]
enum Content {
    File(PathBuf),
    Memory(Arc<[u8]>),
}

impl Input {
    /// `path` must be a regular file.
    pub fn file(name: impl Into<String>, path: impl Into<PathBuf>) -> Self {
        Self {
            name: name.into(),
            content: Content::File(path.into()),
        }
    }

    pub fn memory(name: impl Into<String>, bytes: &[u8]) -> Self {
        Self {
            name: name.into(),
            content: Content::Memory(bytes.into()),
        }
    }

    pub(crate) fn failed(&self, error: &io::Error) -> Error {
        Error::io(&format!("read \"{}\"", self.name), error)
    }

    fn stored(&self) -> Result<Bytes> {
        Ok(match &self.content {
            Content::File(path) => Box::new(File::open(path).map_err(|error| self.failed(&error))?),
            Content::Memory(bytes) => Box::new(Cursor::new(bytes.clone())),
        })
    }

    fn start_of(&self, bytes: Bytes, length: u64) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        bytes
            .take(length)
            .read_to_end(&mut head)
            .map_err(|error| self.failed(&error))?;
        Ok(head)
    }

    pub fn compression(&self) -> Result<Option<Compression>> {
        Ok(Compression::of_content(&self.start_of(self.stored()?, 6)?))
    }

    /// Its bytes, decompressed.
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        match self.compression()? {
            Some(compression) => compression
                .reading(self.stored()?)
                .map_err(|error| self.failed(&error)),
            None => self.stored(),
        }
    }

    pub fn head(&self, length: u64) -> Result<Vec<u8>> {
        self.start_of(self.open()?, length)
    }

    /// The length of its bytes, unless they are compressed.
    pub fn size(&self) -> Option<u64> {
        let size = match &self.content {
            Content::File(path) => path.metadata().ok()?.len(),
            Content::Memory(bytes) => bytes.len() as u64,
        };
        self.compression().ok()?.is_none().then_some(size)
    }

    /// The encoding that its start shows, if it shows one.
    pub(crate) fn marked_encoding(&self) -> Result<Option<&'static Encoding>> {
        let head = self.head(512)?;
        let refuse = |what: &str| {
            Err(Error::new(
                ErrorKind::Encoding,
                format!("\"{}\" is {what}", self.name),
            ))
        };
        let zeros = |first: usize| {
            head.iter()
                .skip(first)
                .step_by(2)
                .filter(|byte| **byte == 0)
                .count()
        };
        match head[..] {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => refuse("UTF-32; save it as UTF-8"),
            [b'P', b'K', 3, 4, ..] => {
                refuse("a ZIP archive or a workbook; unpack it, or save the sheet as CSV")
            }
            [0xd0, 0xcf, 0x11, 0xe0, ..] => refuse("a workbook; save the sheet as CSV"),
            _ if Encoding::for_bom(&head).is_some() => {
                Ok(Encoding::for_bom(&head).map(|found| found.0))
            }
            _ if zeros(1) * 4 > head.len() && zeros(0) * 8 < zeros(1) => Ok(Some(UTF_16LE)),
            _ if zeros(0) * 4 > head.len() && zeros(1) * 8 < zeros(0) => Ok(Some(UTF_16BE)),
            _ => Ok(None),
        }
    }

    /// Not if some line is UTF-8 beyond ASCII: that file is damaged, or two were joined.
    pub(crate) fn could_be_windows_1252(&self) -> Result<bool> {
        let (mut bytes, mut line) = (BufReader::new(self.open()?), Vec::new());
        while bytes
            .by_ref()
            .take(1 << 20)
            .read_until(b'\n', &mut line)
            .map_err(|error| self.failed(&error))?
            > 0
        {
            if line.contains(&0) || (!line.is_ascii() && str::from_utf8(&line).is_ok()) {
                return Ok(false);
            }
            line.clear();
        }
        Ok(true)
    }

    /// Gives `visit` each run of whole records and its first line, whatever the encoding.
    pub fn for_each_block<E: From<Error>>(
        &self,
        syntax: Syntax,
        mut visit: impl FnMut(&str, u64) -> Result<(), E>,
    ) -> Result<(), E> {
        let encoding = match self.marked_encoding()? {
            Some(marked) => marked,
            None if self.could_be_windows_1252()? => WINDOWS_1252,
            None => UTF_8,
        };
        let mut blocks = Blocks::new(self, self.open_text(encoding)?, Framing::Csv(syntax), 0, 1)?;
        while let Some(block) = blocks.next_block()? {
            let line = block.first_line;
            visit(
                &block
                    .into_text()
                    .map_err(|error| error.in_file(&self.name))?,
                line,
            )?;
        }
        Ok(())
    }

    /// Gives `visit` each line and its number.
    pub(crate) fn for_each_line(
        &self,
        mut visit: impl FnMut(&str, u64) -> Result<()>,
    ) -> Result<()> {
        // No text has this quote, so every line break ends a record.
        let lines = Syntax {
            delimiter: b',',
            quote: 0,
            escape: 0,
            quotes_anywhere: true,
        };
        self.for_each_block(lines, |text, first_line| {
            let text = text.replace("\r\n", "\n");
            text.split_terminator(['\n', '\r'])
                .zip(first_line..)
                .try_for_each(|(line, number)| visit(line, number))
        })
    }

    /// Its text as UTF-8. What claims to be UTF-8 is passed on unchecked.
    pub(crate) fn open_text(&self, encoding: &'static Encoding) -> Result<Bytes> {
        let mut decoding = DecodeReaderBytesBuilder::new();
        decoding
            .encoding(Some(encoding).filter(|encoding| *encoding != UTF_8))
            .utf8_passthru(true)
            .strip_bom(true);
        Ok(Box::new(decoding.build(self.open()?)))
    }
}
