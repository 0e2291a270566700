//! Values as PostgreSQL writes them in text, and back. Whatever is written reads back the same.

mod datetime;
mod input;
mod nested;
mod output;

pub(crate) use datetime::{check_calendar, durations_as_intervals};
pub(crate) use input::{parse_array, parse_bytea, parse_in_zone, refusal_of};
pub use nested::split_list;
pub use output::TextFormatter;
