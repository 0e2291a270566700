//! Groups the stored types by how their values lie in memory, which is all that encodings need.

use arrow_schema::DataType;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Boolean,
    /// Also decimals, dates, times and timestamps.
    Integer {
        bytes: usize,
        signed: bool,
    },
    Float {
        bytes: usize,
    },
    /// Intervals and fixed-size binary: bytes that are only copied and compared.
    Opaque {
        bytes: usize,
    },
    /// Text and binary.
    String,
    /// Lists and structs.
    Nested,
}

impl Layout {
    /// The layout of a type that [`TableSchema`](super::TableSchema) has accepted.
    pub(crate) fn of(data_type: &DataType) -> Self {
        match (data_type, data_type.primitive_width()) {
            (DataType::Boolean, _) => Self::Boolean,
            (DataType::Utf8View | DataType::BinaryView, _) => Self::String,
            (DataType::FixedSizeBinary(bytes), _) => Self::Opaque {
                bytes: *bytes as usize,
            },
            (DataType::Interval(_), Some(bytes)) => Self::Opaque { bytes },
            (DataType::Float32 | DataType::Float64, Some(bytes)) => Self::Float { bytes },
            (_, Some(bytes)) => Self::Integer {
                bytes,
                signed: !data_type.is_unsigned_integer(),
            },
            (_, None) => Self::Nested,
        }
    }

    /// The size of each value, where all have the same. A stored boolean takes a byte.
    pub(crate) fn fixed_bytes(self) -> Option<usize> {
        match self {
            Self::Boolean => Some(1),
            Self::Integer { bytes, .. } | Self::Float { bytes } | Self::Opaque { bytes } => {
                Some(bytes)
            }
            Self::String | Self::Nested => None,
        }
    }
}
