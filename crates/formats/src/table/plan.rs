//! Decides, from the surveys of its files, a table's columns and how each file's are read.

use std::sync::Arc;

use arrow_schema::{Field, Schema};

use super::file::TextFile;
use super::survey::Survey;
use super::{Request, Target, TextTable, match_names};
use crate::error::shown;
use crate::options::OddRows;
use crate::values::{DateOrder, Example, Habits, Kind, Reading, Style, Tally};
use crate::{Error, JSON_MARK, Result};

pub(super) struct FilePlan {
    pub file: TextFile,
    pub names: Vec<String>,
    /// For each column of the table, the field that has it.
    pub sources: Vec<Option<(usize, Reading)>>,
    /// The offsets of rows that are left out.
    pub skipped: Vec<u64>,
    pub drops_headers: bool,
    pub is_guess: bool,
    /// Whether its last row has yet to be judged.
    pub may_have_totals: bool,
}

/// The fields of a file that are columns, and not the effect of separators at the ends of lines.
fn real_fields(file: &TextFile, survey: &Survey) -> usize {
    let least = file
        .layout
        .as_ref()
        .map_or(survey.names.len(), |layout| layout.least_width);
    survey
        .tallies
        .iter()
        .rposition(|tally| tally.values > 0)
        .map_or(0, |last| last + 1)
        .max(least)
}

/// The target's column for each field.
fn place_in(
    target: &Target,
    file: &TextFile,
    names: &[String],
    has_stated_header: bool,
) -> Result<Vec<usize>> {
    let (names, columns): (Vec<&str>, _) =
        (names.iter().map(String::as_str).collect(), target.names());
    let header = file
        .layout
        .as_ref()
        .and_then(|layout| layout.header.as_ref());
    let is_named = (header.is_some() || file.layout.is_none()) && !target.is_strict;
    let written: Option<Vec<&str>> = header.map(|header| {
        header
            .iter()
            .take(names.len())
            .map(String::as_str)
            .collect()
    });
    let as_written = written
        .filter(|written| written.len() == names.len())
        .and_then(|written| match_names(&written, &columns));
    if let Some(found) = as_written
        .or_else(|| match_names(&names, &columns))
        .filter(|_| is_named)
    {
        return Ok(found);
    }
    let unknown = names
        .iter()
        .find(|name| match_names(&[name], &columns).is_none())
        .or(names.last());
    let is_any_known = names
        .iter()
        .any(|name| match_names(&[name], &columns).is_some());
    let is_by_position =
        file.layout.is_some() && (target.is_copy || (has_stated_header && !is_any_known));
    match unknown {
        _ if !is_named => Ok((0..columns.len()).collect()),
        None => Ok(Vec::new()),
        Some(_) if is_by_position && names.len() == columns.len() => {
            Ok((0..columns.len()).collect())
        }
        Some(name) => Err(
            Error::malformed(format!("the table has no column {}", shown(name)))
                .with_remedy(format!("its columns are {}", columns.join(", "))),
        ),
    }
}

