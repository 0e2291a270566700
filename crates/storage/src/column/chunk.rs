//! Reads a stored chunk in place. Parsing one only finds its parts, so it is done for each use.

use arrow_array::{ArrayRef, UInt32Array};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow_schema::DataType;

use super::arrays::fixed_array;
use super::dictionary::keep_codes;
use super::frame::Frame;
use super::fsst::Fsst;
use super::plain::Plain;
use super::{Numbers, Rows, Selection, decode_values};
use crate::schema::Layout;
use crate::wire::Reader;

pub(super) const PLAIN: u8 = 0;
pub(super) const FRAME: u8 = 1;
pub(super) const DICTIONARY: u8 = 2;
pub(super) const FSST: u8 = 3;

pub(crate) struct Chunk<'a> {
    data_type: &'a DataType,
    len: usize,
    /// Set for the rows that are not NULL. The body holds an arbitrary value for the others.
    validity: Option<BooleanBuffer>,
    body: Body<'a>,
}

enum Body<'a> {
    Plain(Plain<'a>),
    Frame(Frame, Numbers<'a>),
    Dictionary(Plain<'a>, Numbers<'a>),
    Fsst(Fsst<'a>),
}

impl<'a> Chunk<'a> {
    /// Finds the parts of a chunk of `len` rows. `bytes` starts at a multiple of 16 in memory.
    pub(crate) fn parse(bytes: &'a Buffer, data_type: &'a DataType, len: usize) -> Option<Self> {
        let layout = Layout::of(data_type);
        let reader = &mut Reader::new(bytes);
        let validity = match reader.byte()? {
            0 => None,
            1 => {
                let word_bytes = size_of_val(reader.slice::<u64>(len.div_ceil(64))?);
                let words = bytes.slice_with_length(reader.position() - word_bytes, word_bytes);
                Some(BooleanBuffer::new(words, 0, len))
            }
            _ => return None,
        };
        let body = match (reader.byte()?, layout) {
            (PLAIN, _) => Body::Plain(Plain::read(reader, bytes, layout, len)?),
            (FRAME, Layout::Boolean | Layout::Integer { .. } | Layout::Float { .. }) => {
                Body::Frame(Frame::read(reader)?, Numbers::read(reader, len)?)
            }
            (DICTIONARY, _) => {
                let count = reader.varint().filter(|count| (1..=len).contains(count))?;
                let codes = Numbers::read(reader, len)?;
                Body::Dictionary(Plain::read(reader, bytes, layout, count)?, codes)
            }
            (FSST, Layout::String | Layout::Nested) => Body::Fsst(Fsst::read(reader, len)?),
            _ => return None,
        };
        reader.rest().is_empty().then_some(Self {
            data_type,
            len,
            validity,
            body,
        })
    }

    /// A bit for each row that is not NULL; `None` if no row is NULL.
    pub(crate) fn validity(&self) -> Option<&BooleanBuffer> {
        self.validity.as_ref()
    }

    fn nulls(&self, rows: Rows) -> Option<NullBuffer> {
        let nulls = self.validity.as_ref().map(|validity| match rows {
            Rows::All => validity.clone(),
            Rows::Only(positions) => BooleanBuffer::collect_bool(positions.len(), |index| {
                validity.value(positions[index].into())
            }),
        });
        nulls
            .map(NullBuffer::new)
            .filter(|nulls| nulls.null_count() > 0)
    }

    pub(crate) fn decode(&self, rows: Rows) -> Option<ArrayRef> {
        let nulls = self.nulls(rows);
        match &self.body {
            Body::Plain(values) => values.decode(self.data_type, rows, nulls),
            Body::Frame(frame, numbers) => {
                let bytes = Layout::of(self.data_type).fixed_bytes()?;
                fixed_array(self.data_type, frame.decode(numbers, rows, bytes)?, nulls)
            }
            Body::Dictionary(entries, codes) => {
                entries.look_up(self.data_type, codes, rows, rows.count(self.len), nulls)
            }
            Body::Fsst(strings) => {
                let (data, spans) = strings.decode(rows)?;
                decode_values(self.data_type, &data, &spans, nulls)
            }
        }
    }

    /// The rows of `selection` whose integer lies in `low..=high`, if the encoding can tell
    /// without decoding them.
    pub(crate) fn keep_between(
        &self,
        low: i128,
        high: i128,
        selection: &Selection,
    ) -> Option<Selection> {
        let Body::Frame(frame, numbers) = &self.body else {
            return None;
        };
        Some(self.without_nulls(frame.keep_between(numbers, low, high, selection)))
    }

    /// The rows of `selection` whose integer, less `low`, numbers a set bit of `bits`, if the
    /// encoding can tell without decoding them.
    pub(crate) fn keep_among(
        &self,
        low: i64,
        bits: &[u64],
        selection: &Selection,
    ) -> Option<Selection> {
        let Body::Frame(frame, numbers) = &self.body else {
            return None;
        };
        Some(self.without_nulls(frame.keep_among(numbers, low, bits, selection)))
    }

    /// The chunk's dictionary, if it has one.
    pub(crate) fn dictionary(&self) -> Option<ChunkDictionary<'_>> {
        let Body::Dictionary(entries, codes) = &self.body else {
            return None;
        };
        Some(ChunkDictionary {
            chunk: self,
            entries,
            codes,
        })
    }

    fn without_nulls(&self, selection: Selection) -> Selection {
        match &self.validity {
            Some(validity) => selection.intersect(validity),
            None => selection,
        }
    }

    #[cfg(test)]
    pub(super) fn describe(&self) -> String {
        match &self.body {
            Body::Plain(_) => "plain".to_owned(),
            Body::Frame(_, numbers) => format!("frame, {}", numbers.describe()),
            Body::Dictionary(_, codes) => format!("dictionary, {}", codes.describe()),
            Body::Fsst(_) => "fsst".to_owned(),
        }
    }
}

/// Lets a test run once for each distinct value, and then on the rows' codes.
pub(crate) struct ChunkDictionary<'a> {
    chunk: &'a Chunk<'a>,
    entries: &'a Plain<'a>,
    codes: &'a Numbers<'a>,
}

impl ChunkDictionary<'_> {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The distinct values, none of them NULL.
    pub(crate) fn entries(&self) -> Option<ArrayRef> {
        self.entries.decode(self.chunk.data_type, Rows::All, None)
    }

    /// The position among the entries of each of `rows`.
    pub(crate) fn codes(&self, rows: Rows) -> UInt32Array {
        let codes = self.codes.map(rows, |code| code as u32);
        UInt32Array::new(codes.into(), self.chunk.nulls(rows))
    }

    /// The rows of `selection` whose entry is set in `passes`.
    pub(crate) fn keep(&self, passes: &BooleanBuffer, selection: &Selection) -> Selection {
        let passes: Vec<bool> = passes.iter().collect();
        self.chunk
            .without_nulls(keep_codes(self.codes, &passes, selection))
    }
}
