//! A CSV file as a stream of typed rows. Blocks are parsed on all cores and kept in order.

use std::borrow::Cow;
use std::fs::File;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewBuilder};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{TryStreamExt, stream};
use plaitdb_functions::{CastContext, cast_array};
use plaitdb_tables::{ColumnDefinition, run_blocking};

use super::csv_blocks::{Block, Blocks, Records, bad_format, count_lines};
use super::match_by_name;
use super::options::CsvOptions;
use crate::{Error, Result, SqlState};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Debug)]
pub(crate) struct CsvSource {
    path: String,
    options: CsvOptions,
    columns: Vec<ColumnDefinition>,
    /// The field of a record that each column takes.
    order: Vec<usize>,
    schema: SchemaRef,
    threads: usize,
}

impl CsvSource {
    pub(crate) fn new(
        path: &str,
        options: CsvOptions,
        columns: Vec<ColumnDefinition>,
        threads: usize,
    ) -> Self {
        let schema = Arc::new(Schema::new(
            columns
                .iter()
                .map(ColumnDefinition::field)
                .collect::<Vec<_>>(),
        ));
        Self {
            path: path.to_owned(),
            options,
            order: (0..columns.len()).collect(),
            columns,
            schema,
            threads,
        }
    }

    /// Opens the file, and returns its first block without the header.
    fn open(&mut self) -> Result<(Blocks<File>, Option<Block>)> {
        let file = File::open(&self.path)
            .map_err(|error| Error::io(format_args!("open \"{}\"", self.path), &error))?;
        let mut blocks = Blocks::new(file, self.options.clone());
        let Some(mut first) = blocks
            .next_block()
            .map_err(|error| error.in_context(&self.path))?
        else {
            return Ok((blocks, None));
        };
        if first.bytes.starts_with(BYTE_ORDER_MARK) {
            first.bytes.drain(..BYTE_ORDER_MARK.len());
        }
        let mut records = Records::new(self.text_of(&first)?, &self.options);
        let mut fields = Vec::new();
        records
            .read(&mut fields)
            .map_err(|error| self.at(error, &first, 0))?;
        let names: Vec<&str> = fields
            .iter()
            .map(|field| field.as_deref().unwrap_or_default())
            .collect();
        let by_name = match_by_name(&names, &self.columns);
        if self.options.header.unwrap_or(by_name.is_some()) {
            let header_bytes = records.offset();
            self.order = by_name.unwrap_or(self.order.clone());
            first.first_line += count_lines(&first.bytes[..header_bytes]);
            first.bytes.drain(..header_bytes);
        }
        Ok((blocks, Some(first)))
    }

    fn at(&self, error: Error, block: &Block, offset: usize) -> Error {
        let line = block.first_line + count_lines(&block.bytes[..offset]);
        error.in_context(format_args!("\"{}\", line {line}", self.path))
    }

    fn text_of<'a>(&self, block: &'a Block) -> Result<&'a str> {
        let refuse = |offset| {
            let error = SqlState::CHARACTER_NOT_IN_REPERTOIRE.error("the file is not UTF-8 text");
            self.at(error, block, offset)
        };
        // UTF-16 without a byte-order mark is valid UTF-8, but full of NULs.
        if block.first_line == 1 && matches!(block.bytes[..], [_, 0, _, 0, ..] | [0, _, 0, _, ..]) {
            return Err(refuse(0));
        }
        std::str::from_utf8(&block.bytes).map_err(|error| refuse(error.valid_up_to()))
    }

    fn parse(&self, block: &Block) -> Result<RecordBatch> {
        let mut records = Records::new(self.text_of(block)?, &self.options);
        let mut texts: Vec<_> = self
            .columns
            .iter()
            .map(|_| StringViewBuilder::new())
            .collect();
        let (mut fields, mut offsets) = (Vec::new(), Vec::new());
        loop {
            let offset = records.offset();
            if !records
                .read(&mut fields)
                .map_err(|error| self.at(error, block, offset))?
            {
                break;
            }
            if fields.len() == self.columns.len() {
                offsets.push(offset);
                texts
                    .iter_mut()
                    .zip(&self.order)
                    .for_each(|(text, field)| text.append_option(fields[*field].as_deref()));
            } else if !matches!(block.bytes[offset], b'\n' | b'\r') {
                return Err(self.at(self.wrong_width(&fields), block, offset));
            }
        }
        let mut arrays = Vec::new();
        for (mut text, column) in texts.into_iter().zip(&self.columns) {
            let text: ArrayRef = Arc::new(text.finish());
            arrays.push(convert(&text, column).map_err(|error| {
                let failure = |row| Some((row, convert(&text.slice(row, 1), column).err()?));
                let (row, error) = (0..offsets.len()).find_map(failure).unwrap_or((0, error));
                let is_first_line = block.first_line == 1 && offsets[row] == 0;
                let hint = if is_first_line {
                    "; if this line is a header, add the option HEADER"
                } else {
                    ""
                };
                self.at(
                    error.in_context(format_args!("column \"{}\"{hint}", column.name)),
                    block,
                    offsets[row],
                )
            })?);
        }
        Ok(RecordBatch::try_new(self.schema.clone(), arrays)?)
    }

    fn wrong_width(&self, fields: &[Option<Cow<str>>]) -> Error {
        let error = bad_format(format!(
            "expected {} fields, found {}",
            self.columns.len(),
            fields.len()
        ));
        let record: String = fields.iter().flatten().map(AsRef::as_ref).collect();
        let separates_all = |(delimiter, _): &(char, &str)| {
            record.matches(*delimiter).count() + 1 == self.columns.len()
        };
        match [(';', "';'"), ('\t', "E'\\t'"), ('|', "'|'")]
            .into_iter()
            .find(separates_all)
        {
            Some((_, written)) if self.columns.len() > 1 => {
                error.with_detail(format!("try the option DELIMITER {written}"))
            }
            _ => error,
        }
    }
}

fn convert(text: &ArrayRef, column: &ColumnDefinition) -> Result<ArrayRef> {
    if !column.nullable && text.null_count() > 0 {
        return Err(SqlState::NOT_NULL_VIOLATION.error("null value violates not-null constraint"));
    }
    cast_array(text, &column.sql_type, CastContext::Assignment)
}

impl PartitionStream for CsvSource {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut source = self.clone();
        let opened = stream::once(async move {
            let (source, (blocks, first)) =
                run_blocking(move || source.open().map(|opened| (Arc::new(source), opened)))
                    .await?;
            let (threads, path) = (source.threads, source.path.clone());
            let blocks = stream::try_unfold((blocks, first), |(mut blocks, block)| async {
                let Some(block) = block else { return Ok(None) };
                run_blocking(move || {
                    blocks
                        .next_block()
                        .map(|next| Some((block, (blocks, next))))
                })
                .await
            });
            let batches =
                blocks
                    .map_err(move |error| error.in_context(&path))
                    .map_ok(move |block| {
                        let source = source.clone();
                        run_blocking(move || source.parse(&block))
                    });
            Ok::<_, Error>(batches.try_buffered(threads))
        });
        Box::pin(RecordBatchStreamAdapter::new(
            self.schema.clone(),
            opened.try_flatten().err_into(),
        ))
    }
}
