//! Errors as a SQL client sees them: a SQLSTATE, a message, and perhaps a place in the text.

mod classify;

use std::fmt;

use datafusion::error::DataFusionError;

/// PostgreSQL's five-character code for a kind of error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SqlState(&'static str);

macro_rules! states {
    ($($name:ident = $code:literal,)*) => {
        impl SqlState {
            $(#[doc = concat!("SQLSTATE `", $code, "`.")] pub const $name: Self = Self($code);)*

            /// The state with this code, if it is one that Plait gives.
            pub fn from_code(code: &str) -> Option<Self> {
                [$(Self::$name),*].into_iter().find(|state| state.0 == code)
            }
        }
    };
}

states! {
    UNABLE_TO_CONNECT = "08001",
    CONNECTION_DOES_NOT_EXIST = "08003",
    CONNECTION_FAILURE = "08006",
    TRANSACTION_RESOLUTION_UNKNOWN = "08007",
    PROTOCOL_VIOLATION = "08P01",
    FEATURE_NOT_SUPPORTED = "0A000",
    CARDINALITY_VIOLATION = "21000",
    DATA_EXCEPTION = "22000",
    STRING_DATA_RIGHT_TRUNCATION = "22001",
    NUMERIC_VALUE_OUT_OF_RANGE = "22003",
    INVALID_DATETIME_FORMAT = "22007",
    DATETIME_FIELD_OVERFLOW = "22008",
    INVALID_TIME_ZONE_DISPLACEMENT_VALUE = "22009",
    NULL_VALUE_NOT_ALLOWED = "22004",
    SUBSTRING_ERROR = "22011",
    INVALID_ARGUMENT_FOR_NTILE_FUNCTION = "22014",
    INTERVAL_FIELD_OVERFLOW = "22015",
    INVALID_REGULAR_EXPRESSION = "2201B",
    INVALID_ARGUMENT_FOR_LOGARITHM = "2201E",
    INVALID_ARGUMENT_FOR_POWER_FUNCTION = "2201F",
    INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION = "2201G",
    INVALID_ESCAPE_SEQUENCE = "22025",
    UNTRANSLATABLE_CHARACTER = "22P05",
    SEQUENCE_GENERATOR_LIMIT_EXCEEDED = "2200H",
    DIVISION_BY_ZERO = "22012",
    CHARACTER_NOT_IN_REPERTOIRE = "22021",
    INVALID_PARAMETER_VALUE = "22023",
    INVALID_TEXT_REPRESENTATION = "22P02",
    INVALID_BINARY_REPRESENTATION = "22P03",
    BAD_COPY_FILE_FORMAT = "22P04",
    NOT_NULL_VIOLATION = "23502",
    FOREIGN_KEY_VIOLATION = "23503",
    UNIQUE_VIOLATION = "23505",
    CHECK_VIOLATION = "23514",
    INVALID_CURSOR_STATE = "24000",
    ACTIVE_SQL_TRANSACTION = "25001",
    READ_ONLY_SQL_TRANSACTION = "25006",
    NO_ACTIVE_SQL_TRANSACTION = "25P01",
    IN_FAILED_SQL_TRANSACTION = "25P02",
    IDLE_IN_TRANSACTION_SESSION_TIMEOUT = "25P03",
    INVALID_SQL_STATEMENT_NAME = "26000",
    INVALID_AUTHORIZATION_SPECIFICATION = "28000",
    INVALID_PASSWORD = "28P01",
    DEPENDENT_OBJECTS_STILL_EXIST = "2BP01",
    INVALID_CURSOR_NAME = "34000",
    EXTERNAL_ROUTINE_EXCEPTION = "38000",
    PROHIBITED_SQL_STATEMENT_ATTEMPTED = "38003",
    INVALID_SAVEPOINT_SPECIFICATION = "3B001",
    INVALID_SCHEMA_NAME = "3F000",
    SERIALIZATION_FAILURE = "40001",
    DEADLOCK_DETECTED = "40P01",
    SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION = "42000",
    INSUFFICIENT_PRIVILEGE = "42501",
    SYNTAX_ERROR = "42601",
    INVALID_NAME = "42602",
    DUPLICATE_COLUMN = "42701",
    AMBIGUOUS_COLUMN = "42702",
    UNDEFINED_COLUMN = "42703",
    UNDEFINED_OBJECT = "42704",
    DUPLICATE_OBJECT = "42710",
    DATATYPE_MISMATCH = "42804",
    WRONG_OBJECT_TYPE = "42809",
    GROUPING_ERROR = "42803",
    RESERVED_NAME = "42939",
    INVALID_FOREIGN_KEY = "42830",
    CANNOT_COERCE = "42846",
    UNDEFINED_FUNCTION = "42883",
    GENERATED_ALWAYS = "428C9",
    UNDEFINED_TABLE = "42P01",
    UNDEFINED_PARAMETER = "42P02",
    DUPLICATE_CURSOR = "42P03",
    DUPLICATE_PREPARED_STATEMENT = "42P05",
    DUPLICATE_SCHEMA = "42P06",
    DUPLICATE_TABLE = "42P07",
    INVALID_COLUMN_REFERENCE = "42P10",
    INVALID_TABLE_DEFINITION = "42P16",
    INVALID_OBJECT_DEFINITION = "42P17",
    DISK_FULL = "53100",
    OUT_OF_MEMORY = "53200",
    TOO_MANY_CONNECTIONS = "53300",
    PROGRAM_LIMIT_EXCEEDED = "54000",
    STATEMENT_TOO_COMPLEX = "54001",
    OBJECT_NOT_IN_PREREQUISITE_STATE = "55000",
    OBJECT_IN_USE = "55006",
    CANT_CHANGE_RUNTIME_PARAM = "55P02",
    LOCK_NOT_AVAILABLE = "55P03",
    QUERY_CANCELED = "57014",
    ADMIN_SHUTDOWN = "57P01",
    IO_ERROR = "58030",
    UNDEFINED_FILE = "58P01",
    SNAPSHOT_TOO_OLD = "72000",
    INTERNAL_ERROR = "XX000",
    DATA_CORRUPTED = "XX001",
}

impl SqlState {
    /// The code, such as `"23505"`.
    pub fn code(self) -> &'static str {
        self.0
    }

    /// An error of this kind.
    pub fn error(self, message: impl Into<String>) -> Error {
        Error {
            sqlstate: self,
            message: message.into(),
            detail: None,
            position: None,
            shows: None,
        }
    }

    /// An error of this kind, as the result of a function that DataFusion calls.
    #[doc(hidden)]
    pub fn fail<T>(self, message: impl Into<String>) -> Result<T, DataFusionError> {
        Err(self.error(message).into())
    }
}

