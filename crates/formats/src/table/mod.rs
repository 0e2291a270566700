//! One table from any number of files of text.

mod convert;
mod file;
mod plan;
mod survey;
mod target;

use arrow_schema::SchemaRef;

pub use convert::{BadRow, Converted};
pub use target::{Cast, Target, TargetColumn, match_names};

use crate::options::OddRows;
use crate::{Blocks, ErrorKind, Format, Input, ReadOptions, Result};
use file::TextFile;
use plan::FilePlan;

/// How much of the files is looked at before any row is converted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Their starts, unless those leave a doubt. A later value that would have changed the outcome
    /// fails the conversion, and the caller may then try again with all.
    Start,
    All,
}

pub struct Request<'a> {
    pub inputs: Vec<(Input, Format)>,
    pub options: &'a ReadOptions,
    /// Without one, the files decide the columns and their types.
    pub target: Option<Target>,
    pub effort: Effort,
    pub threads: usize,
    /// Told of the rows that have been looked at. An error stops the work.
    pub advance: &'a (dyn Fn(u64) -> Result<()> + Sync),
}

impl Request<'_> {
    /// A COPY takes every row for data, unless it is told otherwise.
    fn odd_rows(&self) -> Option<OddRows> {
        let is_copy = self.target.as_ref().is_some_and(|target| target.is_copy);
        self.options.odd_rows.or(is_copy.then_some(OddRows::Keep))
    }
}

pub struct TextTable {
    files: Vec<FilePlan>,
    schema: SchemaRef,
    /// With only the columns that the files have.
    target: Option<Target>,
    takes_bad_rows: bool,
    notes: Vec<String>,
    expected_rows: u64,
}

impl TextTable {
    pub fn open(request: &Request) -> Result<Self> {
        match Self::open_with(request, request.effort) {
            Err(error) if request.effort == Effort::Start && error.kind == ErrorKind::Option => {
                Self::open_with(request, Effort::All)
            }
            outcome => outcome,
        }
    }

    fn open_with(request: &Request, effort: Effort) -> Result<Self> {
        let surveyed = |(input, format): &(Input, Format)| {
            let survey = |file: TextFile| {
                survey::survey(&file, request, effort).map(|survey| (file, survey))
            };
            let file = TextFile::open(input, *format, request, None)?;
            let may_be_other = file.is_encoding_assumed;
            match survey(file) {
                Err(error)
                    if error.kind == ErrorKind::Encoding
                        && may_be_other
                        && input.could_be_windows_1252()? =>
                {
                    survey(TextFile::open(
                        input,
                        *format,
                        request,
                        Some(encoding_rs::WINDOWS_1252),
                    )?)
                }
                outcome => outcome,
            }
        };
        let files = request
            .inputs
            .iter()
            .map(|input| surveyed(input).map_err(|error| error.in_file(&input.0.name)));
        plan::plan(files.collect::<Result<_>>()?, request)
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What has been detected, as sentences for the user.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// An estimate, or 0.
    pub fn expected_rows(&self) -> u64 {
        self.expected_rows
    }

    /// Whether it rests on only the start of some file.
    pub fn is_guess(&self) -> bool {
        self.files.iter().any(|file| file.is_guess)
    }

    /// Of the request's input at this position.
    pub fn blocks(&self, file: usize) -> Result<Blocks> {
        self.files[file].file.blocks()
    }
}

impl std::fmt::Debug for TextTable {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("TextTable")
            .field("schema", &self.schema)
            .finish_non_exhaustive()
    }
}
