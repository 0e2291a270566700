//! The types that a column may be declared with, and the Arrow type that holds each.
//!
//! A type's text form parses back to the same type; the catalog stores that form.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Field, IntervalUnit, TimeUnit,
};
use datafusion::common::utils::quote_identifier;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;

use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use serde::{Deserialize, Serialize};

use crate::disguise::{EnumType, JSON_FIELD, JSONB_FIELD, disguise_of, disguised_type};
use crate::{Error, SqlState};

pub(crate) const UTC: &str = "+00:00";

/// Digits after the point in a `numeric` declared without a scale. It is one that hardly any column
/// declares, since 38 digits of this scale are shown without padding zeros.
pub(crate) const NUMERIC_SCALE: i8 = 17;

/// Digits after the point in a quotient and an average.
pub(crate) const QUOTIENT_SCALE: i8 = 16;

/// Digits of a second that a time can hold.
pub(crate) const MICROSECOND_DIGITS: u8 = 6;

const MAX_CHARACTERS: u64 = 10_485_760;

/// The field metadata that carries a declared type which the Arrow type alone does not tell.
const DECLARED_TYPE_KEY: &str = "plait.type";

/// A declared SQL type.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub enum SqlType {
    Boolean,
    SmallInt,
    Integer,
    BigInt,
    Real,
    Double,
    Decimal {
        precision: u8,
        scale: i8,
    },
    /// `numeric` without a precision. It refuses digits that it cannot hold.
    Numeric,
    Text,
    Varchar(u32),
    /// Held without its trailing blanks, which mean nothing in this type.
    Char(u32),
    Bytea,
    Date,
    /// With the number of digits after the second.
    Time(u8),
    Timestamp(u8),
    TimestampTz(u8),
    Interval,
    Uuid,
    Json,
    Jsonb,
    Enum(Arc<EnumType>),
    List(Box<SqlType>),
    Struct(Vec<(String, SqlType)>),
}

