//! `?`, `:name` and `$name` as the `$1` that Plait takes.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb::datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb::internal::tokens_of;
use plaitdb::{ScalarValue, SqlState};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyList, PyMapping, PyString, PyTuple};

use crate::errors::{Fallible, refuse};
use crate::to_sql::scalar;

/// Past this many, a connection forgets its statements and starts again.
const MOST_STATEMENTS: usize = 512;

pub(crate) struct Numbered {
    pub sql: String,
    /// Those of `$1`, `$2` and so on, if the parameters have names.
    names: Vec<String>,
}

/// A connection's statements, with parameters by position and by name.
#[derive(Default)]
pub(crate) struct Statements([Mutex<HashMap<String, Arc<Numbered>>>; 2]);

fn is_mapping(parameters: &Bound<'_, PyAny>) -> bool {
    let is_sequence =
        parameters.is_instance_of::<PyTuple>() || parameters.is_instance_of::<PyList>();
    !is_sequence
        && (parameters.is_instance_of::<PyDict>() || parameters.cast::<PyMapping>().is_ok())
}

impl Statements {
    pub(crate) fn numbered(
        &self,
        sql: &str,
        parameters: &Bound<'_, PyAny>,
    ) -> Fallible<Arc<Numbered>> {
        let by_name = is_mapping(parameters);
        let mut known = self.0[usize::from(by_name)].lock();
        if let Some(numbered) = known.get(sql) {
            return Ok(numbered.clone());
        }
        if known.len() == MOST_STATEMENTS {
            known.clear();
        }
        let numbered = Arc::new(Numbered::new(sql, by_name)?);
        known.insert(sql.to_owned(), numbered.clone());
        Ok(numbered)
    }
}

/// The bytes of the `:name` that starts at `tokens[index]`. In `a[1:n]` and `{a:b}` there is none.
fn colon_name(tokens: &[(Token, Range<usize>)], index: usize) -> Option<Range<usize>> {
    let [(Token::Colon, colon), (Token::Word(word), name), ..] = &tokens[index..] else {
        return None;
    };
    let follows_operand = matches!(tokens[..index].last(), Some((token, before)) if before.end == colon.start
        && matches!(token, Token::Word(_) | Token::Number(..) | Token::SingleQuotedString(_) | Token::RParen | Token::RBracket));
    (colon.end == name.start && word.quote_style.is_none() && !follows_operand)
        .then_some(colon.start..name.end)
}

impl Numbered {
    fn new(sql: &str, by_name: bool) -> Fallible<Self> {
        let (tokens, mut copied) = (tokens_of(sql)?, 0);
        let (mut numbered, mut names) = (String::new(), Vec::<String>::new());
        let (mut marks, mut has_numbers) = (0, false);
        for (index, (token, range)) in tokens.iter().enumerate() {
            let range = match colon_name(&tokens, index).filter(|_| by_name) {
                Some(name) => name,
                None if matches!(token, Token::Placeholder(_)) || &sql[range.clone()] == "?" => {
                    range.clone()
                }
                None => continue,
            };
            let (text, name) = (&sql[range.clone()], &sql[range.start + 1..range.end]);
            let is_named = !name.bytes().all(|byte| byte.is_ascii_digit());
            if is_named != by_name {
                let needed = if is_named { "a mapping" } else { "a sequence" };
                return refuse(
                    SqlState::UNDEFINED_PARAMETER,
                    format!("the placeholder {text} needs the parameters in {needed}"),
                );
            }
            let number = if is_named {
                let position = names.iter().position(|known| known == name);
                names.extend(position.is_none().then(|| name.to_owned()));
                position
                    .map_or(names.len(), |position| position + 1)
                    .to_string()
            } else if name.is_empty() {
                marks += 1;
                marks.to_string()
            } else {
                has_numbers = true;
                name.to_owned()
            };
            // The blanks keep it apart from a word beside it, as in `LIMIT?`.
            let gap = |beside: Option<char>| {
                if beside.is_some_and(|beside| beside.is_alphanumeric() || beside == '_') {
                    " "
                } else {
                    ""
                }
            };
            let (before, after) = (
                gap(sql[..range.start].chars().next_back()),
                gap(sql[range.end..].chars().next()),
            );
            numbered += &format!("{}{before}${number}{after}", &sql[copied..range.start]);
            copied = range.end;
        }
        if marks > 0 && has_numbers {
            return refuse(
                SqlState::SYNTAX_ERROR,
                "a statement cannot have both ? and numbered placeholders",
            );
        }
        Ok(Self {
            sql: numbered + &sql[copied..],
            names,
        })
    }

    pub(crate) fn values(&self, parameters: &Bound<'_, PyAny>) -> Fallible<Vec<ScalarValue>> {
        if let Ok(tuple) = parameters.cast::<PyTuple>().map(|tuple| tuple.iter())
            && self.names.is_empty()
        {
            return tuple.map(|value| scalar(&value)).collect();
        }
        if is_mapping(parameters) {
            let value = |name: &String| match parameters.get_item(name) {
                Err(error) if error.is_instance_of::<PyKeyError>(parameters.py()) => refuse(
                    SqlState::UNDEFINED_PARAMETER,
                    format!("no value was given for the parameter \"{name}\""),
                ),
                found => scalar(&found?),
            };
            return self.names.iter().map(value).collect();
        }
        let is_one_value = parameters.is_instance_of::<PyString>()
            || parameters.is_instance_of::<PyBytes>()
            || parameters.is_instance_of::<PyByteArray>();
        // A set has no order.
        let has_order =
            parameters.is_instance_of::<PyList>() || parameters.hasattr("__getitem__")?;
        match parameters.try_iter() {
            Ok(values) if has_order && !is_one_value && self.names.is_empty() => {
                values.map(|value| scalar(&value?)).collect()
            }
            _ => {
                let needed = if self.names.is_empty() {
                    "a sequence or a mapping"
                } else {
                    "a mapping"
                };
                refuse(
                    SqlState::UNDEFINED_PARAMETER,
                    format!(
                        "parameters must be in {needed}, not in a {}",
                        parameters.get_type().name()?
                    ),
                )
            }
        }
    }
}