pub(super) fn plan(files: Vec<(TextFile, Survey)>, request: &Request) -> Result<TextTable> {
    let (options, mut target) = (request.options, request.target.clone());
    let mut names: Vec<String> = target
        .iter()
        .flat_map(Target::names)
        .map(str::to_owned)
        .collect();
    let mut places = Vec::new();
    for (file, survey) in &files {
        let own = &survey.names[..real_fields(file, survey)];
        let mut place_of = |name: &String| {
            names
                .iter()
                .position(|known| known == name)
                .unwrap_or_else(|| {
                    names.push(name.clone());
                    names.len() - 1
                })
        };
        places.push(match &target {
            Some(target) => place_in(target, file, own, options.header.is_some())
                .map_err(|error| error.in_file(&file.input.name))?,
            None => own.iter().map(&mut place_of).collect(),
        });
    }
    let mut habits = Habits::default();
    files
        .iter()
        .flat_map(|(_, survey)| &survey.tallies)
        .for_each(|tally| habits.note(tally));

    let mut notes: Vec<String> = files
        .iter()
        .flat_map(|(file, survey)| notes_on_file(file, survey))
        .collect();
    let (mut fields, mut kept, mut sources) =
        (Vec::new(), Vec::new(), vec![Vec::new(); files.len()]);
    let has_rows = places.iter().any(|places| !places.is_empty());
    for (column, name) in names.iter().enumerate() {
        let given = target
            .as_ref()
            .map(|target| (&target.columns[column], target.is_strict));
        let fields_of: Vec<Option<usize>> = places
            .iter()
            .map(|places| places.iter().position(|place| *place == column))
            .collect();
        if has_rows && fields_of.iter().all(Option::is_none) {
            continue;
        }
        let known =
            given.map(|(column, is_strict)| if is_strict { Kind::Text } else { column.kind() });
        let tallies = || {
            files
                .iter()
                .zip(&fields_of)
                .filter_map(|((file, survey), field)| Some((file, &survey.tallies[(*field)?])))
        };
        let is_all = |test: fn((bool, bool)) -> bool| {
            !options.all_text
                && tallies().all(|(_, tally)| tally.values == 0 || test(tally.could_be()))
        };
        let is_number = known.map_or_else(|| is_all(|could| could.0), Kind::is_number);
        let is_moment = known.map_or_else(|| is_all(|could| could.1), Kind::is_moment);
        let mut spellings = Vec::new();
        for (file, tally) in tallies() {
            let placed = |error: Error| error.in_column(name).in_file(&file.input.name);
            let style = (is_number && file.layout.is_some())
                .then(|| tally.style(options, &habits, file.has_semicolons()))
                .transpose()
                .map_err(placed)?;
            let order = is_moment
                .then(|| tally.order(options, &habits))
                .transpose()
                .map_err(placed)?;
            spellings.push((tally, style.unwrap_or_default(), order.flatten()));
        }
        let kind = known.unwrap_or_else(|| Tally::kind_of(&spellings, &habits, options));
        notes.extend(
            notes_on_column(kind, known.is_none(), &spellings)
                .map(|note| format!("column \"{name}\" {note}")),
        );
        let mut spellings = spellings.into_iter();
        for ((sources, field), (file, _)) in sources.iter_mut().zip(fields_of).zip(&files) {
            let kind = if given.is_some_and(|(column, _)| column.is_json) && file.layout.is_none() {
                Kind::Json
            } else {
                kind
            };
            sources.push(field.and_then(|field| {
                spellings
                    .next()
                    .map(|(_, style, order)| (field, Reading { kind, style, order }))
            }));
        }
        let marks = (kind == Kind::Json).then(|| (JSON_MARK.to_owned(), String::new()));
        let new =
            || Field::new(name, kind.data_type(), true).with_metadata(marks.into_iter().collect());
        fields.push(given.map_or_else(new, |(column, _)| column.field.clone()));
        kept.extend(given.map(|(column, _)| column.clone()));
    }
    if fields.is_empty() {
        return Err(Error::malformed("the file has no columns")
            .in_file(files.first().map_or("", |(file, _)| &file.input.name)));
    }
    if let Some(target) = &mut target {
        target.columns = kept;
    }

    let is_strict = target.as_ref().is_some_and(|target| target.is_strict);
    // Among words alone, a row that repeats the header could be data.
    let has_types = fields
        .iter()
        .any(|field| Kind::for_type(field.data_type()) != Kind::Text);
    let rule = request.odd_rows();
    let drops_headers = has_types && !is_strict && options.odd_rows != Some(OddRows::Keep);
    let expected_rows = files.iter().map(|(file, survey)| match survey.is_whole {
        true => survey.rows,
        false => {
            (file.input.size().unwrap_or(0) as f64 / survey.bytes.max(1) as f64
                * survey.rows as f64) as u64
        }
    });
    let expected_rows = expected_rows.sum();
    let headers: u64 = files.iter().map(|(_, survey)| survey.headers).sum();
    notes.extend(
        (drops_headers && headers > 0)
            .then(|| "rows that repeat the header are left out".to_owned()),
    );
    let plans = files
        .into_iter()
        .zip(sources)
        .map(|((file, survey), sources)| FilePlan {
            file,
            names: survey.names,
            sources,
            skipped: survey.skipped.iter().map(|(offset, _)| *offset).collect(),
            drops_headers,
            is_guess: !survey.is_whole,
            may_have_totals: !survey.is_whole && rule != Some(OddRows::Keep),
        });
    Ok(TextTable {
        files: plans.collect(),
        schema: Arc::new(Schema::new(fields)),
        target,
        takes_bad_rows: options.rejects.is_some(),
        notes,
        expected_rows,
    })
}

fn notes_on_file(file: &TextFile, survey: &Survey) -> Vec<String> {
    let mut notes = vec![format!("\"{}\" is {}", file.input.name, file.description())];
    notes.extend(
        survey
            .skipped
            .iter()
            .map(|(_, line)| format!("line {line} is no data, and is left out")),
    );
    notes.extend(
        (survey.empty_rows > 0).then(|| "rows of nothing but separators are left out".to_owned()),
    );
    notes
}

fn notes_on_column(
    kind: Kind,
    is_new: bool,
    spellings: &[(&Tally, Style, Option<DateOrder>)],
) -> impl Iterator<Item = String> {
    let mut notes = Vec::new();
    for (tally, style, order) in spellings {
        notes.extend(
            (kind.is_number() && *style == Style::Comma).then(|| "has decimal commas".to_owned()),
        );
        notes.extend(order.filter(|_| kind.is_moment()).map(|order| match order {
            DateOrder::Dmy => "has the day first".to_owned(),
            DateOrder::Mdy => "has the month first".to_owned(),
            DateOrder::Ymd => "has the year first".to_owned(),
        }));
        notes.extend(
            (kind.is_moment() && tally.has_short_years)
                .then(|| "has years of two digits, read as 1969 to 2068".to_owned()),
        );
        if let Some(Example { line, text }) = tally
            .word
            .as_ref()
            .filter(|_| is_new && kind == Kind::Text && tally.typed() * 2 >= tally.values)
        {
            notes.push(format!("is text because of {} on line {line}", shown(text)));
        }
    }
    notes.dedup();
    notes.into_iter()
}
