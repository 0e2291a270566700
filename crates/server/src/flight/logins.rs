//! Who makes each call. A password gives a token, and a token stands for one session.
//!
//! gRPC clients close idle sockets and open new ones unasked. So a token outlives its connection to
//! the database, and gets a new one when it is next used.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use parking_lot::Mutex;
use plaitdb::internal::Login;
use plaitdb::{Error, Result, SqlState, TransactionStatus};
use plaitdb_client::internal::{DIRECTORY_HEADER, status_of};
use tonic::{Request, Status};

use super::line::Line;
use super::transport::{Origin, Peer};
use crate::scram::random_bytes;
use crate::service::{Service, shutting_down};

/// How long a token lasts without a socket.
const TOKEN_LIFE: Duration = Duration::from_secs(24 * 3600);
const MOST_TOKENS: usize = 100_000;

pub(super) struct Logins {
    service: Arc<Service>,
    tokens: Mutex<HashMap<String, Arc<Identity>>>,
    lines: Arc<Mutex<Vec<Weak<Line>>>>,
}

/// One client's session.
pub(super) struct Identity {
    service: Arc<Service>,
    login: Login,
    lines: Arc<Mutex<Vec<Weak<Line>>>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    line: Option<Arc<Line>>,
    sockets: usize,
    disconnected: Option<Instant>,
    has_lost_transaction: bool,
}

/// Counts one socket that a session is used on.
pub(super) struct Attachment(Arc<Identity>);

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.sockets -= 1;
        if state.sockets == 0 {
            state.disconnect();
        }
    }
}

impl State {
    fn disconnect(&mut self) {
        self.disconnected = Some(Instant::now());
        if let Some(line) = self.line.take() {
            self.has_lost_transaction =
                line.connection.transaction_status() != TransactionStatus::Idle;
            line.connection.presence().terminate();
        }
    }
}

fn unauthenticated(message: &str) -> Error {
    SqlState::INVALID_AUTHORIZATION_SPECIFICATION.error(message)
}

impl Identity {
    pub(super) fn line(&self) -> Result<Arc<Line>> {
        if self.service.is_stopping() {
            return Err(shutting_down());
        }
        let mut state = self.state.lock();
        match &state.line {
            Some(line) if line.connection.presence().is_terminated() => {
                state.disconnect();
                return Err(
                    SqlState::CONNECTION_FAILURE.error("an administrator has ended the session")
                );
            }
            Some(line) => return Ok(line.clone()),
            None => {}
        }
        if let Some(user) = self
            .login
            .user
            .as_ref()
            .filter(|_| state.disconnected.is_some())
            && self
                .service
                .credentials(&user.name)
                .0
                .is_none_or(|now| (now.id, now.verifier) != (user.id, user.verifier.clone()))
        {
            return Err(unauthenticated("the user has changed: log in again"));
        }
        let line = Arc::new(Line::new(
            self.service.clone(),
            self.service.admit(self.login.clone())?,
        ));
        if std::mem::take(&mut state.has_lost_transaction) {
            line.lose_transaction(
                SqlState::SERIALIZATION_FAILURE
                    .error("the transaction was rolled back when its connection ended"),
            );
        }
        self.lines.lock().push(Arc::downgrade(&line));
        Ok(state.line.insert(line).clone())
    }
}

impl Logins {
    pub(super) fn new(service: Arc<Service>) -> Self {
        Self {
            service,
            tokens: Mutex::default(),
            lines: Arc::default(),
        }
    }

    /// Adds the caller's [`Identity`] to the request.
    pub(super) fn authenticate(&self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let identity = self
            .identify(&request)
            .map_err(|error| status_of(&error, None))?;
        request.extensions_mut().insert(identity);
        Ok(request)
    }