impl serde::Serialize for SqlState {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.0)
    }
}

impl<'de> serde::Deserialize<'de> for SqlState {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Ok(Self::from_code(&String::deserialize(input)?).unwrap_or(Self::INTERNAL_ERROR))
    }
}

impl fmt::Display for SqlState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0)
    }
}

/// Why a statement failed. It has changed nothing, unless the connection or the disk failed
/// during its commit.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Error {
    sqlstate: SqlState,
    message: String,
    detail: Option<String>,
    position: Option<(usize, usize)>,
    /// The schema and name of the table whose values the detail shows.
    shows: Option<Box<(String, String)>>,
}

impl Error {
    /// The kind of error, for programs to branch on.
    pub fn sqlstate(&self) -> SqlState {
        self.sqlstate
    }

    /// The cause, for people. Its wording may change between releases.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether the transaction lost to another, so that running it again may succeed.
    pub fn is_retryable(&self) -> bool {
        [SqlState::SERIALIZATION_FAILURE, SqlState::DEADLOCK_DETECTED].contains(&self.sqlstate)
    }

    /// More about the cause, such as the key that was already there.
    pub fn detail(&self) -> Option<&str> {
        self.detail.as_deref()
    }

    /// The line and the character within it, both from 1, where the SQL is at fault.
    pub fn position(&self) -> Option<(usize, usize)> {
        self.position
    }

    /// Sets the [`detail`](Self::detail).
    #[must_use]
    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    /// A detail that only those who may read the table may see.
    #[doc(hidden)]
    #[must_use]
    pub fn with_values_of(mut self, schema: &str, table: &str, detail: String) -> Self {
        self.shows = Some(Box::new((schema.to_owned(), table.to_owned())));
        self.with_detail(detail)
    }

    #[doc(hidden)]
    #[must_use]
    pub fn for_reader_of(mut self, may_read: impl FnOnce(&str, &str) -> bool) -> Self {
        if self
            .shows
            .take()
            .is_some_and(|table| !may_read(&table.0, &table.1))
        {
            self.detail = None;
        }
        self
    }

    /// Adds where the fault lies, such as a column or a line of a file, to the detail.
    #[doc(hidden)]
    #[must_use]
    pub fn in_context(self, place: impl fmt::Display) -> Self {
        let detail = match &self.detail {
            Some(detail) => format!("{place}: {detail}"),
            None => place.to_string(),
        };
        self.with_detail(detail)
    }

    /// Line 0 is how the parser says that it knows no place.
    #[doc(hidden)]
    #[must_use]
    pub fn at(mut self, line: u64, column: u64) -> Self {
        if line > 0 {
            self.position = Some((line as usize, column as usize));
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)?;
        match &self.detail {
            Some(detail) => write!(formatter, " ({detail})"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}
