//! The server's side of SCRAM-SHA-256 (RFC 5802), without channel binding.

use std::num::NonZeroU32;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use plaitdb::{Error, Result, SqlState};
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hmac, pbkdf2};

pub(crate) const MECHANISM: &str = "SCRAM-SHA-256";
/// What PostgreSQL uses, and so every client.
const USUAL_ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
/// A user chooses the count, and a login by plain password makes the server pay for it.
const MOST_ITERATIONS: u32 = 100_000;

pub(crate) fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| SqlState::IO_ERROR.error("the system gave no random bytes"))?;
    Ok(bytes)
}

fn sign(key: &[u8], text: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text)
}

/// Takes as long wherever they differ.
pub(crate) fn are_equal(one: &[u8], other: &[u8]) -> bool {
    hmac::verify(
        &hmac::Key::new(hmac::HMAC_SHA256, &[]),
        one,
        sign(&[], other).as_ref(),
    )
    .is_ok()
}

/// What is stored in the place of a password.
pub(crate) struct Verifier {
    iterations: NonZeroU32,
    salt: Vec<u8>,
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

impl Verifier {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (salting, keys) = text
            .strip_prefix(MECHANISM)?
            .strip_prefix('$')?
            .split_once('$')?;
        let ((iterations, salt), (stored_key, server_key)) =
            (salting.split_once(':')?, keys.split_once(':')?);
        Some(Self {
            iterations: iterations
                .parse()
                .ok()
                .filter(|count: &NonZeroU32| count.get() <= MOST_ITERATIONS)?,
            salt: STANDARD.decode(salt).ok()?,
            stored_key: STANDARD.decode(stored_key).ok()?,
            server_key: STANDARD.decode(server_key).ok()?,
        })
    }

    /// One that no password matches.
    pub(crate) fn decoy(key: &[u8], user: &str) -> Self {
        let salt = sign(key, user.as_bytes()).as_ref()[..16].to_vec();
        Self {
            iterations: USUAL_ITERATIONS,
            salt,
            stored_key: Vec::new(),
            server_key: Vec::new(),
        }
    }

    fn accepts_key(&self, client_key: &[u8]) -> bool {
        are_equal(digest(&SHA256, client_key).as_ref(), &self.stored_key)
    }

    pub(crate) fn accepts_password(&self, password: &str) -> bool {
        let (prepared, mut salted) = (
            stringprep::saslprep(password).unwrap_or(password.into()),
            [0; 32],
        );
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            self.iterations,
            &self.salt,
            prepared.as_bytes(),
            &mut salted,
        );
        self.accepts_key(sign(&salted, b"Client Key").as_ref())
    }
}

pub(crate) struct Exchange {
    verifier: Verifier,
    client_first: String,
    /// The server's first message.
    pub challenge: String,
    /// What the client's last message must say before its proof.
    expected: String,
}

fn malformed() -> Error {
    SqlState::PROTOCOL_VIOLATION.error("malformed SCRAM message")
}

impl Exchange {
    pub(crate) fn start(verifier: Verifier, message: &[u8]) -> Result<Self> {
        let message = str::from_utf8(message).map_err(|_| malformed())?;
        let (header, bare) = message
            .split_at_checked(3)
            .filter(|(header, _)| ["n,,", "y,,"].contains(header))
            .ok_or_else(malformed)?;
        let theirs = bare
            .split(',')
            .nth(1)
            .and_then(|nonce| nonce.strip_prefix("r="))
            .ok_or_else(malformed)?;
        let nonce = format!("{theirs}{}", STANDARD.encode(random_bytes::<18>()?));
        Ok(Self {
            client_first: bare.to_owned(),
            challenge: format!(
                "r={nonce},s={},i={}",
                STANDARD.encode(&verifier.salt),
                verifier.iterations
            ),
            expected: format!("c={},r={nonce}", STANDARD.encode(header)),
            verifier,
        })
    }

    /// The server's last message, or `None` if the proof is wrong.
    pub(crate) fn finish(self, message: &[u8]) -> Result<Option<String>> {
        let parts = str::from_utf8(message)
            .ok()
            .and_then(|message| message.rsplit_once(",p="));
        let (_, proof) = parts
            .filter(|(head, _)| *head == self.expected)
            .ok_or_else(malformed)?;
        let signed = format!("{},{},{}", self.client_first, self.challenge, self.expected);
        let (proof, signature) = (
            STANDARD.decode(proof).map_err(|_| malformed())?,
            sign(&self.verifier.stored_key, signed.as_bytes()),
        );
        let client_key: Vec<u8> = proof
            .iter()
            .zip(signature.as_ref())
            .map(|(one, other)| one ^ other)
            .collect();
        let answer = || {
            format!(
                "v={}",
                STANDARD.encode(sign(&self.verifier.server_key, signed.as_bytes()))
            )
        };
        Ok(self.verifier.accepts_key(&client_key).then(answer))
    }
}
