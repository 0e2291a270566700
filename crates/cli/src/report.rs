//! Messages on standard error.

use std::fmt::{Display, Write as _};
use std::io::Write;

use plaitdb::Error;
use unicode_width::UnicodeWidthStr;

/// How much of a long line is shown on each side of the fault.
const CONTEXT_CHARACTERS: usize = 60;

/// Where a statement or command came from.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub file: Option<&'a str>,
    pub first_line: usize,
    pub text: &'a str,
}

pub(crate) fn note(message: impl Display) {
    // With standard error closed there is nobody left to tell.
    let _ = writeln!(std::io::stderr(), "{message}");
}

/// `text` with control characters spelled out, so that data cannot drive the terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() {
            true => shown.extend(character.escape_default()),
            false => shown.push(character),
        }
    }
    shown
}

pub(crate) fn report(error: &Error, origin: Option<Origin>) {
    let lines = |text: &str| text.lines().map(printable).collect::<Vec<_>>().join("\n");
    let (line, column) = error.position().unwrap_or((1, 0));
    let line_in_script = origin.map_or(line, |origin| origin.first_line + line - 1);
    let mut out = String::new();
    if let Some(file) = origin.and_then(|origin| origin.file) {
        let _ = write!(out, "{file}:{line_in_script}: ");
    }
    let _ = write!(
        out,
        "ERROR:  {} (SQLSTATE {})",
        lines(error.message()),
        error.sqlstate()
    );
    if let Some(source) = origin
        .filter(|origin| column > 0 && !plaitdb::internal::mentions_secret(origin.text))
        .and_then(|origin| origin.text.lines().nth(line - 1))
    {
        let excerpt = |skip: usize, take: usize| {
            let characters = source.chars().skip(skip).take(take);
            printable(
                &characters
                    .map(|character| if character == '\t' { ' ' } else { character })
                    .collect::<String>(),
            )
        };
        let start = (column - 1).saturating_sub(CONTEXT_CHARACTERS);
        let cut = |is_cut: bool| if is_cut { "..." } else { "" };
        let before = format!(
            "LINE {line_in_script}: {}{}",
            cut(start > 0),
            excerpt(start, column - 1 - start)
        );
        let after = excerpt(column - 1, CONTEXT_CHARACTERS);
        let more = cut(source
            .chars()
            .nth(column - 1 + CONTEXT_CHARACTERS)
            .is_some());
        let _ = write!(
            out,
            "\n{before}{after}{more}\n{}^",
            " ".repeat(before.width())
        );
    }
    if let Some(detail) = error.detail() {
        let _ = write!(out, "\nDETAIL:  {}", lines(detail));
    }
    note(out);
}
