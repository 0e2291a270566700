//! PostgreSQL's numbers and names for types.

use plaitdb_functions::SqlType::{self, *};

/// A type modifier counts the header of a value in.
const HEADER_BYTES: i32 = 4;

pub(super) struct PostgresType {
    pub oid: u32,
    pub array_oid: u32,
    pub name: &'static str,
    /// -1 if it varies.
    pub length: i16,
    pub category: char,
    /// What Plait holds its values as.
    pub held_as: SqlType,
}

const fn known(
    oid: u32,
    array_oid: u32,
    name: &'static str,
    length: i16,
    category: char,
    held_as: SqlType,
) -> PostgresType {
    PostgresType {
        oid,
        array_oid,
        name,
        length,
        category,
        held_as,
    }
}

/// Plait's own come first. The last three only arrive as parameters or come out of `pg_catalog`.
pub(super) static TYPES: [PostgresType; 22] = [
    known(16, 1000, "bool", 1, 'B', Boolean),
    known(17, 1001, "bytea", -1, 'U', Bytea),
    known(20, 1016, "int8", 8, 'N', BigInt),
    known(21, 1005, "int2", 2, 'N', SmallInt),
    known(23, 1007, "int4", 4, 'N', Integer),
    known(25, 1009, "text", -1, 'S', Text),
    known(700, 1021, "float4", 4, 'N', Real),
    known(701, 1022, "float8", 8, 'N', Double),
    known(1042, 1014, "bpchar", -1, 'S', Char(1)),
    known(1043, 1015, "varchar", -1, 'S', Varchar(1)),
    known(1082, 1182, "date", 4, 'D', Date),
    known(1083, 1183, "time", 8, 'D', Time(6)),
    known(1114, 1115, "timestamp", 8, 'D', Timestamp(6)),
    known(1184, 1185, "timestamptz", 8, 'D', TimestampTz(6)),
    known(1186, 1187, "interval", 16, 'T', Interval),
    known(1700, 1231, "numeric", -1, 'N', Numeric),
    known(2950, 2951, "uuid", 16, 'U', Uuid),
    known(114, 199, "json", -1, 'U', Json),
    known(3802, 3807, "jsonb", -1, 'U', Jsonb),
    known(18, 1002, "char", 1, 'Z', Text),
    known(19, 1003, "name", 64, 'S', Text),
    known(26, 1028, "oid", 4, 'N', BigInt),
];

/// That of its innermost items. A struct passes as text.
pub(super) fn item_type(sql_type: &SqlType) -> &'static PostgresType {
    let wanted = match sql_type {
        List(item) => return item_type(item),
        Decimal { .. } => &Numeric,
        other => other,
    };
    let is_like = |known: &&PostgresType| {
        std::mem::discriminant(&known.held_as) == std::mem::discriminant(wanted)
    };
    TYPES
        .iter()
        .find(is_like)
        .unwrap_or_else(|| item_type(&Text))
}

pub fn oid_of(sql_type: &SqlType) -> u32 {
    match sql_type {
        // PostgreSQL's arrays cannot be ragged.
        List(item) if matches!(**item, List(_)) => oid_of(&Text),
        List(item) => item_type(item).array_oid,
        other => item_type(other).oid,
    }
}

pub(crate) fn short_name(sql_type: &SqlType) -> &'static str {
    item_type(sql_type).name
}

/// Its name in `pg_type`.
pub(crate) fn type_label(sql_type: &SqlType) -> String {
    match sql_type {
        SqlType::Enum(members) => members.name().to_owned(),
        List(item) if !matches!(**item, List(_)) => format!("_{}", type_label(item)),
        other => short_name(other).to_owned(),
    }
}

/// In bytes, or -1 if that varies.
pub fn type_length(sql_type: &SqlType) -> i16 {
    if matches!(sql_type, List(_)) {
        -1
    } else {
        item_type(sql_type).length
    }
}

pub fn type_modifier(sql_type: &SqlType) -> i32 {
    match sql_type {
        Varchar(length) | Char(length) => *length as i32 + HEADER_BYTES,
        Decimal { precision, scale } => {
            (i32::from(*precision) << 16 | i32::from(*scale)) + HEADER_BYTES
        }
        Time(digits) | Timestamp(digits) | TimestampTz(digits) if *digits < 6 => (*digits).into(),
        List(item) if !matches!(**item, List(_)) => type_modifier(item),
        _ => -1,
    }
}

/// With whether the number is that of its array.
pub(super) fn find(oid: u32) -> Option<(&'static PostgresType, bool)> {
    let known = TYPES
        .iter()
        .find(|known| known.oid == oid || known.array_oid == oid)?;
    Some((known, known.array_oid == oid))
}

/// The type that holds any value of PostgreSQL's type.
pub fn type_with_oid(oid: u32) -> Option<SqlType> {
    let (known, is_array) = find(oid)?;
    let item = match &known.held_as {
        Varchar(_) | Char(_) => Text,
        other => other.clone(),
    };
    Some(if is_array { List(Box::new(item)) } else { item })
}

pub(super) fn format_type(oid: u32, modifier: i64) -> Option<String> {
    let (known, is_array) = find(oid)?;
    let size = modifier.saturating_sub(HEADER_BYTES.into());
    let name = match known.held_as {
        _ if item_type(&known.held_as).oid != known.oid => known.name.to_owned(),
        _ if modifier < 0 => known.held_as.base_name().to_owned(),
        Varchar(_) => Varchar(size as u32).to_string(),
        Char(_) => Char(size as u32).to_string(),
        Numeric => format!("numeric({},{})", size >> 16, size & 0xffff),
        Time(_) => Time(modifier as u8).to_string(),
        Timestamp(_) => Timestamp(modifier as u8).to_string(),
        TimestampTz(_) => TimestampTz(modifier as u8).to_string(),
        _ => known.held_as.to_string(),
    };
    Some(if is_array { name + "[]" } else { name })
}

pub(super) fn oid_named(name: &str) -> Option<u32> {
    let name = name
        .trim()
        .trim_start_matches("pg_catalog.")
        .replace('"', "");
    let listed = TYPES
        .iter()
        .find(|known| known.name == name)
        .map(|known| known.oid);
    listed.or_else(|| name.parse().ok().map(|parsed| oid_of(&parsed)))
}
