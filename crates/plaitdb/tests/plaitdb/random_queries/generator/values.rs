//! Each kind has one sequence of values, in which a value's place is its rank. Columns and
//! literals all draw on its start, so that joins and filters find matches.

use super::dice::Dice;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Dense, and small enough that arithmetic cannot overflow.
    Integer,
    /// Always of scale 2, since PostgreSQL prints each value with a scale of its own.
    Decimal,
    /// Quarters, whose sum is the same in any order.
    Float,
    Negative,
    /// Most are alike in their low 32 bits.
    Sparse,
    /// The ranks go round the four ends of `bigint` and `integer`.
    Extreme,
    Date,
    Text,
    Boolean,
}

impl Kind {
    pub fn is_small_number(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal | Self::Float)
    }

    pub fn is_whole_number(self) -> bool {
        matches!(
            self,
            Self::Integer | Self::Negative | Self::Sparse | Self::Extreme
        )
    }

    pub fn compares_with(self, other: Self) -> bool {
        self == other
            || (self.is_small_number() && other.is_small_number())
            || (self.is_whole_number() && other.is_whole_number())
    }

    /// As an `INSERT` takes it. Values of different ranks differ, except for booleans.
    pub fn value(self, rank: usize, dice: &Dice) -> String {
        let rank = rank as i64;
        let dense = if rank % 16 == 3 { -1 - rank / 16 } else { rank };
        let fraction = if rank % 4 == 2 { "25" } else { "00" };
        match self {
            Self::Integer => dense.to_string(),
            Self::Decimal => format!("{dense}.{fraction}"),
            Self::Float if rank == 0 => dice.pick(&["'0'", "'-0'"]).to_owned(),
            Self::Float => format!("'{dense}.{fraction}'"),
            Self::Negative => (-rank).to_string(),
            Self::Sparse => ((dense / 2) * (1 << 32) + dense % 2).to_string(),
            Self::Extreme => match rank % 4 {
                0 => i64::MAX - rank / 4,
                1 => i64::MIN + rank / 4,
                2 => i64::from(i32::MAX) - rank / 4,
                _ => i64::from(i32::MIN) + rank / 4,
            }
            .to_string(),
            // They straddle the epoch.
            Self::Date => {
                let (year, month, day) = (1969 + rank % 4, 1 + rank / 112 % 12, 1 + rank / 4 % 28);
                format!("'{year}-{month:02}-{day:02}'")
            }
            // Arrow keeps up to 12 bytes in a string's view, and the first 4 of a longer one.
            Self::Text => match rank % 4 {
                _ if rank == 2 => "''".to_owned(),
                0 => format!("'k{rank}'"),
                1 => format!("'keys that differ at the end {rank}'"),
                2 => format!("'keys{rank:08}'"),
                _ => format!("'keys{rank:09}'"),
            },
            Self::Boolean => (rank % 2 == 0).to_string(),
        }
    }

    /// One of the commoner values, as an expression of this kind.
    pub fn literal(self, dice: &Dice) -> String {
        let value = self.value(dice.skewed_below(40), dice);
        match self {
            Self::Float => format!("{value}::float8"),
            Self::Date => format!("DATE {value}"),
            _ => value,
        }
    }
}
