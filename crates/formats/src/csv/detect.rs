//! Finds the delimiter, the title and the header of a file from its start.

use std::collections::{BTreeMap, HashSet};

use super::{Layout, Records, Syntax};
use crate::blocks::count_lines;
use crate::options::OddRows;
use crate::table::match_names;
use crate::values::{Family, family_of};
use crate::{Error, Format, MOST_COLUMNS, ReadOptions, Result};

const DELIMITERS: [u8; 4] = *b",\t;|";
const SAMPLE_RECORDS: usize = 500;
const MOST_TITLE_RECORDS: usize = 50;

/// What is known of the table that the rows are for.
pub(crate) struct Expected<'a> {
    pub names: Vec<&'a str>,
    /// Whether each column takes only values that are no plain words.
    pub is_typed: Vec<bool>,
    pub is_copy: bool,
    pub is_strict: bool,
    pub takes_empty_rows: bool,
}

struct Record {
    start: usize,
    end: usize,
    fields: Vec<String>,
    is_flawed: bool,
}

impl Record {
    fn filled(&self) -> usize {
        self.fields
            .iter()
            .filter(|field| !field.trim().is_empty())
            .count()
    }

    /// Without the empty fields at its end.
    fn length(&self) -> usize {
        self.fields
            .iter()
            .rposition(|field| !field.trim().is_empty())
            .map_or(0, |last| last + 1)
    }

    fn family(&self, column: usize) -> Option<Family> {
        family_of(self.fields.get(column)?)
    }

    fn is_all_words(&self) -> bool {
        (0..self.fields.len())
            .all(|column| matches!(self.family(column), None | Some(Family::Word)))
    }

    fn names(&self) -> Vec<&str> {
        self.fields[..self.length()]
            .iter()
            .map(String::as_str)
            .collect()
    }
}

/// The start of the text under one syntax, without its blank lines.
struct Sample {
    syntax: Syntax,
    records: Vec<Record>,
    /// The most common number of fields.
    width: usize,
}

impl Sample {
    fn new(text: &str, syntax: Syntax, is_cut: bool) -> Self {
        let (mut reader, mut cells, mut records) =
            (Records::new(text, syntax), Vec::new(), Vec::new());
        while records.len() < SAMPLE_RECORDS {
            let (start, read) = (reader.offset(), reader.read(&mut cells));
            let (end, is_flawed) = (reader.offset(), read.is_err());
            if matches!(read, Ok(false)) || (is_cut && end == text.len() && !records.is_empty()) {
                break;
            }
            let fields: Vec<_> = cells
                .iter()
                .take(MOST_COLUMNS + 1)
                .map(|cell| reader.text_of(*cell).to_owned())
                .collect();
            if fields.len() > 1 || !text[start..end].trim().is_empty() {
                records.push(Record {
                    start,
                    end,
                    fields,
                    is_flawed,
                });
            }
        }
        let mut counts = BTreeMap::<usize, usize>::new();
        for record in records.iter().filter(|record| !record.is_flawed) {
            *counts.entry(record.fields.len()).or_default() += 1;
        }
        let width = counts
            .into_iter()
            .max_by_key(|(_, count)| *count)
            .map_or(1, |(width, _)| width);
        Self {
            syntax,
            records,
            width,
        }
    }

    /// The first record that could be a header or a row, and not a title.
    fn first_full(&self) -> Option<usize> {
        let longest = self
            .records
            .iter()
            .filter(|record| record.fields.len() == self.width)
            .map(Record::length)
            .max()?;
        let is_full = |record: &Record| {
            !record.is_flawed
                && record.filled() * 2 > longest
                && (record.fields.len() >= self.width || record.length() >= longest)
        };
        self.records
            .iter()
            .take(MOST_TITLE_RECORDS)
            .position(is_full)
    }

    /// How many records stand above the header.
    fn titles(&self) -> usize {
        let blanks = self
            .records
            .iter()
            .take_while(|record| record.filled() == 0)
            .count();
        let Some(full) = self.first_full().filter(|full| *full > blanks) else {
            return if blanks < self.records.len() {
                blanks
            } else {
                0
            };
        };
        let (above, rows) = (&self.records[blanks..full], &self.records[full..]);
        let is_clear = contrast(rows) == Some(true);
        // A padded title could as well be a header with unnamed columns.
        let is_title = |record: &Record| {
            is_clear
                || record.filled() == 0
                || (record.length() == 1 && (record.fields.len() == 1 || self.width > 2))
        };
        match (is_clear || rows[0].is_all_words()) && above.iter().all(is_title) {
            true => full,
            false => blanks,
        }
    }

