//! What the text of a cell can mean, and what that makes of a column.

mod arrays;
mod moment;
mod number;
mod settle;
mod tally;

pub(crate) use arrays::Reading;
pub(crate) use moment::DateOrder;
pub(crate) use number::Style;
pub(crate) use settle::{Habits, Kind};
pub(crate) use tally::{Example, Tally};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Number,
    Moment,
    Word,
}

/// `None` for a blank.
pub(crate) fn family_of(text: &str) -> Option<Family> {
    let text = text.trim();
    let is_number = [Style::Point, Style::Comma]
        .into_iter()
        .any(|style| number::parse(text, style).is_some());
    match () {
        _ if text.is_empty() => None,
        _ if is_number || text.bytes().all(|byte| byte.is_ascii_digit()) => Some(Family::Number),
        _ if moment::parse(text).is_some() => Some(Family::Moment),
        _ => Some(Family::Word),
    }
}

fn parse_boolean(text: &str) -> Option<bool> {
    match text {
        "t" => Some(true),
        "f" => Some(false),
        _ if text.eq_ignore_ascii_case("true") => Some(true),
        _ => text.eq_ignore_ascii_case("false").then_some(false),
    }
}

/// Without blanks around it. A blank is no value of any type but text.
#[inline]
fn trimmed(text: &str) -> Option<&str> {
    match text.as_bytes() {
        [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => Some(text),
        _ => Some(text.trim()).filter(|text| !text.is_empty()),
    }
}
