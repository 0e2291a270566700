//! Gives a database its first user.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use plaitdb::internal::{ADMINISTRATOR, catalog_of};
use plaitdb::{Database, Error, Result};

use crate::scram::random_bytes;

/// The file in a database's directory that has the administrator's first password.
pub const PASSWORD_FILE: &str = "admin-password";

pub(crate) async fn create_if_missing(database: &Database, directory: &Path) -> Result<()> {
    if catalog_of(database)
        .users()
        .any(|user| user.is_superuser || user.name == ADMINISTRATOR)
    {
        return Ok(());
    }
    let password: String = random_bytes::<16>()?
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    // The file comes first: after a crash in between, the next start begins again.
    let path = directory.join(PASSWORD_FILE);
    write_private(&path, &password)
        .and_then(|()| File::open(directory)?.sync_all())
        .map_err(|error| Error::io(format_args!("write \"{}\"", path.display()), &error))?;
    let create = format!("CREATE USER {ADMINISTRATOR} SUPERUSER PASSWORD '{password}'");
    database.connect().execute(&create).await.map(drop)
}

fn write_private(path: &Path, text: &str) -> io::Result<()> {
    // An old file might be open to others, or be a link.
    let _ = fs::remove_file(path);
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    writeln!(file, "{text}")?;
    file.sync_all()
}
