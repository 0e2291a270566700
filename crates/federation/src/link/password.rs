//! Finds a server's password where libpq would, each time that one is needed.

use std::os::unix::fs::PermissionsExt;

use tokio_postgres::config::Host;

use super::address::{Address, in_home};

/// The error says why there is none.
pub(super) fn password_for(address: &Address) -> Result<String, String> {
    if let Some(password) = std::env::var("PGPASSWORD")
        .ok()
        .filter(|password| !password.is_empty())
    {
        return Ok(password);
    }
    let path = address.password_file.clone().or_else(|| in_home(".pgpass"));
    let path = path.ok_or("PGPASSWORD is not set, and there is no ~/.pgpass.")?;
    let unreadable = |error| {
        format!(
            "The password file {} cannot be read: {error}.",
            path.display()
        )
    };
    if std::fs::metadata(&path)
        .map_err(unreadable)?
        .permissions()
        .mode()
        & 0o077
        != 0
    {
        return Err(format!(
            "The password file {} is ignored, since others can read it. Use chmod 600.",
            path.display()
        ));
    }
    let (text, host, port) = (
        std::fs::read_to_string(&path).map_err(unreadable)?,
        address.host_name(),
        address.port.to_string(),
    );
    let is_host = |field: &str| {
        field == host || (field == "localhost" && matches!(address.host, Host::Unix(_)))
    };
    let mut entries = text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(fields_of);
    let found = entries.find_map(|fields| {
        let [host, wanted @ .., password] = fields.first_chunk::<5>()?;
        let matches = wanted
            .iter()
            .zip([&port, &address.database, &address.user])
            .all(|(field, own)| field == "*" || field == own);
        (matches && (host == "*" || is_host(host))).then(|| password.clone())
    });
    found.ok_or_else(|| {
        format!(
            "The password file {} has no line for this server and user.",
            path.display()
        )
    })
}

/// A backslash takes the next character as it is.
fn fields_of(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
