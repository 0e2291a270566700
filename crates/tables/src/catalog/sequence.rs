//! What the catalog records about a sequence. Its value is kept elsewhere, outside transactions.

use plaitdb_functions::{Error, SqlState, SqlType};
use plaitdb_storage::SequenceId;
use serde::{Deserialize, Serialize};

use super::RelationName;

/// A stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SequenceDefinition {
    pub name: RelationName,
    #[serde(rename = "type")]
    pub sql_type: SqlType,
    pub increment: i64,
    pub minimum: i64,
    pub maximum: i64,
    pub start: i64,
    pub cycles: bool,
    pub(crate) sequence_id: u64,
}

/// What a statement says about a sequence. The rest stays as it is, or takes its default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SequenceOptions {
    /// For an identity column's sequence, whose name is otherwise made up.
    pub name: Option<String>,
    pub sql_type: Option<SqlType>,
    pub increment: Option<i64>,
    /// The inner `None` asks for the default.
    pub minimum: Option<Option<i64>>,
    pub maximum: Option<Option<i64>>,
    pub start: Option<i64>,
    pub cycles: Option<bool>,
    /// The inner `None` stands for the start.
    pub restart: Option<Option<i64>>,
}

impl SequenceDefinition {
    pub(crate) fn id(&self) -> SequenceId {
        SequenceId(self.sequence_id)
    }

    pub(crate) fn new(
        name: RelationName,
        id: SequenceId,
        options: &SequenceOptions,
        old: Option<&Self>,
    ) -> Result<Self, Error> {
        let refuse = |problem: &str| Err(SqlState::INVALID_PARAMETER_VALUE.error(problem));
        let sql_type = options.sql_type.as_ref().or(old.map(|old| &old.sql_type));
        let sql_type = sql_type.cloned().unwrap_or(SqlType::BigInt);
        let Some((least, most)) = limits(&sql_type) else {
            return refuse("sequence type must be smallint, integer, or bigint");
        };
        let increment = options
            .increment
            .or(old.map(|old| old.increment))
            .unwrap_or(1);
        // A bound that was the old type's own becomes the new type's.
        let (old_least, old_most) = old.and_then(|old| limits(&old.sql_type)).unzip();
        let kept = |bound: Option<i64>, old_limit, limit| {
            bound.map(|b| if Some(b) == old_limit { limit } else { b })
        };
        let minimum =
            (options.minimum).unwrap_or(kept(old.map(|old| old.minimum), old_least, least));
        let maximum = (options.maximum).unwrap_or(kept(old.map(|old| old.maximum), old_most, most));
        let minimum = minimum.unwrap_or(if increment > 0 { 1 } else { least });
        let maximum = maximum.unwrap_or(if increment > 0 { most } else { -1 });
        let start = options.start.or(old.map(|old| old.start));
        let start = start.unwrap_or(if increment > 0 { minimum } else { maximum });
        let is_within = |value| (minimum..=maximum).contains(&value);
        match () {
            _ if increment == 0 => refuse("INCREMENT must not be zero"),
            _ if minimum < least || maximum > most => {
                refuse("MINVALUE or MAXVALUE is out of range for the sequence's type")
            }
            _ if minimum >= maximum => refuse("MINVALUE must be less than MAXVALUE"),
            _ if !is_within(start) || !options.restart.flatten().is_none_or(is_within) => {
                refuse("a sequence must start between its MINVALUE and its MAXVALUE")
            }
            _ => Ok(Self {
                name,
                sql_type,
                increment,
                minimum,
                maximum,
                start,
                cycles: options
                    .cycles
                    .or(old.map(|old| old.cycles))
                    .unwrap_or(false),
                sequence_id: id.0,
            }),
        }
    }
}

fn limits(sql_type: &SqlType) -> Option<(i64, i64)> {
    match sql_type {
        SqlType::SmallInt => Some((i16::MIN.into(), i16::MAX.into())),
        SqlType::Integer => Some((i32::MIN.into(), i32::MAX.into())),
        SqlType::BigInt => Some((i64::MIN, i64::MAX)),
        _ => None,
    }
}
