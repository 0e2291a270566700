//! The `plait` command.
//!
//! Standard output carries result rows only. Command tags, progress, timings and errors go to
//! standard error.
//!
//! The library is for Plait's own use, and may change in any release.

mod arguments;
mod cluster;
mod editor;
mod heapfile;
mod interrupt;
mod maps;
mod meta;
mod output;
mod progress;
mod report;
mod script;
mod serve;
mod shell;
mod transfer;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::Path;

use plaitdb::internal::STACK_BYTES;
use plaitdb::{Error, OpenOptions};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

#[doc(hidden)]
pub use arguments::parse_size;
use arguments::{Arguments, Command, Input};
use report::{note, report};
use shell::{Shell, Stop};

const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;
/// What a shell reports for a command that SIGPIPE ended.
const OUTPUT_CLOSED: u8 = 141;

/// Runs the command with `arguments`, the first of which is the program's name. Returns its
/// exit status.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let (arguments, inputs) = match Arguments::read(arguments) {
        Ok(read) => read,
        Err(usage) => {
            let _ = usage.print();
            return usage.exit_code() as u8;
        }
    };
    start(&arguments, inputs).unwrap_or_else(|error| {
        report(&error, None);
        FAILURE
    })
}

fn start(arguments: &Arguments, inputs: Vec<Input>) -> Result<u8, Error> {
    let mut builder = Builder::new_multi_thread();
    if let Some(threads) = arguments.threads {
        builder.worker_threads(threads.into());
    }
    let runtime = builder.thread_stack_size(STACK_BYTES).enable_all().build();
    let runtime = runtime.map_err(|error| Error::io("start threads", &error))?;
    // With a handler for SIGXFSZ, passing `ulimit -f` fails the write and not the process.
    let _handler = runtime
        .block_on(async { signal(SignalKind::from_raw(libc::SIGXFSZ)) })
        .map_err(|error| Error::io("listen for signals", &error))?;
    let options = arguments.open_options();
    let status = match (&arguments.command, &arguments.database) {
        (Some(Command::Check { database }), _) => check(&runtime, options, database),
        (Some(Command::Serve(server)), _) => runtime
            .block_on(serve::serve(server, options, arguments.threads))
            .map(|()| SUCCESS),
        (Some(Command::Cluster(command)), _) => runtime
            .block_on(cluster::up(command, arguments))
            .map(|()| SUCCESS),
        (Some(Command::Coordinator(node)), _) => runtime
            .block_on(cluster::coordinator(node, options, arguments.threads))
            .map(|()| SUCCESS),
        (Some(Command::Worker(node)), _) => runtime
            .block_on(cluster::worker(node, options))
            .map(|()| SUCCESS),
        (Some(Command::Import(import)), _) => finish(
            &runtime,
            transfer::import(import, options, arguments.threads),
        ),
        (Some(Command::Dump { database }), _) => {
            finish(&runtime, transfer::dump(database, options))
        }
        (Some(Command::Backup { database, url }), _) => {
            finish(&runtime, transfer::backup(database, url, options))
        }
        (Some(Command::Restore(restore)), _) => {
            finish(&runtime, transfer::restore(restore, options))
        }
        (Some(Command::Heapfile(command)), _) => finish(&runtime, heapfile::run(command)),
        (Some(Command::Maps(command)), _) => maps::run(&runtime, options, command),
        (None, database) => {
            let database = database.clone().unwrap_or_default();
            run_inputs(
                Shell::open(
                    runtime.handle().clone(),
                    options,
                    database,
                    arguments.format,
                )?,
                inputs,
            )
        }
    };
    // A cancelled statement may have left a thread waiting on a pipe.
    runtime.shutdown_background();
    status
}

fn finish(
    runtime: &Runtime,
    command: impl Future<Output = Result<(), Error>>,
) -> Result<u8, Error> {
    runtime.block_on(Box::pin(command)).map(|()| SUCCESS)
}

fn run_inputs(mut shell: Shell, inputs: Vec<Input>) -> Result<u8, Error> {
    let outcome = match (inputs.is_empty(), std::io::stdin().is_terminal()) {
        (true, true) => editor::interact(&mut shell),
        (true, false) => shell.run_file(Path::new("-")),
        (false, _) => inputs.iter().try_for_each(|input| match input {
            Input::Sql(sql) => shell.run_script(sql.as_bytes(), None),
            Input::File(path) => shell.run_file(path),
        }),
    };
    shell.close();
    Ok(match outcome {
        Ok(()) | Err(Stop::Quit) => SUCCESS,
        Err(Stop::Failed) => FAILURE,
        Err(Stop::OutputClosed) => OUTPUT_CLOSED,
    })
}

fn check(runtime: &Runtime, options: OpenOptions, directory: &Path) -> Result<u8, Error> {
    let faults = match runtime.block_on(cluster::check(directory, options.clone()))? {
        Some(faults) => faults,
        None => runtime.block_on(options.create(false).open(directory)?.check()),
    };
    faults.iter().for_each(|fault| report(fault, None));
    match faults.len() {
        0 => note(format_args!("{}: no faults found", directory.display())),
        1 => note(format_args!("{}: 1 fault found", directory.display())),
        count => note(format_args!(
            "{}: {count} faults found",
            directory.display()
        )),
    }
    Ok(if faults.is_empty() { SUCCESS } else { FAILURE })
}

/// What starts this program again. Where Python has started it, that is Python with the package.
fn own_command() -> std::io::Result<std::process::Command> {
    let program = std::env::current_exe()?;
    let is_python = program
        .file_name()
        .is_some_and(|name| name.to_string_lossy().to_lowercase().starts_with("python"));
    // A virtual environment is known by the name that its Python was started under.
    let mut command = std::process::Command::new(
        std::env::args_os()
            .next()
            .filter(|_| is_python)
            .unwrap_or(program.into()),
    );
    if is_python {
        command.args(["-m", "plaitdb"]);
    }
    Ok(command)
}
