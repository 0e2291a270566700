//! Column chunks: up to [`VECTOR_ROWS`] values of one column, compressed.
//!
//! [`ColumnEncoder`] picks an encoding for each chunk, and [`Chunk`] reads one in place. Every
//! encoding can produce any subset of its rows without decoding the others, so a scan pays for the
//! rows that pass its filters and a point read pays for one.
//!
//! Nothing here does I/O. A decoder returns `None` for bytes that no encoder wrote, and its caller
//! knows the file and offset to blame. No bytes make a decoder panic or build an invalid array.

mod arrays;
mod bits;
mod chunk;
mod dictionary;
mod encoder;
mod frame;
mod fsst;
mod numbers;
mod packed;
mod plain;
mod runs;
mod selection;
mod sketch;
mod spans;
mod stats;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
pub(crate) mod tuple;
mod value;
mod views;

pub(crate) use arrays::{string_values, test_between};
pub(crate) use chunk::Chunk;
pub(crate) use encoder::ColumnEncoder;
pub(crate) use numbers::Numbers;
pub(crate) use selection::{Rows, Selection};
pub(crate) use sketch::Sketch;
pub(crate) use spans::Span;
pub use stats::{ColumnStats, Scalar};
pub(crate) use value::{ValueEncoder, decode_values, flatten, put_integer};

/// The most rows in a column chunk, and so in a [`Vector`](crate::Vector).
pub const VECTOR_ROWS: usize = 8192;

/// The most bytes of values in a segment's vector, unless it has only one row.
pub(crate) const VECTOR_BYTES: usize = 16 << 20;

/// Arrow's views address a value with signed 32-bit numbers. This leaves room for its neighbours.
pub(crate) const MAX_VALUE_BYTES: usize = 1 << 30;

// Chunks are read in place, as slices of little-endian integers.
const _: () = assert!(cfg!(target_endian = "little"));
