//! Tells a database's directory from any other, and creates a database in an empty one.
//!
//! Creation starts by making the control file under a provisional name, and ends by renaming it.
//! So a directory with neither name is not half-made: it is someone else's, or a database that has
//! lost its control file, and nothing in it is touched.

use super::SYSTEM_FILE;
use super::control::{self, CONTROL_FILE, Control};
use super::files::file_name;
use crate::disk::{Disk, LOCK_FILE};
use crate::log::is_log_file;
use crate::pool::{DOUBLE_WRITE_FILE, create_double_write_file};
use crate::tree::write_empty_tree;
use crate::{Error, FileId, FileKind, Result};

const UNFINISHED_CONTROL_FILE: &str = "control-unfinished";
/// What the root of a fresh file system holds.
const FILE_SYSTEM_ENTRY: &str = "lost+found";

/// Locks the database, creating it if need be. Returns the lock and the directory's entries.
pub(super) fn lock_or_create(disk: &dyn Disk) -> Result<(Box<dyn Send + Sync>, Vec<String>)> {
    // Locking makes a file, so look first. Then look again, when nobody else can be creating.
    holds_database(disk, &disk.list()?)?;
    let lock = disk.lock()?;
    let names = disk.list()?;
    if holds_database(disk, &names)? {
        // A creator that was killed may have left the control file's name unsynced, and a power cut
        // could keep later names without it. Whoever has made a log has been past this point.
        if !names.iter().any(|name| is_log_file(name)) {
            disk.sync_directory()?;
        }
        return Ok((lock, names));
    }
    create(disk, &names)?;
    Ok((lock, disk.list()?))
}

/// `false` if a database may be created here.
fn holds_database(disk: &dyn Disk, names: &[String]) -> Result<bool> {
    let has = |name: &str| names.iter().any(|found| found == name);
    let system_file = file_name(FileKind::Pages, SYSTEM_FILE);
    let refuse = |detail| Error::NotADatabase {
        path: disk.path().to_owned(),
        detail,
    };
    let foreign = |name: &str| refuse(format!("it holds \"{name}\""));
    if has(CONTROL_FILE) {
        let header = disk.open(CONTROL_FILE);
        return match header.and_then(|file| control::verify_header(&*file)) {
            Ok(()) => Ok(true),
            Err(error @ Error::NewerFormat { .. }) => Err(error),
            Err(error) if has(&system_file) => Err(error),
            Err(_) => Err(foreign(CONTROL_FILE)),
        };
    }
    let interrupted = has(UNFINISHED_CONTROL_FILE);
    if has(&system_file) && !interrupted {
        let detail = format!("it has a database's files but no \"{CONTROL_FILE}\"");
        return Err(refuse(detail));
    }
    let remains = [UNFINISHED_CONTROL_FILE, DOUBLE_WRITE_FILE, &system_file];
    let is_harmless = |name: &str| match name {
        LOCK_FILE => holds_process_id(disk),
        _ => name == FILE_SYSTEM_ENTRY || (interrupted && remains.contains(&name)),
    };
    match names.iter().filter(|name| !is_harmless(name)).min() {
        Some(name) => Err(foreign(name)),
        None => Ok(false),
    }
}

/// Whether the lock file could be ours, since locking overwrites it.
fn holds_process_id(disk: &dyn Disk) -> bool {
    let read = || {
        let file = disk.open(LOCK_FILE).ok()?;
        let mut text = vec![0; file.size().ok().filter(|size| *size <= 32)? as usize];
        file.read_at(0, &mut text).ok().map(|()| text)
    };
    let is_plausible = |byte: &u8| matches!(byte, b'0'..=b'9' | b' ' | b'\n' | 0);
    read().is_some_and(|text| text.iter().all(is_plausible))
}

fn create(disk: &dyn Disk, names: &[String]) -> Result<()> {
    // Creating it anew would unlink it first, and a crash just then would disown the other files.
    let control = match names.iter().any(|name| name == UNFINISHED_CONTROL_FILE) {
        true => disk.open(UNFINISHED_CONTROL_FILE)?,
        false => disk.create(UNFINISHED_CONTROL_FILE)?,
    };
    disk.sync_directory()?;
    let system = disk.create(&file_name(FileKind::Pages, SYSTEM_FILE))?;
    write_empty_tree(&*system, SYSTEM_FILE)?;
    system.sync()?;
    create_double_write_file(disk)?;
    Control::initialise(&*control, FileId(SYSTEM_FILE.0 + 1))?;
    disk.sync_directory()?;
    disk.rename(UNFINISHED_CONTROL_FILE, CONTROL_FILE)?;
    disk.sync_directory()
}