    /// The greater, the likelier that the file has this syntax.
    fn score(&self, expected: Option<&Expected>) -> impl Ord + use<> {
        let rows = &self.records[self.titles()..];
        let is_split = self.width > 1 && rows.first().is_some_and(|first| first.fields.len() > 1);
        let agreeing = rows.iter().filter(|record| {
            !record.is_flawed
                && (record.fields.len() == self.width || record.length() == self.width)
        });
        let agreeing = agreeing.count();
        let tenths = agreeing * 10 / rows.len().max(1);
        // Lists within a column split every row alike too, but make a title of the true header.
        let splits_every_line = agreeing == self.records.len();
        let names_table = expected
            .zip(rows.first())
            .is_some_and(|(table, first)| match_names(&first.names(), &table.names).is_some());
        let fits_table =
            expected.is_some_and(|table| table.names.len() == self.width && tenths >= 5);
        // Decimal commas split every row alike, but then leave the true delimiter inside the fields.
        let fields = || rows.iter().take(20).flat_map(|record| &record.fields);
        let typed = fields()
            .filter(|field| family_of(field).is_some_and(|family| family != Family::Word))
            .count();
        let is_clean = !fields().any(|field| field.contains(['\t', ';', '|']));
        let flaws = rows.iter().filter(|record| record.is_flawed).count();
        (
            names_table,
            fits_table,
            is_split.then(|| {
                (
                    tenths,
                    splits_every_line,
                    is_clean,
                    typed * 4 / fields().count().max(1),
                    self.width,
                )
            }),
            std::cmp::Reverse(flaws),
        )
    }
}

/// Whether the first record is a header, if the types of the others tell.
fn contrast(records: &[Record]) -> Option<bool> {
    let (first, rows) = records.split_first()?;
    let mut verdict = None;
    for column in 0..first.fields.len() {
        let families: Vec<_> = rows.iter().filter_map(|row| row.family(column)).collect();
        let is_usual = |family: &Family| {
            families.iter().filter(|other| *other == family).count() * 2 > families.len()
        };
        match (
            [Family::Number, Family::Moment].into_iter().find(is_usual),
            first.family(column),
        ) {
            (Some(usual), Some(own)) if own != usual => return Some(true),
            (Some(_), Some(_)) => verdict = Some(false),
            _ => {}
        }
    }
    verdict.map(|_| has_years(first) && !rows.iter().any(has_years))
}

/// As the header `country,2023,2024` has.
fn has_years(record: &Record) -> bool {
    let numbers = record
        .fields
        .iter()
        .filter(|field| family_of(field) == Some(Family::Number));
    let years: Option<Vec<u16>> = numbers
        .map(|field| {
            field
                .trim()
                .parse()
                .ok()
                .filter(|year| (1800..2200).contains(year))
        })
        .collect();
    years.is_some_and(|years| years.len() > 1 && years.is_sorted_by(|one, next| one < next))
}

fn has_header(rows: &[Record], expected: Option<&Expected>) -> Result<bool> {
    let Some(first) = rows.first() else {
        return Ok(false);
    };
    let Some(table) = expected else {
        return Ok(contrast(rows).unwrap_or_else(|| first.is_all_words()));
    };
    let names = first.names();
    if let Some(found) = match_names(&names, &table.names) {
        return Ok(!table.is_copy
            || found.len() == table.names.len()
            || first.fields.len() != table.names.len());
    }
    let names_some = names
        .iter()
        .any(|name| match_names(&[name], &table.names).is_some());
    let mut typed =
        (0..first.fields.len()).filter(|column| table.is_typed.get(*column) == Some(&true));
    let is_row = typed.any(|column| {
        first
            .family(column)
            .is_some_and(|family| family != Family::Word)
    });
    if (table.is_copy && (is_row || !names_some)) || (is_row && !names_some) {
        return Ok(false);
    }
    match !table.is_copy && (names_some || contrast(rows) == Some(true)) {
        true => Ok(true),
        false => Err(Error::option(
            "the first line does not name the table's columns, and could be a header or a row",
        )
        .settled_by("header", "true or false")),
    }
}

