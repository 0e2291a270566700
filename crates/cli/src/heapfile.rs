//! `plait heapfile`, for the files of SimpleDB.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;

use clap::Subcommand;
use plaitdb::internal::{Files, Location, Staged, file_error};
use plaitdb::{Error, Result, SqlState};
use plaitdb_formats::heapfile::{Columns, HeapFile, Layout, convert};
use plaitdb_formats::{Compression, Format, Input, ReadOptions, parse_sign};

use crate::output::{ForTerminal, append_field};
use crate::report::{note, printable};

#[derive(Debug, Subcommand)]
pub(crate) enum HeapFileCommand {
    /// Write FILE.dat from FILE.txt, which has a tuple on each line
    Convert {
        #[arg(value_name = "FILE.txt")]
        file: String,
        /// A count of integers, or a list such as int,string
        columns: Columns,
        /// modern, or the 2005 paper's
        #[arg(long, default_value = "modern")]
        layout: Layout,
        /// The character between fields [default: the bar, tab, comma or semicolon that fits]
        #[arg(long, value_name = "CHAR", value_parser = parse_sign)]
        delimiter: Option<u8>,
        /// Write here, and not beside the text
        #[arg(long, value_name = "FILE")]
        output: Option<String>,
    },
    /// Print a heap file as CSV
    Print {
        #[arg(value_name = "FILE.dat")]
        file: String,
        /// A count of integers, or a list such as int,string
        columns: Columns,
        /// modern or 2005 [default: detected]
        #[arg(long)]
        layout: Option<Layout>,
        /// Start with the names of the columns
        #[arg(long)]
        header: bool,
    },
}

async fn open(file: &str) -> Result<Files> {
    let mut options = ReadOptions::default();
    options.format = Some(Format::HeapFile);
    Files::open(&[file.to_owned()], &options).await
}

pub(crate) async fn run(command: &HeapFileCommand) -> Result<()> {
    match command {
        HeapFileCommand::Convert {
            file,
            columns,
            layout,
            delimiter,
            output,
        } => {
            let beside = || {
                Path::new(Compression::of_name(file).1)
                    .with_extension("dat")
                    .to_string_lossy()
                    .into_owned()
            };
            let (files, output) = (
                open(file).await?,
                output.clone().or_else(|| (file != "-").then(beside)),
            );
            let (Some(output), [(text, _)]) = (
                output.filter(|output| output != file),
                &Vec::from_iter(files.inputs())[..],
            ) else {
                return Err(SqlState::INVALID_PARAMETER_VALUE.error(
                    "convert takes one file of text, and needs another name for its --output",
                ));
            };
            let staged = Staged::start(&Location::parse(&output)?)?;
            let mut out = BufWriter::new(staged.writer()?);
            let tuples =
                convert(text, columns, *layout, *delimiter, &mut out).map_err(file_error)?;
            out.flush().map_err(|error| staged.failed(&error))?;
            staged
                .publish()
                .await
                .map(|()| note(printable(&format!("Wrote {tuples} tuples to \"{output}\""))))
        }
        HeapFileCommand::Print {
            file,
            columns,
            layout,
            header,
        } => {
            let mut out = ForTerminal {
                out: io::stdout(),
                is_terminal: io::stdout().is_terminal(),
            };
            let mut emit = |text: &str| match out.write_all(text.as_bytes()) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
                written => written
                    .map(|()| true)
                    .map_err(|error| Error::io("write the tuples", &error)),
            };
            let names: Vec<_> = columns
                .schema()
                .fields()
                .iter()
                .map(|field| field.name().clone())
                .collect();
            header
                .then(|| emit(&format!("{}\n", names.join(","))))
                .transpose()?;
            open(file)
                .await?
                .inputs()
                .try_for_each(|(input, _)| print(input, columns, *layout, &mut emit))
        }
    }
}

/// `emit` returns false once nobody reads.
fn print(
    input: &Input,
    columns: &Columns,
    layout: Option<Layout>,
    emit: &mut impl FnMut(&str) -> Result<bool>,
) -> Result<()> {
    for batch in HeapFile::open(input, columns, layout).map_err(file_error)? {
        let (batch, mut text) = (batch.map_err(file_error)?, String::new());
        let formatters = plaitdb::TextFormatter::for_columns(batch.columns())?;
        for row in 0..batch.num_rows() {
            for (index, formatter) in formatters.iter().enumerate() {
                append_field(&mut text, index, &formatter.text(row)?.unwrap_or_default());
            }
            text.push('\n');
        }
        if !emit(&text)? {
            break;
        }
    }
    Ok(())
}
