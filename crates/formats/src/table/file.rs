//! A file of text whose encoding and layout are known.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::Request;
use crate::blocks::Framing;
use crate::csv::{self, Layout};
use crate::grid::Grid;
use crate::{Block, Blocks, Error, Format, Input, Result, json};

const START_BYTES: usize = 1 << 20;

pub(super) struct TextFile {
    pub input: Input,
    encoding: &'static Encoding,
    pub is_encoding_assumed: bool,
    framing: Framing,
    /// JSON has none.
    pub layout: Option<Layout>,
}

impl TextFile {
    pub(super) fn open(
        input: &Input,
        format: Format,
        request: &Request,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self> {
        let expected = request.target.as_ref().map(|target| target.expected());
        let is_strict = expected.as_ref().is_some_and(|table| table.is_strict);
        let known = match encoding
            .or(request.options.encoding)
            .or(is_strict.then_some(UTF_8))
        {
            None => input.marked_encoding()?,
            given => given,
        };
        let (mut encoding, mut start) = (known.unwrap_or(UTF_8), Vec::new());
        let mut read_start = |encoding| {
            start.clear();
            input
                .open_text(encoding)?
                .take(START_BYTES as u64)
                .read_to_end(&mut start)
                .map_err(|error| input.failed(&error))?;
            Ok(str::from_utf8(&start).is_err_and(|error| error.error_len().is_some()))
        };
        if read_start(encoding)? && known.is_none() && input.could_be_windows_1252()? {
            encoding = WINDOWS_1252;
            read_start(encoding)?;
        }
        let is_cut = start.len() == START_BYTES;
        if let Err(error) = str::from_utf8(&start)
            && error.error_len().is_none()
            && is_cut
        {
            start.truncate(error.valid_up_to());
        }
        let start = Block {
            bytes: start,
            first_line: 1,
            offset: 0,
            is_last: !is_cut,
        }
        .into_text()?;
        if start.trim().is_empty() && expected.is_none() && !is_cut {
            return Err(Error::malformed("the file is empty"));
        }
        let layout = (format != Format::Json)
            .then(|| csv::detect(&start, is_cut, format, request.options, expected.as_ref()))
            .transpose()?;
        Ok(Self {
            input: input.clone(),
            encoding,
            is_encoding_assumed: known.is_none() && encoding == UTF_8,
            framing: layout.as_ref().map_or_else(
                || json::framing_of(&start),
                |layout| Framing::Csv(layout.syntax),
            ),
            layout,
        })
    }

    pub(super) fn blocks(&self) -> Result<Blocks> {
        let (offset, line) = self.layout.as_ref().map_or((0, 1), |layout| layout.start);
        Blocks::new(
            &self.input,
            self.input.open_text(self.encoding)?,
            self.framing,
            offset,
            line,
        )
    }

    pub(super) fn grid(&self, block: Block) -> Result<Grid> {
        match &self.layout {
            Some(layout) => layout.grid(block),
            None => json::grid(block, self.framing),
        }
    }

    pub(super) fn has_semicolons(&self) -> bool {
        self.layout
            .as_ref()
            .is_some_and(|layout| layout.syntax.delimiter == b';')
    }

    pub(super) fn description(&self) -> String {
        let Some(layout) = &self.layout else {
            return format!("JSON in {}", self.encoding.name());
        };
        let delimiter = match layout.syntax.delimiter {
            b',' => "commas".to_owned(),
            b';' => "semicolons".to_owned(),
            b'\t' => "tabs".to_owned(),
            b'|' => "bars".to_owned(),
            other => format!("{:?}", char::from(other)),
        };
        let header = match layout.header {
            Some(_) => format!("a header on line {}", layout.title_lines + 1),
            None => "no header".to_owned(),
        };
        format!(
            "CSV in {}, separated by {delimiter}, with {header}",
            self.encoding.name()
        )
    }
}
