//! What Plait adds to Flight SQL: a ticket that runs a statement in one round trip, and headers
//! with its command tag, its error and the state of the transaction.

use plaitdb::internal::{DeclaredTypes, SqlType, completion, declared_types_of};
use plaitdb::{Completion, Error, Outcome, SqlState, TransactionStatus};
use serde::{Deserialize, Serialize};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Code, Status};

/// The type of a ticket whose value is a statement's text.
pub const RUN_TICKET: &str = "type.googleapis.com/plait.Run";
/// The handle of a prepared statement is any bytes of this number and then the SQL, so that one
/// which the server does not know can be prepared on the spot.
pub const HANDLE_BYTES: usize = 8;
pub const CANCEL_ACTION: &str = "plait.Cancel";
/// Where a local client's relative paths start.
pub const DIRECTORY_HEADER: &str = "plait-directory-bin";
const REPORT_HEADER: &str = "plait-report-bin";
/// gRPC's headers hold some kilobytes in all.
const MOST_TEXT_BYTES: usize = 700;
const MOST_TYPES: usize = 200;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    /// As in PostgreSQL's protocol: I, T or E.
    transaction: Option<char>,
    /// Set if the statement has no rows.
    command: Option<String>,
    /// The kind of statement, if it has rows.
    query: Option<String>,
    /// The columns whose declared types say more than their Arrow types, by position.
    types: Vec<(usize, SqlType)>,
    count: Option<u64>,
    sqlstate: Option<String>,
    message: String,
    detail: Option<String>,
    position: Option<(u64, u64)>,
}

fn letter_of(status: TransactionStatus) -> char {
    match status {
        TransactionStatus::Open => 'T',
        TransactionStatus::Failed => 'E',
        _ => 'I',
    }
}

impl Report {
    fn headers(&self) -> MetadataMap {
        let mut headers = MetadataMap::new();
        headers.insert_bin(
            REPORT_HEADER,
            MetadataValue::from_bytes(&serde_json::to_vec(self).unwrap_or_default()),
        );
        headers
    }

    pub(crate) fn in_headers(headers: &MetadataMap) -> Option<Self> {
        serde_json::from_slice(&headers.get_bin(REPORT_HEADER)?.to_bytes().ok()?).ok()
    }

    pub(crate) fn transaction(&self) -> Option<TransactionStatus> {
        [
            TransactionStatus::Idle,
            TransactionStatus::Open,
            TransactionStatus::Failed,
        ]
        .into_iter()
        .find(|status| Some(letter_of(*status)) == self.transaction)
    }

    pub(crate) fn completion(&self) -> Option<Completion> {
        Some(completion(self.command.as_ref()?, self.count))
    }

    pub(crate) fn command(&self) -> &'static str {
        completion(self.query.as_deref().unwrap_or("SELECT"), None).command()
    }

    pub(crate) fn declared_types(&self, columns: usize) -> DeclaredTypes {
        let declared = |column| {
            self.types
                .iter()
                .find(|(position, _)| *position == column)
                .map(|(_, declared)| declared.clone())
        };
        Some((0..columns).map(declared).collect())
    }

    pub(crate) fn error(self) -> Error {
        let sqlstate = self
            .sqlstate
            .as_deref()
            .and_then(SqlState::from_code)
            .unwrap_or(SqlState::INTERNAL_ERROR);
        let (line, column) = self.position.unwrap_or_default();
        self.detail.into_iter().fold(
            sqlstate.error(self.message).at(line, column),
            Error::with_detail,
        )
    }
}

pub fn describe_outcome(outcome: &Outcome, transaction: TransactionStatus) -> MetadataMap {
    let (command, query, count) = match outcome {
        Outcome::Done(completion) => (
            Some(completion.command().to_owned()),
            None,
            completion.rows(),
        ),
        Outcome::Rows(rows) => (None, Some(rows.completion(0).command().to_owned()), None),
    };
    let declared = if let Outcome::Rows(rows) = outcome {
        declared_types_of(rows)
    } else {
        None
    };
    let types = declared
        .iter()
        .flat_map(|all| all.iter())
        .enumerate()
        .filter_map(|(position, declared)| match declared {
            Some(declared @ (SqlType::Decimal { .. } | SqlType::Varchar(_) | SqlType::Char(_))) => {
                Some((position, declared.clone()))
            }
            _ => None,
        });
    Report {
        types: types.take(MOST_TYPES).collect(),
        transaction: Some(letter_of(transaction)),
        command,
        query,
        count,
        ..Report::default()
    }
    .headers()
}

pub fn status_of(error: &Error, transaction: Option<TransactionStatus>) -> Status {
    let (sqlstate, cut) = (error.sqlstate().code(), |text: &str| {
        text[..text.floor_char_boundary(MOST_TEXT_BYTES)].to_owned()
    });
    let code = match (sqlstate, &sqlstate[..2]) {
        ("42501", _) => Code::PermissionDenied,
        ("42P01", _) => Code::NotFound,
        ("42P07", _) => Code::AlreadyExists,
        ("57014", _) => Code::Cancelled,
        (_, "28") => Code::Unauthenticated,
        (_, "0A") => Code::Unimplemented,
        (_, "40") => Code::Aborted,
        (_, "25" | "55") => Code::FailedPrecondition,
        (_, "53" | "54") => Code::ResourceExhausted,
        (_, "57") => Code::Unavailable,
        (_, "58" | "XX") => Code::Internal,
        _ => Code::InvalidArgument,
    };
    let report = Report {
        transaction: transaction.map(letter_of),
        sqlstate: Some(sqlstate.to_owned()),
        message: cut(error.message()),
        detail: error.detail().map(cut),
        position: error
            .position()
            .map(|(line, column)| (line as u64, column as u64)),
        ..Report::default()
    };
    Status::with_metadata(
        code,
        format!("{} (SQLSTATE {sqlstate})", cut(&error.to_string())),
        report.headers(),
    )
}