    fn identify(&self, request: &Request<()>) -> Result<Arc<Identity>> {
        let peer = request
            .extensions()
            .get::<Arc<Peer>>()
            .ok_or_else(|| unauthenticated("the call came on no socket"))?;
        // Some clients send their token beside their password.
        let headers = || {
            request
                .metadata()
                .get_all("authorization")
                .iter()
                .filter_map(|header| header.to_str().ok())
        };
        let token = headers().find_map(|header| header.strip_prefix("Bearer "));
        let basic = headers()
            .find_map(|header| header.strip_prefix("Basic "))
            .unwrap_or_default();
        let mut state = peer.state.lock();
        let identity = match (token, &state.unnamed) {
            _ if state.has_gone => return Err(unauthenticated("the socket has closed")),
            (Some(token), _) => self
                .tokens
                .lock()
                .get(token)
                .cloned()
                .ok_or_else(|| unauthenticated("the token is not valid: log in again"))?,
            (_, Some((credentials, identity))) if credentials == basic.as_bytes() => {
                identity.clone()
            }
            _ => {
                let login = self.log_in(request, peer.origin, basic)?;
                let identity = Arc::new(Identity {
                    service: self.service.clone(),
                    login,
                    lines: self.lines.clone(),
                    state: Mutex::default(),
                });
                identity.line()?;
                state.unnamed.insert((basic.into(), identity)).1.clone()
            }
        };
        state.has_logged_in = true;
        if !state
            .attachments
            .iter()
            .any(|attachment| Arc::ptr_eq(&attachment.0, &identity))
        {
            identity.state.lock().sockets += 1;
            state.attachments.push(Attachment(identity.clone()));
        }
        Ok(identity)
    }

    fn log_in(&self, request: &Request<()>, origin: Origin, basic: &str) -> Result<Login> {
        let address = match origin {
            Origin::Network(address) => address,
            Origin::Directory { is_other_account } => {
                let directory = request
                    .metadata()
                    .get_bin(DIRECTORY_HEADER)
                    .and_then(|path| path.to_bytes().ok());
                let directory = directory.map(|path| PathBuf::from(OsStr::from_bytes(&path)));
                return Ok(Login {
                    protocol: Some("socket"),
                    directory,
                    is_without_files: is_other_account,
                    ..Login::default()
                });
            }
        };
        let login = Login {
            protocol: Some("flight sql"),
            address: Some(address.to_string()),
            ..Login::default()
        };
        if self.service.trusts(&address) {
            return Ok(Login {
                user: self.service.administrator(),
                ..login
            });
        }
        let text = STANDARD_NO_PAD
            .decode(basic.trim_end_matches('='))
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok());
        let (name, password) = text
            .as_deref()
            .and_then(|text| text.split_once(':'))
            .ok_or_else(|| unauthenticated("a user name and a password are needed"))?;
        let (user, verifier) = self.service.credentials(name);
        match tokio::task::block_in_place(|| verifier.accepts_password(password)) && user.is_some()
        {
            true => Ok(Login { user, ..login }),
            false => Err(self.service.refuse_login(name, login.address.as_deref())),
        }
    }

    /// A later login on the same socket gets another session.
    pub(super) fn give_token(&self, peer: &Peer, identity: Arc<Identity>) -> Result<String> {
        let token = STANDARD_NO_PAD.encode(random_bytes::<24>()?);
        peer.state
            .lock()
            .unnamed
            .take_if(|(_, unnamed)| Arc::ptr_eq(unnamed, &identity));
        let mut tokens = self.tokens.lock();
        tokens.retain(|_, named| !Arc::ptr_eq(named, &identity));
        tokens.insert(token.clone(), identity);
        Ok(token)
    }

    pub(super) fn log_out(&self, peer: &Peer, identity: &Arc<Identity>) {
        self.tokens
            .lock()
            .retain(|_, named| !Arc::ptr_eq(named, identity));
        let mut state = peer.state.lock();
        state
            .unnamed
            .take_if(|(_, unnamed)| Arc::ptr_eq(unnamed, identity));
        state
            .attachments
            .retain(|attachment| !Arc::ptr_eq(&attachment.0, identity));
        identity.state.lock().disconnect();
    }

    fn open_lines(&self) -> Vec<Arc<Line>> {
        let mut lines = self.lines.lock();
        lines.retain(|line| line.strong_count() > 0);
        lines.iter().filter_map(Weak::upgrade).collect()
    }

    /// Ends what has been idle for too long.
    pub(super) fn sweep(&self) {
        self.open_lines().iter().for_each(|line| line.sweep());
        let mut tokens = self.tokens.lock();
        let life = if tokens.len() > MOST_TOKENS {
            Duration::ZERO
        } else {
            TOKEN_LIFE
        };
        tokens.retain(|_, identity| {
            let state = identity.state.lock();
            state.sockets > 0
                || state
                    .disconnected
                    .is_some_and(|since| since.elapsed() < life)
        });
    }

    pub(super) fn terminate_all(&self) {
        self.open_lines()
            .iter()
            .for_each(|line| line.connection.presence().terminate());
    }
}
