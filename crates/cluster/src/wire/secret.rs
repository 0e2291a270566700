//! The secret that the nodes of a cluster share.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use plaitdb::{Error, Result, SqlState};
use ring::hmac;

/// A stranger can test guesses against a handshake at leisure, so there must be many.
const FEWEST_BYTES: usize = 16;

/// Whoever has it can read and change all that a cluster holds.
#[derive(Clone)]
pub struct Secret(hmac::Key);

impl Secret {
    /// From at least 16 bytes that cannot be guessed. Blanks around them do not count.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self> {
        match bytes.as_ref().trim_ascii() {
            bytes if bytes.len() >= FEWEST_BYTES => {
                Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, bytes)))
            }
            _ => Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
                "a cluster's secret needs at least {FEWEST_BYTES} bytes"
            ))),
        }
    }

    /// Like [`Self::new`], from a file's bytes.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Self::new(fs::read(path).map_err(|error| {
            Error::io(format!("read the secret in \"{}\"", path.display()), &error)
        })?)
    }

    /// Writes a random one if there is no such file. Only its owner can read that.
    pub fn from_file_or_new(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let write = |mut file: File| {
            writeln!(
                file,
                "{:032x}{:032x}",
                rand::random::<u128>(),
                rand::random::<u128>()
            )?;
            file.sync_all()
        };
        match File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .and_then(write)
        {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(Error::io(
                format!("write a secret to \"{}\"", path.display()),
                &error,
            )),
            _ => Self::from_file(path),
        }
    }

    pub(super) fn sign(&self, purpose: &str, data: &[u8]) -> hmac::Tag {
        hmac::sign(&self.0, &[purpose.as_bytes(), data].concat())
    }

    pub(super) fn has_signed(&self, purpose: &str, data: &[u8], tag: &[u8]) -> bool {
        hmac::verify(&self.0, &[purpose.as_bytes(), data].concat(), tag).is_ok()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Secret").finish_non_exhaustive()
    }
}
