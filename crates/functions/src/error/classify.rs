//! Gives a SQLSTATE and a place to the errors of DataFusion, Arrow and the parser.

use std::io;

use datafusion::arrow::error::ArrowError;
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;

use super::{Error, SqlState};

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        classify(&error)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        classify_arrow(&error)
    }
}

impl From<ParserError> for Error {
    fn from(error: ParserError) -> Self {
        classify_parser(&error)
    }
}

impl Error {
    /// A failed system call, where `action` completes "could not …".
    #[doc(hidden)]
    pub fn io(action: impl std::fmt::Display, error: &io::Error) -> Self {
        io_state(error).error(format!("could not {action}: {error}"))
    }
}

fn io_state(error: &io::Error) -> SqlState {
    use io::ErrorKind::*;
    match error.kind() {
        NotFound => SqlState::UNDEFINED_FILE,
        PermissionDenied => SqlState::INSUFFICIENT_PRIVILEGE,
        StorageFull | QuotaExceeded | FileTooLarge => SqlState::DISK_FULL,
        _ => SqlState::IO_ERROR,
    }
}

/// What DataFusion's functions say where PostgreSQL has a code of its own.
const KNOWN_MESSAGES: [(&str, SqlState); 6] = [
    ("overflow on abs(", SqlState::NUMERIC_VALUE_OUT_OF_RANGE),
    ("step can't be 0", SqlState::INVALID_PARAMETER_VALUE),
    ("negative count not allowed", SqlState::SUBSTRING_ERROR),
    (
        "Regular expression did not compile",
        SqlState::INVALID_REGULAR_EXPRESSION,
    ),
    (
        "NTILE requires",
        SqlState::INVALID_ARGUMENT_FOR_NTILE_FUNCTION,
    ),
    (
        "Percentile value must be",
        SqlState::NUMERIC_VALUE_OUT_OF_RANGE,
    ),
];

fn known_or(usual: SqlState, message: &str) -> Error {
    let known = KNOWN_MESSAGES
        .iter()
        .find(|(part, _)| message.contains(part));
    known.map_or(usual, |(_, state)| *state).error(message)
}

fn classify(error: &DataFusionError) -> Error {
    use DataFusionError::*;
    match error {
        Context(_, inner) => classify(inner),
        Shared(inner) => classify(inner),
        Collection(errors) if !errors.is_empty() => classify(&errors[0]),
        Diagnostic(diagnostic, inner) => match (classify(inner), diagnostic.span) {
            (error, Some(span)) if error.position.is_none() => {
                error.at(span.start.line, span.start.column)
            }
            (error, _) => error,
        },
        External(inner) => classify_foreign(inner.as_ref()),
        ArrowError(inner, _) => classify_arrow(inner),
        SQL(inner, _) => classify_parser(inner),
        SchemaError(inner, _) => classify_schema(inner),
        Plan(message) => classify_plan(message),
        NotImplemented(message) if message.starts_with("Physical plan does not support") => {
            let is_subquery = message.contains("<subquery>");
            SqlState::FEATURE_NOT_SUPPORTED.error(if is_subquery {
                "a subquery of this shape is not supported"
            } else {
                "an expression, such as an aggregate, is not allowed where it stands"
            })
        }
        NotImplemented(message) => SqlState::FEATURE_NOT_SUPPORTED.error(message),
        Configuration(message) => SqlState::INVALID_PARAMETER_VALUE.error(message),
        ResourcesExhausted(message) => SqlState::OUT_OF_MEMORY.error(message),
        Execution(message) if message == "Scalar subquery returned more than one row" => {
            SqlState::CARDINALITY_VIOLATION
                .error("more than one row returned by a subquery used as an expression")
        }
        Execution(message) => known_or(SqlState::DATA_EXCEPTION, message),
        ParquetError(inner) => SqlState::DATA_EXCEPTION.error(inner.to_string()),
        IoError(inner) => io_state(inner).error(inner.to_string()),
        ObjectStore(inner) => SqlState::IO_ERROR.error(inner.to_string()),
        other => SqlState::INTERNAL_ERROR.error(other.strip_backtrace()),
    }
}