impl SqlType {
    /// The Arrow type that holds values of this type.
    pub fn arrow(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::SmallInt => DataType::Int16,
            Self::Integer => DataType::Int32,
            Self::BigInt => DataType::Int64,
            Self::Real => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(*precision, *scale),
            Self::Numeric => DataType::Decimal128(DECIMAL128_MAX_PRECISION, NUMERIC_SCALE),
            Self::Text | Self::Varchar(_) | Self::Char(_) => DataType::Utf8View,
            Self::Bytea => DataType::BinaryView,
            Self::Date => DataType::Date32,
            Self::Time(_) => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp(_) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::TimestampTz(_) => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
            Self::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
            Self::Uuid => DataType::FixedSizeBinary(16),
            Self::Json => disguised_type(JSON_FIELD, DataType::Utf8View),
            Self::Jsonb => disguised_type(JSONB_FIELD, DataType::Utf8View),
            Self::Enum(members) => disguised_type(&members.tag(), DataType::Int16),
            Self::List(item) => DataType::new_list(item.arrow(), true),
            Self::Struct(fields) => DataType::Struct(
                fields
                    .iter()
                    .map(|(name, field)| Field::new(name, field.arrow(), true))
                    .collect(),
            ),
        }
    }

    /// The type that a column takes to store Arrow values of `data_type`.
    pub fn for_arrow(data_type: &DataType) -> Result<Self, Error> {
        use DataType::*;
        match disguise_of(data_type) {
            Some(JSON_FIELD) => return Ok(Self::Json),
            Some(JSONB_FIELD) => return Ok(Self::Jsonb),
            Some(tag) => {
                return EnumType::from_tag(tag)
                    .map(Self::Enum)
                    .ok_or_else(|| unsupported(tag));
            }
            None => {}
        }
        Ok(match data_type {
            Boolean => Self::Boolean,
            Int8 | UInt8 | Int16 => Self::SmallInt,
            UInt16 | Int32 => Self::Integer,
            UInt32 | Int64 => Self::BigInt,
            UInt64 => Self::Decimal {
                precision: 20,
                scale: 0,
            },
            Float16 | Float32 => Self::Real,
            Float64 => Self::Double,
            Decimal128(DECIMAL128_MAX_PRECISION, NUMERIC_SCALE) => Self::Numeric,
            Decimal256(_, scale) if *scale == NUMERIC_SCALE || *scale >= 2 * NUMERIC_SCALE => {
                Self::Numeric
            }
            Decimal32(precision, scale)
            | Decimal64(precision, scale)
            | Decimal128(precision, scale)
            | Decimal256(precision, scale) => {
                let most = DECIMAL128_MAX_PRECISION;
                Self::Decimal {
                    precision: precision
                        .saturating_add((*scale).min(0).unsigned_abs())
                        .min(most),
                    scale: (*scale).clamp(0, most as i8),
                }
            }
            Null | Utf8 | LargeUtf8 | Utf8View => Self::Text,
            FixedSizeBinary(16) => Self::Uuid,
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Self::Bytea,
            Date32 | Date64 => Self::Date,
            Time32(_) | Time64(_) => Self::Time(MICROSECOND_DIGITS),
            Timestamp(_, None) => Self::Timestamp(MICROSECOND_DIGITS),
            Timestamp(_, Some(_)) => Self::TimestampTz(MICROSECOND_DIGITS),
            Interval(_) | Duration(_) => Self::Interval,
            Dictionary(_, values) => Self::for_arrow(values)?,
            RunEndEncoded(_, values) => Self::for_arrow(values.data_type())?,
            List(item)
            | LargeList(item)
            | FixedSizeList(item, _)
            | ListView(item)
            | LargeListView(item) => Self::List(Box::new(Self::for_arrow(item.data_type())?)),
            Struct(fields) if !fields.is_empty() => Self::Struct(
                fields
                    .iter()
                    .map(|field| Ok((field.name().clone(), Self::for_arrow(field.data_type())?)))
                    .collect::<Result<_, Error>>()?,
            ),
            other => return Err(unsupported(other)),
        })
    }

    /// The type of a field, as declared if SQL declared it.
    pub fn for_field(field: &Field) -> Result<Self, Error> {
        match Self::declared_on(field) {
            Some(declared) => Ok(declared),
            None => Self::for_arrow(field.data_type()),
        }
    }

    pub(crate) fn declared_on(field: &Field) -> Option<Self> {
        let declared: Self = field.metadata().get(DECLARED_TYPE_KEY)?.parse().ok()?;
        (declared.arrow() == *field.data_type()).then_some(declared)
    }

    /// A field from which [`Self::for_field`] recovers this type.
    pub(crate) fn to_field(&self) -> Arc<Field> {
        let mut field = Field::new("", self.arrow(), true);
        if Self::for_arrow(field.data_type()).ok().as_ref() != Some(self) {
            field.set_metadata([(DECLARED_TYPE_KEY.to_owned(), self.to_string())].into());
        }
        Arc::new(field)
    }

    /// The type that SQL text names.
    pub fn for_sql(data_type: &ast::DataType) -> Result<Self, Error> {
        use ast::ArrayElemTypeDef::{AngleBracket, SquareBracket};
        use ast::DataType::*;
        use ast::ExactNumberInfo as Exact;
        use ast::TimezoneInfo::{Tz, WithTimeZone};
        Ok(match data_type {
            Bool | Boolean => Self::Boolean,
            SmallInt(None) | Int2(None) => Self::SmallInt,
            Int(None) | Integer(None) | Int4(None) => Self::Integer,
            BigInt(None) | Int8(None) => Self::BigInt,
            Real | Float4 | Float(Exact::Precision(1..=24)) => Self::Real,
            DoublePrecision | Float8 | Double(Exact::None) => Self::Double,
            Float(Exact::None | Exact::Precision(25..=53)) => Self::Double,
            Numeric(digits) | Decimal(digits) | Dec(digits) => match *digits {
                Exact::None => Self::Numeric,
                Exact::Precision(precision) => decimal(precision, 0)?,
                Exact::PrecisionAndScale(precision, scale) => decimal(precision, scale)?,
            },
            Text | String(None) => Self::Text,
            Varchar(length) | CharacterVarying(length) | CharVarying(length) => {
                characters(length)?.map_or(Self::Text, Self::Varchar)
            }
            Char(length) | Character(length) => Self::Char(characters(length)?.unwrap_or(1)),
            Bytea => Self::Bytea,
            Date => Self::Date,
            Time(digits, zone) if !matches!(zone, Tz | WithTimeZone) => {
                Self::Time(second_digits(*digits))
            }
            Timestamp(digits, Tz | WithTimeZone) => Self::TimestampTz(second_digits(*digits)),
            Timestamp(digits, _) => Self::Timestamp(second_digits(*digits)),
            Interval {
                fields: None,
                precision: None,
            } => Self::Interval,
            Uuid => Self::Uuid,
            JSON => Self::Json,
            JSONB => Self::Jsonb,
            Enum(members, None) => match &members[..] {
                [ast::EnumMember::Name(tag)] => EnumType::from_tag(tag).map(Self::Enum),
                _ => None,
            }
            .ok_or_else(|| {
                unsupported(data_type).with_detail("CREATE TYPE … AS ENUM makes an enum")
            })?,
            TsVector | TsQuery => {
                return Err(unsupported(data_type).with_detail("Plait has no full-text search"));
            }
            Custom(name, modifiers) if modifiers.is_empty() => {
                match name.to_string().to_lowercase().as_str() {
                    "bpchar" | "name" | "\"char\"" => Self::Text,
                    "oid" => Self::BigInt,
                    _ => return Err(unsupported(data_type)),
                }
            }
            Array(SquareBracket(item, _) | AngleBracket(item)) => {
                Self::List(Box::new(Self::for_sql(item)?))
            }
            Struct(fields, _) if !fields.is_empty() => {
                let mut members: Vec<(std::string::String, Self)> = Vec::new();
                for (index, field) in fields.iter().enumerate() {
                    let name = field.field_name.as_ref();
                    let name = name.map_or_else(|| format!("c{index}"), normalize_identifier);
                    if members.iter().any(|(earlier, _)| *earlier == name) {
                        let message = format!("field \"{name}\" specified more than once");
                        return Err(SqlState::DUPLICATE_COLUMN.error(message));
                    }
                    members.push((name, Self::for_sql(&field.field_type)?));
                }
                Self::Struct(members)
            }
            other => return Err(unsupported(other)),
        })
    }

    /// As users write it. The text form spells an enum out, so that it needs no catalog.
    pub fn sql_name(&self) -> String {
        self.spelled(&|members| match members.schema() {
            "public" => quote_identifier(members.name()).into_owned(),
            schema => format!(
                "{}.{}",
                quote_identifier(schema),
                quote_identifier(members.name())
            ),
        })
    }

    fn spelled(&self, name_of: &dyn Fn(&EnumType) -> String) -> String {
        let name = self.base_name();
        match self {
            Self::Decimal { precision, scale } => format!("{name}({precision},{scale})"),
            Self::Varchar(length) | Self::Char(length) => format!("{name}({length})"),
            Self::Time(digits) | Self::Timestamp(digits) | Self::TimestampTz(digits)
                if *digits != MICROSECOND_DIGITS =>
            {
                name.replacen(' ', &format!("({digits}) "), 1)
            }
            Self::Enum(members) => name_of(members),
            Self::List(item) => format!("{}[]", item.spelled(name_of)),
            Self::Struct(fields) => {
                let fields: Vec<String> = fields
                    .iter()
                    .map(|(name, field)| format!("{} {}", quoted(name), field.spelled(name_of)))
                    .collect();
                // Without the blank, two closing brackets would read as a shift operator.
                let gap = if fields.last().is_some_and(|last| last.ends_with('>')) {
                    " "
                } else {
                    ""
                };
                format!("struct<{}{gap}>", fields.join(", "))
            }
            _ => name.to_owned(),
        }
    }

    /// The enums within it.
    #[doc(hidden)]
    pub fn enums(&self) -> Vec<&Arc<EnumType>> {
        match self {
            Self::Enum(members) => vec![members],
            Self::List(item) => item.enums(),
            Self::Struct(fields) => fields.iter().flat_map(|(_, field)| field.enums()).collect(),
            _ => Vec::new(),
        }
    }

    /// The name without length or precision, as `information_schema` and errors give it.
    pub fn base_name(&self) -> &'static str {
        match self {
            Self::Boolean => "boolean",
            Self::SmallInt => "smallint",
            Self::Integer => "integer",
            Self::BigInt => "bigint",
            Self::Real => "real",
            Self::Double => "double precision",
            Self::Decimal { .. } | Self::Numeric => "numeric",
            Self::Text => "text",
            Self::Varchar(_) => "character varying",
            Self::Char(_) => "character",
            Self::Bytea => "bytea",
            Self::Date => "date",
            Self::Time(_) => "time without time zone",
            Self::Timestamp(_) => "timestamp without time zone",
            Self::TimestampTz(_) => "timestamp with time zone",
            Self::Interval => "interval",
            Self::Uuid => "uuid",
            Self::Json => "json",
            Self::Jsonb => "jsonb",
            Self::Enum(_) => "USER-DEFINED",
            Self::List(_) => "ARRAY",
            Self::Struct(_) => "STRUCT",
        }
    }
}

