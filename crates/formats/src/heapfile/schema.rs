//! The columns of a heap file, and the catalog files that list them.

use std::str::FromStr;
use std::sync::Arc;

use arrow_schema::{DataType, Field, Schema, SchemaRef};

use super::{PAGE_BYTES, STRING_BYTES};
use crate::error::shown;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldType {
    Int,
    String,
}

impl FieldType {
    pub(super) fn bytes(self) -> usize {
        match self {
            Self::Int => 4,
            Self::String => 4 + STRING_BYTES,
        }
    }
}

/// At least one, and no more than fit a page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns {
    pub(super) fields: Vec<(String, FieldType)>,
    /// Positions of those that a catalog marks `pk`.
    pub key: Vec<usize>,
}

impl Columns {
    pub fn new(fields: Vec<(String, FieldType)>) -> Result<Self> {
        let columns = Self {
            fields,
            key: Vec::new(),
        };
        match columns.tuple_bytes() {
            0 => Err(Error::option("a heap file needs at least one column")),
            PAGE_BYTES.. => Err(Error::option(format!(
                "a tuple of these columns does not fit a page of {PAGE_BYTES} bytes"
            ))),
            _ => Ok(columns),
        }
    }

    pub(super) fn tuple_bytes(&self) -> usize {
        self.fields.iter().map(|(_, kind)| kind.bytes()).sum()
    }

    pub fn schema(&self) -> SchemaRef {
        let field = |(name, kind): &(String, FieldType)| {
            Field::new(
                name,
                if *kind == FieldType::Int {
                    DataType::Int32
                } else {
                    DataType::Utf8View
                },
                true,
            )
        };
        Arc::new(Schema::new(
            self.fields.iter().map(field).collect::<Vec<_>>(),
        ))
    }
}

impl FromStr for Columns {
    type Err = Error;

    /// A count of integers, or a list such as `int,string` or `id int pk, name string`.
    fn from_str(text: &str) -> Result<Self> {
        if let Ok(count) = text.trim().parse::<usize>() {
            return Self::new(
                (0..count.min(PAGE_BYTES))
                    .map(|position| (format!("field{position}"), FieldType::Int))
                    .collect(),
            );
        }
        let (mut fields, mut key) = (Vec::new(), Vec::new());
        for (position, declared) in text.to_lowercase().split(',').enumerate() {
            let mut words: Vec<&str> = declared.split_whitespace().collect();
            key.extend(words.pop_if(|last| *last == "pk").map(|_| position));
            let kind = match words.pop().filter(|_| words.len() < 2) {
                Some("int") => FieldType::Int,
                Some("string") => FieldType::String,
                _ => {
                    let error = Error::option(format!(
                        "{} is not a column of a heap file",
                        shown(declared.trim())
                    ));
                    return Err(
                        error.with_remedy("give a count of integers, or a list such as int,string")
                    );
                }
            };
            fields.push((
                words
                    .pop()
                    .map_or_else(|| format!("field{position}"), str::to_owned),
                kind,
            ));
        }
        Ok(Self {
            key,
            ..Self::new(fields)?
        })
    }
}

/// Each line is `name (column type, …)`, and the table's file is `name.dat`.
pub fn parse_catalog(text: &str) -> Result<Vec<(String, Columns)>> {
    let table = |line: &str| {
        let parts = line
            .strip_suffix(')')
            .and_then(|line| line.split_once('('))
            .filter(|(name, _)| !name.trim().is_empty());
        let (name, columns) = parts.ok_or_else(|| {
            Error::malformed("expected a table such as: movie (id int, name string)")
        })?;
        Ok((name.trim().to_owned(), columns.parse()?))
    };
    let lines = text
        .trim_start_matches('\u{feff}')
        .lines()
        .map(str::trim)
        .zip(1..)
        .filter(|(line, _)| !line.is_empty());
    lines
        .map(|(line, number)| table(line).map_err(|error: Error| error.at_line(number)))
        .collect()
}