fn classify_foreign(error: &(dyn std::error::Error + 'static)) -> Error {
    if let Some(error) = error.downcast_ref::<Error>() {
        error.clone()
    } else if let Some(error) = error.downcast_ref::<DataFusionError>() {
        classify(error)
    } else {
        SqlState::DATA_EXCEPTION.error(error.to_string())
    }
}

fn classify_arrow(error: &ArrowError) -> Error {
    use ArrowError::*;
    match error {
        ExternalError(inner) => classify_foreign(inner.as_ref()),
        DivideByZero => SqlState::DIVISION_BY_ZERO.error("division by zero"),
        ArithmeticOverflow(message) => SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(message),
        // Arrow has no variant for a value that does not fit its new type.
        CastError(message) | InvalidArgumentError(message)
            if [
                "Can't cast value",
                "to store in a Decimal",
                "Overflowing on",
            ]
            .iter()
            .any(|sign| message.contains(sign)) =>
        {
            SqlState::NUMERIC_VALUE_OUT_OF_RANGE
                .error("numeric value out of range")
                .with_detail(message)
        }
        CastError(message) | ParseError(message) => {
            SqlState::INVALID_TEXT_REPRESENTATION.error(message)
        }
        ComputeError(message) => known_or(SqlState::DATA_EXCEPTION, message),
        other => SqlState::DATA_EXCEPTION.error(other.to_string()),
    }
}

fn classify_parser(error: &ParserError) -> Error {
    let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
        return SqlState::STATEMENT_TOO_COMPLEX.error("the statement is nested too deeply");
    };
    // The parser puts the place only in its message.
    let placed = text.rsplit_once(" at Line: ").and_then(|(message, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some((message, line.parse().ok()?, column.parse().ok()?))
    });
    let (message, line, column) = placed.unwrap_or((text, 0, 0));
    SqlState::SYNTAX_ERROR
        .error(format!("syntax error: {message}"))
        .at(line, column)
}

fn classify_schema(error: &SchemaError) -> Error {
    let (error, column) = match error {
        SchemaError::FieldNotFound { field, .. } => {
            let message = format!("column \"{}\" does not exist", field.flat_name());
            (SqlState::UNDEFINED_COLUMN.error(message), field)
        }
        SchemaError::AmbiguousReference { field } => {
            let message = format!("column reference \"{}\" is ambiguous", field.flat_name());
            (SqlState::AMBIGUOUS_COLUMN.error(message), field)
        }
        other => return SqlState::DUPLICATE_COLUMN.error(other.to_string()),
    };
    match column.spans().first() {
        Some(span) => error.at(span.start.line, span.start.column),
        None => error,
    }
}

fn classify_plan(message: &str) -> Error {
    let missing_table = message
        .strip_prefix("table '")
        .and_then(|rest| rest.strip_suffix("' not found"));
    if let Some(name) = missing_table {
        let name = name.strip_prefix("plait.").unwrap_or(name);
        let name = name
            .strip_prefix("public.")
            .or(name.strip_prefix('.'))
            .unwrap_or(name);
        SqlState::UNDEFINED_TABLE.error(format!("relation \"{name}\" does not exist"))
    } else if message.starts_with("subquery uses ungrouped")
        || message.starts_with("Aggregate functions are not allowed")
    {
        SqlState::GROUPING_ERROR.error(message)
    } else if message.starts_with("Too many columns!")
        || message.starts_with("Source table contains")
    {
        SqlState::SYNTAX_ERROR.error(message)
    } else if message.starts_with("Invalid function") {
        SqlState::UNDEFINED_FUNCTION.error(message)
    } else {
        known_or(SqlState::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION, message)
    }
}
