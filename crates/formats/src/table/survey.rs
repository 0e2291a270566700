//! Tallies the columns of a file, and finds the rows at its ends that are no data.

use super::file::TextFile;
use super::{Effort, Request};
use crate::error::shown;
use crate::grid::{Form, Grid};
use crate::options::OddRows;
use crate::values::Tally;
use crate::{Block, Error, MOST_COLUMNS, Result, json};

const TOTAL_WORDS: [&str; 12] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "summe",
    "gesamt",
    "totale",
    "totaal",
    "somme",
    "suma",
    "overall",
];

#[derive(Default)]
pub(super) struct Survey {
    pub names: Vec<String>,
    pub tallies: Vec<Tally>,
    pub rows: u64,
    pub bytes: u64,
    pub empty_rows: u64,
    pub headers: u64,
    pub is_whole: bool,
    /// The offset and the line of each row that is left out.
    pub skipped: Vec<(u64, u64)>,
    /// Not yet in the tallies.
    first: Option<Edge>,
    last: Option<Edge>,
}

/// The first or the last row, with a tally for each cell.
struct Edge {
    offset: u64,
    line: u64,
    tallies: Vec<Tally>,
}

pub(super) fn is_total_word(text: &str) -> bool {
    TOTAL_WORDS.contains(&text.trim().trim_end_matches(':').to_lowercase().as_str())
}

impl Edge {
    fn of(grid: &Grid, row: usize) -> Self {
        let (line, offset) = (grid.line_of(row), grid.offset + grid.rows[row].start as u64);
        let tally = |cell| {
            let mut tally = Tally::default();
            grid.text_of(cell)
                .into_iter()
                .for_each(|text| tally.add(text, cell.form, || line));
            tally
        };
        Self {
            offset,
            line,
            tallies: grid.columns.iter().map(|cells| tally(cells[row])).collect(),
        }
    }

    fn first_word(&self) -> Option<&str> {
        Some(
            &self
                .tallies
                .iter()
                .find(|cell| cell.values > 0)?
                .word
                .as_ref()?
                .text,
        )
    }

    /// What it is, if it does not look like the rows in `others`.
    fn oddity(&self, others: &[Tally], is_last: bool) -> Option<&'static str> {
        let is_typed =
            |(column, _): &(&Tally, &Tally)| column.values > 0 && column.typed() == column.values;
        let typed = || others.iter().zip(&self.tallies).filter(is_typed);
        let (has_misfit, has_fit) = (
            typed().any(|(_, cell)| cell.word.is_some()),
            typed().any(|(_, cell)| cell.typed() > 0),
        );
        let blanks = others
            .iter()
            .zip(&self.tallies)
            .filter(|(column, cell)| column.values > 0 && cell.values == 0)
            .count();
        let is_sum = || typed().any(|(column, cell)| column.adds_up_to(cell));
        if is_last
            && self.first_word().is_some_and(is_total_word)
            && (has_misfit || (has_fit && blanks > 0) || is_sum())
        {
            return Some("a row of totals");
        }
        match is_last {
            _ if has_fit || !has_misfit || typed().count() < 2 => None,
            true => (blanks * 2 >= others.len()).then_some("a note below the table"),
            false => Some("a row of units or a second header"),
        }
    }
}

impl Survey {
    fn of_block(file: &TextFile, block: Block, request: &Request) -> Result<Self> {
        let (bytes, is_whole) = (block.bytes.len() as u64, block.is_last);
        let mut grid = file.grid(block)?;
        if let Some((place, error)) = grid
            .flawed
            .first()
            .filter(|_| request.options.rejects.is_none() && request.target.is_none())
        {
            return Err(super::convert::with_rejects_hint(
                error.clone().at_line(grid.line_at(place.start)),
            ));
        }
        let headers = std::mem::take(&mut grid.headers);
        grid.remove(&headers);
        let rows = grid.rows.len();
        let (first, last) = match file.layout {
            Some(_) => (
                (rows > 0).then(|| Edge::of(&grid, 0)),
                (rows > 1).then(|| Edge::of(&grid, rows - 1)),
            ),
            None => (None, None),
        };
        let inner = usize::from(first.is_some())..rows - usize::from(last.is_some());
        let mut tallies = vec![Tally::default(); grid.columns.len()];
        for (tally, cells) in tallies.iter_mut().zip(&grid.columns) {
            for row in inner.clone().filter(|row| cells[*row].form != Form::Null) {
                tally.add(&grid.text[cells[row].range()], cells[row].form, || {
                    grid.line_of(row)
                });
                // Nothing can change a column of words, unless JSON follows.
                if tally.word.is_some()
                    && tally.values > 64
                    && tally.typed() == 0
                    && file.layout.is_some()
                {
                    break;
                }
            }
        }
        (request.advance)(rows as u64)?;
        let (empty_rows, headers) = (grid.empty_rows, headers.len() as u64);
        Ok(Self {
            names: grid.names,
            tallies,
            rows: rows as u64,
            bytes,
            empty_rows,
            headers,
            is_whole,
            first,
            last,
            skipped: Vec::new(),
        })
    }

