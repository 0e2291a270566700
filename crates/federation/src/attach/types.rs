//! Which of Plait's types holds each of PostgreSQL's.

use datafusion::arrow::datatypes::DECIMAL128_MAX_PRECISION;
use plaitdb_functions::SqlType;
use tokio_postgres::types::{Kind, Type};

use crate::table::Reading;

/// A modifier counts the header of a value in.
const HEADER_BYTES: i32 = 4;

pub(super) fn held_as(oid: u32, modifier: i32) -> (SqlType, Reading) {
    let known = Type::from_oid(oid);
    let held = known.as_ref().and_then(|known| match known.kind() {
        // Reading an array's text would round what a plain `numeric` cannot hold.
        Kind::Array(item) => {
            let item = scalar(item, modifier)
                .map(|(item, _)| item)
                .filter(|item| *item != SqlType::Numeric);
            let has_commas = *known != Type::BOX_ARRAY && known.name().starts_with('_');
            has_commas.then(|| {
                (
                    SqlType::List(Box::new(item.unwrap_or(SqlType::Text))),
                    Reading::AsText,
                )
            })
        }
        _ => scalar(known, modifier),
    });
    held.unwrap_or((SqlType::Text, Reading::AsText))
}

fn scalar(known: &Type, modifier: i32) -> Option<(SqlType, Reading)> {
    let length = u32::try_from(modifier - HEADER_BYTES).ok();
    let digits = u8::try_from(modifier).unwrap_or(6);
    let sql_type = match *known {
        Type::BPCHAR => {
            return Some((length.map_or(SqlType::Text, SqlType::Char), Reading::AsText));
        }
        Type::JSON => return Some((SqlType::Json, Reading::AsText)),
        Type::JSONB => return Some((SqlType::Jsonb, Reading::AsText)),
        Type::OID => return Some((SqlType::BigInt, Reading::AsBigInt)),
        Type::INET => return Some((SqlType::Text, Reading::AsAddress)),
        Type::BOOL => SqlType::Boolean,
        Type::INT2 => SqlType::SmallInt,
        Type::INT4 => SqlType::Integer,
        Type::INT8 => SqlType::BigInt,
        Type::FLOAT4 => SqlType::Real,
        Type::FLOAT8 => SqlType::Double,
        Type::NUMERIC => length.map_or(Some(SqlType::Numeric), decimal)?,
        Type::TEXT => SqlType::Text,
        Type::VARCHAR => length.map_or(SqlType::Text, SqlType::Varchar),
        Type::BYTEA => SqlType::Bytea,
        Type::DATE => SqlType::Date,
        Type::TIME => SqlType::Time(digits),
        Type::TIMESTAMP => SqlType::Timestamp(digits),
        Type::TIMESTAMPTZ => SqlType::TimestampTz(digits),
        Type::INTERVAL => SqlType::Interval,
        Type::UUID => SqlType::Uuid,
        _ => return None,
    };
    Some((sql_type, Reading::Plain))
}

/// The scale takes the low 11 bits, and may be negative or above the precision.
fn decimal(packed: u32) -> Option<SqlType> {
    let (precision, scale) = (
        (packed >> 16) as i32,
        ((packed & 0x7ff) ^ 1024) as i32 - 1024,
    );
    let precision = u8::try_from((precision - scale.min(0)).max(scale)).ok()?;
    (precision <= DECIMAL128_MAX_PRECISION).then_some(SqlType::Decimal {
        precision,
        scale: scale.max(0) as i8,
    })
}