fn unsupported(name: impl fmt::Display) -> Error {
    SqlState::FEATURE_NOT_SUPPORTED.error(format!("type {name} is not supported"))
}

fn decimal(precision: u64, scale: i64) -> Result<SqlType, Error> {
    let most = DECIMAL128_MAX_PRECISION;
    if !(1..=u64::from(most)).contains(&precision) {
        let message = format!("NUMERIC precision {precision} must be between 1 and {most}");
        return Err(SqlState::INVALID_PARAMETER_VALUE.error(message));
    }
    if !(0..=precision as i64).contains(&scale) {
        let message = format!("NUMERIC scale {scale} must be between 0 and precision {precision}");
        return Err(SqlState::INVALID_PARAMETER_VALUE.error(message));
    }
    Ok(SqlType::Decimal {
        precision: precision as u8,
        scale: scale as i8,
    })
}

fn characters(length: &Option<ast::CharacterLength>) -> Result<Option<u32>, Error> {
    match length {
        None => Ok(None),
        Some(ast::CharacterLength::IntegerLength {
            length: length @ 1..=MAX_CHARACTERS,
            unit: None | Some(ast::CharLengthUnits::Characters),
        }) => Ok(Some(*length as u32)),
        Some(other) => Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
            "length {other} must be between 1 and {MAX_CHARACTERS} characters"
        ))),
    }
}

