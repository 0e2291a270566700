//! From a new socket to a connection that has logged in.

use std::net::SocketAddr;

use bytes::BufMut;
use plaitdb::internal::{Login, User, change_setting};
use plaitdb::{Result, SqlState};

use super::wire::{Fields, Wire, put_text, violation};
use crate::listen::encrypted;
use crate::options::is_loopback;
use crate::scram::{Exchange, MECHANISM, are_equal};
use crate::service::{Admitted, Service};

/// The limit until the client has logged in.
pub(super) const MOST_STARTUP_BYTES: usize = 10_000;

const CANCEL_REQUEST: i32 = 80877102;
const TLS_REQUEST: i32 = 80877103;
const GSS_REQUEST: i32 = 80877104;

/// `None` if the client came only to cancel.
pub(super) async fn log_in(
    service: &Service,
    wire: &mut Wire,
    address: SocketAddr,
) -> Result<Option<Admitted>> {
    let mut is_encrypted = false;
    let (version, mut fields) = loop {
        let mut fields = wire.read_opening().await?;
        match fields.integer()? {
            TLS_REQUEST if service.tls.is_some() && !is_encrypted => {
                // Someone in between could have put these bytes there.
                if wire.has_input() {
                    return Err(violation(
                        "received unencrypted data after the request for TLS",
                    ));
                }
                wire.output.push(b'S');
                wire.flush().await?;
                let plain = std::mem::replace(&mut wire.stream, Box::new(tokio::io::empty()));
                wire.stream = encrypted(plain, service.tls.as_ref(), b"postgresql")
                    .await
                    .map_err(|error| violation(error.to_string()))?;
                is_encrypted = true;
            }
            TLS_REQUEST | GSS_REQUEST => {
                wire.output.push(b'N');
                wire.flush().await?;
            }
            CANCEL_REQUEST => return cancel(service, fields).map(|()| None),
            version if version >> 16 == 3 => break (version, fields),
            _ => {
                return Err(SqlState::FEATURE_NOT_SUPPORTED
                    .error("unsupported frontend protocol: the server speaks 3.0"));
            }
        }
    };
    let mut parameters = Vec::new();
    while let Some(name) = Some(fields.text()?).filter(|name| !name.is_empty()) {
        parameters.push((name, fields.text()?));
    }
    let extensions: Vec<_> = parameters
        .extract_if(.., |(name, _)| name.starts_with("_pq_."))
        .collect();
    if version & 0xffff != 0 || !extensions.is_empty() {
        wire.send(b'v', |out| {
            out.put_i32(3 << 16);
            out.put_i32(extensions.len() as i32);
            extensions.iter().for_each(|(name, _)| put_text(out, name));
        });
    }
    let refusal = |message| SqlState::INVALID_AUTHORIZATION_SPECIFICATION.error(message);
    if !is_encrypted && !is_loopback(&address) && !service.options.allows_insecure {
        return Err(refusal("a connection from another machine must use TLS"));
    }
    let (_, name) = parameters
        .iter()
        .find(|(name, _)| name == "user")
        .ok_or_else(|| refusal("no user name was given"))?;
    let user = match service.trusts(&address) {
        true => service.administrator(),
        false => Some(authenticate(service, wire, name, address).await?),
    };
    let login = Login {
        user,
        protocol: Some("postgresql"),
        address: Some(address.to_string()),
        takes_warnings: true,
        ..Login::default()
    };
    let connection = service.admit(login)?;
    wire.send(b'R', |out| out.put_i32(0));
    configure(service, &connection, wire, parameters)?;
    Ok(Some(connection))
}

fn cancel(service: &Service, mut request: Fields) -> Result<()> {
    let (id, given) = (request.integer()?, request.0);
    if let Some((secret, presence)) = service.cancel_keys.lock().get(&id)
        && are_equal(secret, &given)
    {
        presence.cancel();
    }
    Ok(())
}

async fn ask(wire: &mut Wire, code: i32, text: &str) -> Result<Fields> {
    wire.send(b'R', |out| {
        out.put_i32(code);
        out.extend(text.as_bytes());
    });
    wire.flush().await?;
    match wire.read(false).await? {
        (b'p', answer) => Ok(answer),
        _ => Err(violation("expected a SASL response")),
    }
}

async fn authenticate(
    service: &Service,
    wire: &mut Wire,
    name: &str,
    address: SocketAddr,
) -> Result<User> {
    let mut first = ask(wire, 10, &format!("{MECHANISM}\0\0")).await?;
    if first.text()? != MECHANISM {
        return Err(violation(
            "the client chose a SASL mechanism that was not offered",
        ));
    }
    let (user, verifier) = service.credentials(name);
    let exchange = Exchange::start(verifier, &first.value()?.unwrap_or_default())?;
    let last = ask(wire, 11, &exchange.challenge).await?;
    let (user, signature) = user
        .zip(exchange.finish(&last.0)?)
        .ok_or_else(|| service.refuse_login(name, Some(&address.to_string())))?;
    wire.send(b'R', |out| {
        out.put_i32(12);
        out.extend(signature.as_bytes());
    });
    Ok(user)
}

fn configure(
    service: &Service,
    connection: &Admitted,
    wire: &mut Wire,
    parameters: Vec<(String, String)>,
) -> Result<()> {
    let session = connection.session();
    session.change_settings(false, |settings| {
        // Programs written for PostgreSQL do not expect to retry.
        settings.default_mode.isolation = plaitdb::IsolationLevel::ReadCommitted;
        settings.idle_transaction_timeout = service.options.idle_transaction_timeout;
    });
    for (name, value) in parameters {
        let settings = match name.as_str() {
            "user" | "database" => continue,
            "options" => settings_in(&value)?,
            _ => vec![(name, value)],
        };
        for (name, value) in settings {
            match change_setting(session, &name, Some(&value), false) {
                // Some drivers send their machine's. Times are sent with their offset in any case.
                Err(error) if name.eq_ignore_ascii_case("timezone") => {
                    wire.send_warning(error.message())
                }
                outcome => outcome?,
            }
        }
    }
    session.keep_settings_as_initial();
    Ok(())
}

/// Reads `-c name=value --name=value`, in which a backslash keeps a blank.
fn settings_in(options: &str) -> Result<Vec<(String, String)>> {
    let protected = options.replace("\\ ", "\0");
    let setting = |word: &str| {
        let assignment = word
            .strip_prefix("--")
            .or(word.strip_prefix("-c"))
            .unwrap_or(word)
            .split_once('=');
        let (name, value) = assignment.ok_or_else(|| {
            SqlState::SYNTAX_ERROR.error("options must have the form -c name=value")
        })?;
        Ok((name.replace('-', "_"), value.replace('\0', " ")))
    };
    protected
        .split_whitespace()
        .filter(|word| *word != "-c")
        .map(setting)
        .collect()
}
