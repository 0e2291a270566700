//! Builds Arrow's string views over bytes that are already in memory, copying no string.
//!
//! Arrow's checked constructor validates each value on its own, which costs several times as much
//! as decoding it. The functions here establish the same guarantees in bulk, whatever bytes they
//! are given, and so are safe to call.

use std::sync::Arc;

use arrow_array::builder::make_view;
use arrow_array::types::{BinaryViewType, ByteViewType, StringViewType};
use arrow_array::{ArrayRef, GenericByteViewArray};
use arrow_buffer::{Buffer, NullBuffer};
use arrow_schema::DataType;

use super::{Numbers, Rows, Span};

/// A view holds a value up to this long within itself.
pub(super) const INLINE_BYTES: u32 = 12;

/// For each length, the bits of a view that hold the first bytes of the value.
static PREFIX_MASKS: [u128; INLINE_BYTES as usize + 2] = {
    let mut masks = [(u32::MAX as u128) << 32; INLINE_BYTES as usize + 2];
    let mut len = 0;
    while len <= INLINE_BYTES as usize {
        masks[len] = ((1 << (8 * len)) - 1) << 32;
        len += 1;
    }
    masks
};

/// Checked views of a text or binary column.
pub(super) struct Views {
    is_text: bool,
    /// Each is inline, or lies within `data`. If `is_text`, each is UTF-8.
    views: Vec<u128>,
    /// `None` if every view is inline, which opens fast paths in Arrow's kernels.
    data: Option<Buffer>,
}

impl Views {
    /// `None` if a span leaves `data`, or if text is not UTF-8.
    pub(super) fn new(data_type: &DataType, data: &Buffer, spans: &[Span]) -> Option<Self> {
        let bytes = data.as_slice();
        i32::try_from(bytes.len()).ok()?;
        let (mut in_bounds, mut longest, mut total) = (true, 0, 0);
        let mut views = Vec::with_capacity(spans.len());
        views.extend(spans.iter().map(|&span| {
            longest = longest.max(span.len);
            total += span.len as usize;
            view_of(bytes, span).unwrap_or_else(|| {
                in_bounds = false;
                0
            })
        }));
        let is_text = *data_type == DataType::Utf8View;
        (in_bounds && (!is_text || are_utf8(bytes, spans, total))).then(|| Self {
            is_text,
            views,
            data: (longest > INLINE_BYTES).then(|| data.clone()),
        })
    }

    /// Takes these views as a dictionary, and looks up the `codes` at `rows`.
    pub(super) fn look_up(self, codes: &Numbers, rows: Rows) -> Self {
        let dictionary = self.views.as_slice();
        let view = move |code| dictionary.get(code as usize).copied().unwrap_or(0);
        Self {
            views: codes.map(rows, view),
            ..self
        }
    }

    pub(super) fn into_array(self, nulls: Option<NullBuffer>) -> ArrayRef {
        if self.is_text {
            self.into_typed_array::<StringViewType>(nulls)
        } else {
            self.into_typed_array::<BinaryViewType>(nulls)
        }
    }

    #[allow(unsafe_code)]
    fn into_typed_array<T: ByteViewType>(self, nulls: Option<NullBuffer>) -> ArrayRef {
        assert!(self.is_text || !T::IS_UTF8);
        assert!(nulls.iter().all(|nulls| nulls.len() == self.views.len()));
        let buffers = Vec::from_iter(self.data);
        // SAFETY: `try_new` would succeed. Every view is empty or was made by `view_of` from bytes
        // within buffer 0, which is present unless all are inline; `new` checked that text is
        // UTF-8; and the lengths agree.
        Arc::new(unsafe {
            GenericByteViewArray::<T>::new_unchecked(self.views.into(), buffers, nulls)
        })
    }
}

/// Makes inline and long views by the same instructions, since lengths are hard to predict.
#[inline]
fn view_of(bytes: &[u8], span: Span) -> Option<u128> {
    let value = span.of(bytes)?;
    let Some(first) = bytes[span.start as usize..].first_chunk() else {
        return Some(make_view(value, 0, span.start));
    };
    let mask = PREFIX_MASKS[span.len.min(INLINE_BYTES + 1) as usize];
    let offset = std::hint::select_unpredictable(span.len > INLINE_BYTES, span.start, 0);
    Some(
        u128::from(span.len)
            | (u128::from_le_bytes(*first) << 32) & mask
            | u128::from(offset) << 96,
    )
}

/// Whether each of `spans`, which lie within `bytes` and add up to `total_bytes`, is UTF-8.
fn are_utf8(bytes: &[u8], spans: &[Span], total_bytes: usize) -> bool {
    // One pass over everything is quicker than a call for each value, unless few are wanted.
    if total_bytes * 16 >= bytes.len() {
        if bytes.is_ascii() {
            return true;
        }
        if let Ok(text) = str::from_utf8(bytes) {
            return spans
                .iter()
                .all(|span| span.len == 0 || text.get(span.range()).is_some());
        }
    }
    let mut values = spans.iter().map(|span| &bytes[span.range()]);
    values.all(|value| value.is_ascii() || str::from_utf8(value).is_ok())
}
