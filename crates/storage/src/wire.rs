//! Writes and reads the small fields of stored structures. Every read is checked.

use bytemuck::Pod;

/// Appends `value` as LEB128.
#[inline]
pub(crate) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    if value < 0x80 {
        return out.push(value as u8);
    }
    if value >> 56 != 0 {
        return put_wide_varint(out, value.into());
    }
    // One word and a cut is faster than a push for each byte.
    let (mut word, mut last) = (0, 0);
    while value >= 0x80 {
        word |= (value & 0x7f | 0x80) << (8 * last);
        (value, last) = (value >> 7, last + 1);
    }
    let end = out.len() + last + 1;
    out.extend_from_slice(&(word | value << (8 * last)).to_le_bytes());
    out.truncate(end);
}

/// Appends `value` zigzagged, so that small negative numbers stay short.
pub(crate) fn put_signed(out: &mut Vec<u8>, value: i128) {
    put_wide_varint(out, ((value << 1) ^ (value >> 127)) as u128);
}

fn put_wide_varint(out: &mut Vec<u8>, mut value: u128) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Appends `bytes` after their length.
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends zeros until the length is a multiple of `alignment`.
pub(crate) fn pad(out: &mut Vec<u8>, alignment: usize) {
    out.resize(out.len().next_multiple_of(alignment), 0);
}

/// Appends `values` so that [`Reader::slice`] can read them in place.
pub(crate) fn put_slice<T: Pod>(out: &mut Vec<u8>, values: &[T]) {
    pad(out, size_of::<T>());
    out.extend_from_slice(bytemuck::cast_slice(values));
}

/// A cursor over stored bytes. Each method returns `None` if they end early or make no sense.
pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    pub(crate) fn position(&self) -> usize {
        self.position
    }

    pub(crate) fn rest(&self) -> &'a [u8] {
        &self.bytes[self.position..]
    }

    pub(crate) fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let taken = self.rest().get(..len)?;
        self.position += len;
        Some(taken)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub(crate) fn varint<T: TryFrom<u128>>(&mut self) -> Option<T> {
        let value = match self.byte()? {
            small @ ..0x80 => small.into(),
            first => self.finish_varint(first)?,
        };
        value.try_into().ok()
    }

    fn finish_varint(&mut self, first: u8) -> Option<u128> {
        let mut value = u128::from(first & 0x7f);
        for shift in (7..128).step_by(7) {
            let byte = self.byte()?;
            value |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    pub(crate) fn signed(&mut self) -> Option<i128> {
        let zigzag: u128 = self.varint()?;
        Some((zigzag >> 1) as i128 ^ -((zigzag & 1) as i128))
    }

    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.varint()?;
        self.take(len)
    }

    pub(crate) fn skip_padding(&mut self, alignment: usize) -> Option<()> {
        self.take(self.position.next_multiple_of(alignment) - self.position)
            .map(drop)
    }

    /// Borrows `len` values. The reader's bytes must start at an address aligned for them.
    pub(crate) fn slice<T: Pod>(&mut self, len: usize) -> Option<&'a [T]> {
        self.skip_padding(size_of::<T>())?;
        bytemuck::try_cast_slice(self.take(len.checked_mul(size_of::<T>())?)?).ok()
    }
}