fn after_lines(text: &str, lines: u64) -> usize {
    let mut at = 0;
    for _ in 0..lines {
        let Some(found) = text[at..].find(['\n', '\r']) else {
            return text.len();
        };
        at += found
            + if text[at + found..].starts_with("\r\n") {
                2
            } else {
                1
            };
    }
    at
}

/// The delimiter that Excel's `sep=;` names, and the length of that line.
fn declared_delimiter(text: &str) -> Option<(u8, usize)> {
    let end = after_lines(text, 1);
    match text[..end]
        .trim_end_matches(['\r', '\n'])
        .trim_matches('"')
        .as_bytes()
    {
        [start @ .., delimiter] if start.eq_ignore_ascii_case(b"sep=") => Some((*delimiter, end)),
        _ => None,
    }
}

fn best_sample(
    text: &str,
    is_cut: bool,
    delimiters: &[u8],
    options: &ReadOptions,
    expected: Option<&Expected>,
) -> Result<Sample> {
    let (quote, is_strict) = (
        options.quote.unwrap_or(b'"'),
        expected.is_some_and(|table| table.is_strict),
    );
    let mut escapes = vec![options.escape.unwrap_or(quote)];
    escapes
        .extend((options.escape.is_none() && !is_strict && text.contains("\\\"")).then_some(b'\\'));
    let null = options.null.as_deref().unwrap_or_default().as_bytes();
    let usable = delimiters
        .iter()
        .filter(|delimiter| **delimiter != quote && !null.contains(delimiter));
    let syntaxes = usable.flat_map(|delimiter| {
        escapes.iter().map(|escape| Syntax {
            delimiter: *delimiter,
            quote,
            escape: *escape,
            quotes_anywhere: is_strict,
        })
    });
    let may_be_postgres = expected.is_some_and(|table| table.is_copy)
        && !is_strict
        && text.contains(char::from(quote));
    let as_postgres = syntaxes
        .clone()
        .take(may_be_postgres.into())
        .map(|syntax| Syntax {
            quotes_anywhere: true,
            ..syntax
        });
    let syntaxes: Vec<_> = syntaxes.chain(as_postgres).collect();
    // Among equals the last is chosen.
    let samples = syntaxes
        .into_iter()
        .rev()
        .map(|syntax| Sample::new(text, syntax, is_cut));
    samples
        .max_by_key(|sample| sample.score(expected))
        .ok_or_else(|| Error::option("the delimiter, the quote and the text for NULL must differ"))
}

