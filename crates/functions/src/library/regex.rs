//! Regular expressions and `SIMILAR TO`. Back-references and look-around are refused.

use regex::{Captures, Match, Regex, RegexBuilder};

use super::overload::Kind::*;
use super::overload::{Overload, define};
use super::row::Row;
use super::value::{Outcome, Value, give};
use crate::{Error, SqlState};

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

/// The flags at `position`, for a function that has no use for `g`.
fn single_flags<'a>(row: &'a Row, position: usize) -> Result<&'a str, Error> {
    match row.text_or(position, "") {
        flags if flags.contains('g') => Err(SqlState::INVALID_PARAMETER_VALUE
            .error("this function does not support the \"global\" option")),
        flags => Ok(flags),
    }
}

/// An optional argument that is `least` by default.
fn at_least(row: &Row, position: usize, least: i64, name: &str) -> Result<usize, Error> {
    match row.optional(position, Row::int).unwrap_or(least) {
        number if number < least => Err(SqlState::INVALID_PARAMETER_VALUE
            .error(format!("invalid value for parameter \"{name}\": {number}"))),
        number => Ok(number as usize),
    }
}

/// From the character `start` on. Unlike with `captures_iter`, an empty match may follow another at once.
fn matches_from<'a>(
    regex: &'a Regex,
    text: &'a str,
    start: usize,
) -> impl Iterator<Item = Captures<'a>> {
    let boundary = |from: usize, skipped: usize| {
        text[from..]
            .char_indices()
            .map(|(at, _)| from + at)
            .chain([text.len()])
            .nth(skipped)
    };
    let mut next = boundary(0, start - 1);
    std::iter::from_fn(move || {
        let found = regex.captures_at(text, next?)?;
        next = boundary(found.get(0)?.end(), usize::from(found[0].is_empty()));
        Some(found)
    })
}

/// Of the arguments start and N, and those at `flags` and after it, which chooses a group.
fn locate(row: &Row, flags: usize, give_for: impl FnOnce(Option<Match>) -> Outcome) -> Outcome {
    let (start, number, group) = (
        at_least(row, 2, 1, "start")?,
        at_least(row, 3, 1, "n")?,
        at_least(row, flags + 1, 0, "subexpr")?,
    );
    with_regex(row, single_flags(row, flags)?, |regex, text| {
        let found = matches_from(regex, text, start).nth(number - 1);
        give_for(found.and_then(|found| {
            found.get(if found.len() == 1 && group == 1 {
                0
            } else {
                group
            })
        }))
    })
}

fn position(row: &Row) -> Outcome {
    let wants_end = at_least(row, 4, 0, "endoption")? > 0;
    locate(row, 5, |found| {
        give(found.map_or(0, |found| {
            row.text(0)[..if wants_end {
                found.end()
            } else {
                found.start()
            }]
                .chars()
                .count()
                + 1
        }))
    })
}

fn count(row: &Row) -> Outcome {
    let start = at_least(row, 2, 1, "start")?;
    with_regex(row, single_flags(row, 3)?, |regex, text| {
        give(matches_from(regex, text, start).count())
    })
}

fn replace_from(row: &Row) -> Outcome {
    let number = row.has(4).then(|| at_least(row, 4, 0, "n")).transpose()?;
    replace(
        row,
        row.text_or(5, ""),
        at_least(row, 3, 1, "start")?,
        number,
    )
}

/// Replaces the match of that `number`, or with 0 all.
fn replace(row: &Row, flags: &str, start: usize, number: Option<usize>) -> Outcome {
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
    with_regex(row, flags, |regex, text| {
        let (skipped, most) = match number {
            None => (0, limit(flags)),
            Some(0) => (0, usize::MAX),
            Some(number) => (number - 1, 1),
        };
        let (mut out, mut copied) = (String::new(), 0);
        for found in matches_from(regex, text, start).skip(skipped).take(most) {
            let place = found.get(0).map_or(copied..copied, |whole| whole.range());
            out.extend([&text[copied..place.start], &replacement(&found)]);
            copied = place.end;
        }
        give(out + &text[copied..])
    })
}

fn split(row: &Row) -> Outcome {
    with_regex(row, single_flags(row, 2)?, |regex, text| {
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
        define("regexp_like", &[Text, Text, Text], Bool, |row| with_regex(row, single_flags(row, 2)?, |regex, text| give(regex.is_match(text)))).needing(2),
        define("regexp_match", &[Text, Text, Text], Of(&Text), |row| with_regex(row, single_flags(row, 2)?, |regex, text| give(regex.captures(text).map(|found| groups(&found))))).needing(2),
        define("regexp_matches", &[Text, Text, Text], Of(&Of(&Text)), |row| {
            with_regex(row, row.text_or(2, ""), |regex, text| Ok(matches_from(regex, text, 1).take(limit(row.text_or(2, ""))).map(|found| groups(&found)).collect()))
        }).needing(2),
        define("regexp_replace", &[Text, Text, Text, Text], Text, |row| replace(row, row.text_or(3, ""), 1, None)).needing(3),
        define("regexp_replace", &[Text, Text, Text, Int, Int, Text], Text, replace_from).needing(4),
        define("regexp_split_to_array regexp_split_to_table", &[Text, Text, Text], Of(&Text), split).needing(2),
        define("regexp_count", &[Text, Text, Int, Text], Int, count).needing(2),
        define("regexp_instr", &[Text, Text, Int, Int, Int, Text, Int], Int, position).needing(2),
        define("regexp_substr", &[Text, Text, Int, Int, Text, Int], Text, |row| locate(row, 4, |found| give(found.map(|found| found.as_str())))).needing(2),
        define("substring", &[Text, Text], Text, |row| {
            with_regex(row, "", |regex, text| give(regex.captures(text).and_then(|found| found.get(usize::from(found.len() > 1))).map(|found| found.as_str())))
        }),
        // For DataFusion's operators.
        define("regex_of", &[Text], Text, |row| give(format!("(?s){}", translated(row.text(0))))),
        define("similar_to_escape", &[Text, Text], Text, similar_to_escape).needing(1),
    ]
}
