//! Why a file cannot be read, and where.

use std::io;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    Io(io::ErrorKind),
    Malformed,
    Encoding,
    /// An option is wrong, or one is needed.
    Option,
    /// A [`Cast`](crate::Cast) has refused a value, with this SQLSTATE.
    Refused(&'static str),
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}{}", self.detail().map(|detail| format!(" ({detail})")).unwrap_or_default())]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    place: Box<Place>,
}

#[derive(Clone, Debug, Default)]
struct Place {
    file: Option<String>,
    line: Option<u64>,
    column: Option<String>,
    remedy: Option<String>,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            place: Box::default(),
        }
    }

    pub(crate) fn malformed(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    pub(crate) fn option(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Option, message)
    }

    pub(crate) fn io(action: &str, error: &io::Error) -> Self {
        Self::new(
            ErrorKind::Io(error.kind()),
            format!("could not {action}: {error}"),
        )
    }

    #[must_use]
    pub fn in_file(mut self, file: &str) -> Self {
        self.place.file.get_or_insert_with(|| file.to_owned());
        self
    }

    pub(crate) fn at_line(mut self, line: u64) -> Self {
        self.place.line = Some(line);
        self
    }

    pub(crate) fn in_column(mut self, column: &str) -> Self {
        self.place.column = Some(column.to_owned());
        self
    }

    pub(crate) fn with_remedy(mut self, remedy: impl Into<String>) -> Self {
        self.place.remedy = Some(remedy.into());
        self
    }

    /// Names the option both as SQL and Python spell it and as the command line does.
    pub(crate) fn settled_by(self, option: &str, values: &str) -> Self {
        let flag = option.replace('_', "-");
        self.with_remedy(format!("set the option {option} (--{flag}) to {values}"))
    }

    pub fn line(&self) -> Option<u64> {
        self.place.line
    }

    pub fn column(&self) -> Option<&str> {
        self.place.column.as_deref()
    }

    /// The place, and what to do.
    pub fn detail(&self) -> Option<String> {
        let Place {
            file,
            line,
            column,
            remedy,
        } = &*self.place;
        let place = [
            file.as_ref().map(|file| format!("\"{file}\"")),
            line.map(|line| format!("line {line}")),
            column.as_ref().map(|column| format!("column \"{column}\"")),
        ];
        let place = place
            .into_iter()
            .flatten()
            .reduce(|all, part| format!("{all}, {part}"));
        place
            .into_iter()
            .chain(remedy.clone())
            .reduce(|place, remedy| format!("{place}: {remedy}"))
    }
}

/// The start of a value, for a message.
pub(crate) fn shown(text: &str) -> String {
    let mut characters = text.chars();
    let start: String = characters.by_ref().take(60).collect();
    format!("\"{start}{}\"", characters.next().map_or("", |_| "…"))
}
