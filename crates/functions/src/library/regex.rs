//! Regular expressions and `SIMILAR TO`. Back-references and look-around are refused.

use regex::{Captures, Regex, RegexBuilder};

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::{Row, Value, give};
use crate::{Error, SqlState};

type Outcome = Result<Value, Error>;

/// PostgreSQL's escapes for the edges of words and of the text have other letters here.
fn translated(pattern: &str) -> String {
    let (mut out, mut characters) = (String::new(), pattern.chars());
    while let Some(next) = characters.next() {
        match (next == '\\').then(|| characters.next()).flatten() {
            None => out.push(next),
            Some('m') => out += r"\b{start}",
            Some('M') => out += r"\b{end}",
            Some('y') => out += r"\b",
            Some('Y') => out += r"\B",
            Some('Z') => out += r"\z",
            Some('b') => out += r"\x08",
            Some(sign) if !sign.is_alphanumeric() => {
                out += &regex::escape(sign.encode_utf8(&mut [0; 4]))
            }
            Some(letter) => out.extend(['\\', letter]),
        }
    }
    out
}

/// Makes it the row's last, unless it is already.
fn compile(row: &Row, pattern: &str, flags: &str) -> Result<(), Error> {
    let key = [flags, "\0", pattern];
    let is_same = |(known, _): &&(String, Regex)| {
        known.len() == flags.len() + 1 + pattern.len()
            && known.starts_with(flags)
            && known.ends_with(pattern)
            && known.as_bytes()[flags.len()] == 0
    };
    if row.last_regex.borrow().as_ref().filter(is_same).is_some() {
        return Ok(());
    }
    if let Some(unknown) = flags.chars().find(|flag| !"gicnmsxq".contains(*flag)) {
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error(format!("invalid regular expression option: \"{unknown}\"")));
    }
    let is_by_line = flags.contains(['n', 'm']);
    let mut builder = RegexBuilder::new(&if flags.contains('q') {
        regex::escape(pattern)
    } else {
        translated(pattern)
    });
    builder
        .case_insensitive(flags.rfind('i') > flags.rfind('c'))
        .multi_line(is_by_line)
        .dot_matches_new_line(!is_by_line)
        .ignore_whitespace(flags.contains('x'));
    let regex = builder.build().map_err(|cause| {
        SqlState::INVALID_REGULAR_EXPRESSION.error(format!(
            "invalid regular expression: {}",
            cause
                .to_string()
                .rsplit("error: ")
                .next()
                .unwrap_or_default()
        ))
    })?;
    row.last_regex.replace(Some((key.concat(), regex)));
    Ok(())
}

/// Runs `work` on the second argument as a pattern, and on the first.
fn with_regex(row: &Row, flags: &str, work: impl FnOnce(&Regex, &str) -> Outcome) -> Outcome {
    compile(row, row.text(1), flags)?;
    row.last_regex
        .borrow()
        .as_ref()
        .map_or(Ok(Value::Null), |(_, regex)| work(regex, row.text(0)))
}

/// The groups, or with none the whole match.
fn groups(found: &Captures) -> Value {
    found
        .iter()
        .skip(usize::from(found.len() > 1))
        .map(|group| group.map(|group| group.as_str()))
        .collect()
}

fn limit(flags: &str) -> usize {
    if flags.contains('g') { usize::MAX } else { 1 }
}

fn replace(row: &Row) -> Outcome {
    let replacement = |found: &Captures| {
        let (mut out, mut characters) = (String::new(), row.text(2).chars().peekable());
        while let Some(next) = characters.next() {
            match characters
                .next_if(|escaped| next == '\\' && matches!(escaped, '1'..='9' | '&' | '\\'))
            {
                None | Some('\\') => out.push(next),
                Some(group) => {
                    out += found
                        .get(group.to_digit(10).unwrap_or(0) as usize)
                        .map_or("", |group| group.as_str())
                }
            }
        }
        out
    };
    with_regex(row, row.text_or(3, ""), |regex, text| {
        give(
            regex
                .replacen(
                    text,
                    usize::from(!row.text_or(3, "").contains('g')),
                    replacement,
                )
                .into_owned(),
        )
    })
}

fn split(row: &Row) -> Outcome {
    with_regex(row, row.text_or(2, ""), |regex, text| {
        let (mut pieces, mut start) = (Vec::new(), 0);
        for found in regex.find_iter(text) {
            if found.end() > start && found.start() < text.len() {
                pieces.push(&text[std::mem::replace(&mut start, found.end())..found.start()]);
            }
        }
        Ok(pieces.into_iter().chain([&text[start..]]).collect())
    })
}

/// The regular expression that a pattern of `SIMILAR TO` stands for.
fn similar_to_escape(row: &Row) -> Outcome {
    let escape = row.text_or(1, "\\");
    if escape.chars().nth(1).is_some() {
        return Err(SqlState::INVALID_ESCAPE_SEQUENCE.error("invalid escape string"));
    }
    let (mut out, mut characters, mut is_in_class) =
        ("^(?:".to_owned(), row.text(0).chars(), false);
    while let Some(next) = characters.next() {
        match next {
            _ if escape.starts_with(next) => out.extend(
                characters
                    .next()
                    .into_iter()
                    .flat_map(|escaped| ['\\', escaped]),
            ),
            '[' | ']' => {
                is_in_class = next == '[';
                out.push(next);
            }
            '\\' => out += r"\\",
            _ if is_in_class => out.push(next),
            '%' => out += ".*",
            '_' => out.push('.'),
            '(' => out += "(?:",
            '.' | '^' | '$' => out.extend(['\\', next]),
            _ => out.push(next),
        }
    }
    give(out + ")$")
}

#[rustfmt::skip]
pub(super) fn all() -> Vec<Overload> {
    vec![
        define("regexp_like", &[Text, Text, Text], Bool, |row| with_regex(row, row.text_or(2, ""), |regex, text| give(regex.is_match(text)))).needing(2),
        define("regexp_match", &[Text, Text, Text], Of(&Text), |row| with_regex(row, row.text_or(2, ""), |regex, text| give(regex.captures(text).map(|found| groups(&found))))).needing(2),
        define("regexp_matches", &[Text, Text, Text], Of(&Of(&Text)), |row| {
            with_regex(row, row.text_or(2, ""), |regex, text| Ok(regex.captures_iter(text).take(limit(row.text_or(2, ""))).map(|found| groups(&found)).collect()))
        }).needing(2),
        define("regexp_replace", &[Text, Text, Text, Text], Text, replace).needing(3),
        define("regexp_split_to_array regexp_split_to_table", &[Text, Text, Text], Of(&Text), split).needing(2),
        define("regexp_count", &[Text, Text], Int, |row| with_regex(row, "", |regex, text| give(regex.find_iter(text).count()))),
        define("regexp_instr", &[Text, Text], Int, |row| with_regex(row, "", |regex, text| give(regex.find(text).map_or(0, |found| text[..found.start()].chars().count() + 1)))),
        define("regexp_substr", &[Text, Text], Text, |row| with_regex(row, "", |regex, text| give(regex.find(text).map(|found| found.as_str())))),
        define("substring", &[Text, Text], Text, |row| {
            with_regex(row, "", |regex, text| give(regex.captures(text).and_then(|found| found.get(usize::from(found.len() > 1))).map(|found| found.as_str())))
        }),
        define("similar_to_escape", &[Text, Text], Text, similar_to_escape).needing(1),
    ]
}