/// `text` is the start of the file, and `is_cut` says that more follows.
pub(crate) fn detect(
    text: &str,
    is_cut: bool,
    format: Format,
    options: &ReadOptions,
    expected: Option<&Expected>,
) -> Result<Layout> {
    let is_strict = expected.is_some_and(|table| table.is_strict);
    let mut top = after_lines(text, options.skip.unwrap_or(0));
    if top == text.len() && is_cut {
        return Err(Error::option(
            "the option skip passes over more than the first megabyte",
        ));
    }
    let is_fenced = !is_strict && text[top..].starts_with("```");
    top += after_lines(&text[top..], is_fenced.into());
    let declared = declared_delimiter(&text[top..]).filter(|_| !is_strict);
    top += declared.map_or(0, |(_, length)| length);
    let usual = if format == Format::Tsv { b'\t' } else { b',' };
    let mut delimiters = vec![
        options
            .delimiter
            .or(declared.map(|(delimiter, _)| delimiter))
            .unwrap_or(usual),
    ];
    if options.delimiter.is_none() && declared.is_none() && !is_strict {
        delimiters.extend(DELIMITERS.into_iter().filter(|other| *other != usual));
    }
    let sample = best_sample(&text[top..], is_cut, &delimiters, options, expected)?;

    let may_have_title = options.skip.is_none() && options.header != Some(false) && !is_strict;
    let titles = Some(sample.titles())
        .filter(|_| may_have_title)
        .unwrap_or(0);
    // To a COPY, lines are rows unless a header that names the columns follows them.
    let titles = match expected.filter(|table| table.is_copy && options.header.is_none()) {
        Some(_) if !has_header(&sample.records[titles..], expected)? => 0,
        _ => titles,
    };
    let records = &sample.records[titles..];
    if let ([title], [first, ..]) = (&sample.records[..titles], records)
        && (title.fields.len(), title.end) == (1, first.start)
        && delimiters.len() > 1
        && expected.is_none()
        && contrast(records) != Some(true)
    {
        let error =
            Error::option("the first line could be a title, or the header of a single column");
        return Err(error.settled_by(
            "skip",
            "1 for a title, or else the delimiter to a sign that the file lacks",
        ));
    }
    let has_header = options
        .header
        .or(is_strict.then_some(false))
        .map_or_else(|| has_header(records, expected), Ok)?;
    let (header, rows) = match records.split_first() {
        Some((first, rows)) if has_header => (Some(first), rows),
        _ => (None, records),
    };
    let line_at = |at: usize| count_lines(&text.as_bytes()[..at]) + 1;
    if let Some(header) =
        header.filter(|header| header.is_flawed || (is_cut && top + header.end == text.len()))
    {
        return Err(Error::malformed("the quotes of the header do not pair up")
            .at_line(line_at(top + header.start)));
    }

    let longest = rows
        .iter()
        .filter(|row| row.fields.len() == sample.width)
        .map(Record::length)
        .max()
        .unwrap_or(0);
    let (least_width, width) = match (header, expected) {
        (_, Some(table)) if is_strict => (table.names.len(), table.names.len()),
        (Some(header), _) if longest <= header.length() => (
            header.length().max(1),
            header.fields.len().max(sample.width),
        ),
        (Some(header), _) => (header.length().max(1), header.fields.len()),
        (None, Some(table)) if longest <= table.names.len() => {
            (table.names.len(), table.names.len().max(sample.width))
        }
        (None, Some(table)) => (table.names.len(), table.names.len()),
        (None, None) => (longest.max(1), sample.width),
    };
    if width > MOST_COLUMNS {
        return Err(Error::malformed(format!(
            "the file has more than {MOST_COLUMNS} columns"
        )));
    }
    let start = top + header.map_or(0, |header| header.end);
    let title_end = header.map_or(top, |header| top + header.start);
    // Only there is a row of separators likely to be a row of NULLs.
    let is_as_exported = title_end == 0
        && !text[..start].contains('\r')
        && (options.delimiter.is_some() || sample.syntax.delimiter == usual);
    let copies_empty_rows =
        expected.is_some_and(|table| table.is_copy && table.takes_empty_rows) && is_as_exported;
    let table_names: Vec<_> = expected
        .iter()
        .flat_map(|table| &table.names)
        .map(|name| (*name).to_owned())
        .collect();
    Ok(Layout {
        syntax: sample.syntax,
        null: options.null.clone().unwrap_or_default(),
        start: (start as u64, line_at(start)),
        title_lines: line_at(title_end) - 1,
        names: column_names(header.map_or(&table_names, |header| &header.fields), width),
        header: header.map(|header| header.fields.clone()),
        // Short rows are padded, which must not make a small file take gigabytes.
        least_width: least_width.clamp(width / 16, width),
        keeps_empty_rows: is_strict
            || width == 1
            || options
                .odd_rows
                .map_or(copies_empty_rows, |rule| rule == OddRows::Keep),
        is_strict,
        is_fenced,
    })
}

/// In lower case, so that SQL needs no quotes for them, and all different.
fn column_names(header: &[String], width: usize) -> Vec<String> {
    let tidy = |column: usize| {
        let words = header.get(column).into_iter().flat_map(|name| {
            name.split(|next: char| {
                next.is_whitespace() || next.is_control() || matches!(next, '\u{feff}' | '\u{200b}')
            })
        });
        let name = words
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
            .to_lowercase();
        if name.is_empty() {
            format!("column{}", column + 1)
        } else {
            name
        }
    };
    let mut names: Vec<String> = (0..width).map(tidy).collect();
    let (mut taken, mut seen): (HashSet<String>, _) =
        (names.iter().cloned().collect(), BTreeMap::new());
    for name in &mut names {
        let count = seen.entry(name.clone()).or_insert(0);
        *count += 1;
        if *count > 1 {
            let free = (*count..)
                .map(|number| format!("{name}_{number}"))
                .find(|numbered| !taken.contains(numbered));
            *name = free.unwrap_or_default();
            taken.insert(name.clone());
        }
    }
    names
}