    fn add(&mut self, tallies: Vec<Tally>) {
        self.tallies
            .iter_mut()
            .zip(tallies)
            .for_each(|(own, other)| own.merge(other));
    }

    fn append(&mut self, next: Self) -> Result<()> {
        (self.rows, self.bytes, self.is_whole) = (
            self.rows + next.rows,
            self.bytes + next.bytes,
            next.is_whole,
        );
        (self.empty_rows, self.headers) = (
            self.empty_rows + next.empty_rows,
            self.headers + next.headers,
        );
        for edge in [next.first, next.last].into_iter().flatten() {
            let place = if self.first.is_none() {
                &mut self.first
            } else {
                &mut self.last
            };
            place
                .replace(edge)
                .into_iter()
                .for_each(|inner| self.add(inner.tallies));
        }
        if next.names.is_empty() {
            self.add(next.tallies);
            return Ok(());
        }
        for (name, tally) in next.names.into_iter().zip(next.tallies) {
            match self.names.iter().position(|known| *known == name) {
                Some(position) => self.tallies[position].merge(tally),
                None if self.names.len() == MOST_COLUMNS => {
                    return Err(json::too_many_keys());
                }
                None => {
                    self.names.push(name);
                    self.tallies.push(tally);
                }
            }
        }
        Ok(())
    }

    fn judge_edges(&mut self, rule: Option<OddRows>, has_header: bool) -> Result<()> {
        for (edge, is_last) in [(self.last.take(), true), (self.first.take(), false)] {
            let Some(edge) = edge else { continue };
            let is_judged =
                rule != Some(OddRows::Keep) && if is_last { self.is_whole } else { has_header };
            match edge.oddity(&self.tallies, is_last).filter(|_| is_judged) {
                None => self.add(edge.tallies),
                Some(_) if rule == Some(OddRows::Skip) => {
                    self.skipped.push((edge.offset, edge.line))
                }
                Some(oddity) => {
                    let word = edge
                        .tallies
                        .iter()
                        .find_map(|cell| cell.word.as_ref())
                        .map_or("", |word| &word.text);
                    let error = Error::malformed(format!(
                        "the row with {} looks like {oddity}, and not like data",
                        shown(word)
                    ));
                    return Err(error
                        .at_line(edge.line)
                        .settled_by("odd_rows", "skip or keep"));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn survey(file: &TextFile, request: &Request, effort: Effort) -> Result<Survey> {
    let names = file
        .layout
        .as_ref()
        .map_or(Vec::new(), |layout| layout.names.clone());
    let mut survey = Survey {
        tallies: vec![Tally::default(); names.len()],
        names,
        is_whole: true,
        ..Survey::default()
    };
    // Any later object could bring a new key.
    let is_brief = effort == Effort::Start && file.layout.is_some() && !file.has_semicolons();
    let (mut blocks, threads) = (
        file.blocks()?,
        if is_brief { 1 } else { request.threads.max(1) },
    );
    loop {
        let mut shares: Vec<Vec<Block>> = Vec::new();
        for _ in 0..threads {
            let share = std::iter::from_fn(|| blocks.next_block().transpose()).take(if is_brief {
                1
            } else {
                2
            });
            shares
                .extend(Some(share.collect::<Result<Vec<_>>>()?).filter(|share| !share.is_empty()));
        }
        let survey_all = |share: Vec<Block>| {
            share
                .into_iter()
                .map(|block| Survey::of_block(file, block, request))
                .collect::<Result<Vec<_>>>()
        };
        let Some(own) = shares.pop() else {
            survey.is_whole = true;
            break;
        };
        let parts = std::thread::scope(|scope| {
            let spawn =
                |share| std::thread::Builder::new().spawn_scoped(scope, || survey_all(share));
            let others = shares
                .into_iter()
                .map(spawn)
                .collect::<Result<Vec<_>, _>>()
                .map_err(|error| Error::io("start a thread", &error))?;
            let own = survey_all(own);
            let joined = others.into_iter().map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            joined.chain([own]).collect::<Result<Vec<_>>>()
        })?;
        parts
            .into_iter()
            .flatten()
            .try_for_each(|part| survey.append(part))?;
        if is_brief {
            break;
        }
    }
    let has_header = file
        .layout
        .as_ref()
        .is_some_and(|layout| layout.header.is_some());
    survey.judge_edges(request.odd_rows(), has_header)?;
    Ok(survey)
}