fn second_digits(declared: Option<u64>) -> u8 {
    declared.unwrap_or(u64::MAX).min(MICROSECOND_DIGITS.into()) as u8
}

/// The name that an identifier stands for: folded to lower case unless quoted.
pub fn normalize_identifier(identifier: &ast::Ident) -> String {
    match identifier.quote_style {
        Some(_) => identifier.value.clone(),
        None => identifier.value.to_ascii_lowercase(),
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl fmt::Display for SqlType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.spelled(&|members| format!("ENUM('{}')", members.tag())))
    }
}

impl FromStr for SqlType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parser = Parser::new(&GenericDialect).try_with_sql(text)?;
        let data_type = parser.parse_data_type()?;
        parser.expect_token(&Token::EOF)?;
        Self::for_sql(&data_type)
    }
}

impl From<SqlType> for String {
    fn from(sql_type: SqlType) -> Self {
        sql_type.to_string()
    }
}

impl TryFrom<String> for SqlType {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_form_parses_back() {
        let declared = [
            "bool",
            "int2",
            "int",
            "int8",
            "float(10)",
            "float",
            "decimal(38,38)",
            "numeric",
            "varchar",
            "varchar(3)",
            "char",
            "bytea",
            "date",
            "time(3)",
            "timestamp(0)",
            "timestamptz",
            "timestamp(2) with time zone",
            "interval",
            "uuid",
            "json",
            "jsonb[]",
            r#"enum('plait.enum ["public","mood",["it\u0027s"]]')"#,
            "varchar(2)[][]",
            r#"struct<a int, "B ""b" struct<c text[], d struct<e uuid> > >[]"#,
        ];
        for text in declared {
            let parsed: SqlType = text.parse().unwrap();
            assert_eq!(
                parsed.to_string().parse::<SqlType>().unwrap(),
                parsed,
                "{text}"
            );
            assert_eq!(
                SqlType::for_field(&parsed.to_field()).unwrap(),
                parsed,
                "{text}"
            );
        }
    }

    #[test]
    fn impossible_types_are_refused() {
        for text in [
            "decimal(39)",
            "decimal(3,4)",
            "varchar(0)",
            "timetz",
            "enum('a')",
            "int int",
        ] {
            assert!(text.parse::<SqlType>().is_err(), "{text}");
        }
    }
}
