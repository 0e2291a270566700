//! Who is connected and what they are running: `plait.sessions`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{SystemTime, UNIX_EPOCH};

use datafusion::catalog::TableProvider;
use datafusion::common::ScalarValue;
use parking_lot::Mutex;
use plaitdb_functions::SqlType;
use plaitdb_tables::{Session, TransactionStatus};
use tokio::sync::Notify;

use super::settings::setting;
use super::system::{NUMBER, TEXT, listing, number, text};
use crate::internal::{ADMINISTRATOR, Login};
use crate::sql::{mentions_secret, without_literals};
use crate::{Monitor, Result};

/// One connection as the others see it.
#[derive(Debug)]
pub struct Presence {
    session: Weak<Session>,
    protocol: Option<&'static str>,
    address: Option<String>,
    connected: SystemTime,
    monitor: Monitor,
    activity: Mutex<Activity>,
    is_terminated: AtomicBool,
    termination: Notify,
}

#[derive(Clone, Debug, Default)]
struct Activity {
    latest: Option<Arc<str>>,
    is_running: bool,
}

impl Presence {
    pub(crate) fn speaks_postgres(&self) -> bool {
        self.protocol == Some("postgresql")
    }

    pub fn begin(&self, sql: Arc<str>) {
        *self.activity.lock() = Activity {
            latest: Some(sql),
            is_running: true,
        };
    }

    pub fn finish(&self) {
        self.activity.lock().is_running = false;
    }

    /// A request that comes too late must not hit rows that wait to be fetched.
    pub fn cancel(&self) {
        let activity = self.activity.lock();
        if activity.is_running || self.protocol.is_none() {
            self.monitor.cancel();
        }
    }

    /// Asks the server to close the connection.
    pub fn terminate(&self) {
        self.is_terminated.store(true, SeqCst);
        self.termination.notify_waiters();
        self.monitor.cancel();
    }

    pub fn is_terminated(&self) -> bool {
        self.is_terminated.load(SeqCst)
    }

    pub async fn terminated(&self) {
        let notified = self.termination.notified();
        if !self.is_terminated() {
            notified.await;
        }
    }

    /// Only a superuser may watch or stop another user's work, or a program's own.
    pub(super) fn check_in_reach_of(&self, viewer: &Session) -> Result<()> {
        let id_of = |session: &Session| session.user().map(|user| user.id);
        match self
            .session
            .upgrade()
            .is_some_and(|session| id_of(&session) == id_of(viewer))
        {
            true => Ok(()),
            false => viewer.require_superuser("act on another user's session"),
        }
    }

    fn row(&self, viewer: &Session) -> Option<[ScalarValue; 8]> {
        let (session, activity) = (self.session.upgrade()?, self.activity.lock().clone());
        let state = match session.status() {
            _ if activity.is_running => Some("active"),
            // Nothing reports the statements of a program's own connection.
            _ if self.protocol.is_none() => None,
            TransactionStatus::Open => Some("idle in transaction"),
            TransactionStatus::Failed => Some("idle in transaction (aborted)"),
            _ => Some("idle"),
        };
        let is_shown = self.check_in_reach_of(viewer).is_ok();
        let query = activity
            .latest
            .filter(|_| is_shown)
            .map(|sql| match mentions_secret(&sql) {
                true => without_literals(&sql),
                false => sql.to_string(),
            });
        let since = self.connected.duration_since(UNIX_EPOCH).ok()?;
        Some([
            number(session.id()),
            text(session.user().map_or(ADMINISTRATOR, |user| &user.name)),
            text(self.protocol.unwrap_or("embedded")),
            ScalarValue::Utf8View(self.address.clone().filter(|_| is_shown)),
            text(&setting(&session, "application_name").ok()?.1),
            ScalarValue::Utf8View(state.map(str::to_owned)),
            ScalarValue::Int64(since.as_micros().try_into().ok())
                .cast_to(&SqlType::TimestampTz(6).arrow())
                .ok()?,
            ScalarValue::Utf8View(query),
        ])
    }
}

#[derive(Debug, Default)]
pub(crate) struct Presences(Mutex<BTreeMap<u64, Arc<Presence>>>);

impl Presences {
    pub(crate) fn enter(
        &self,
        session: &Arc<Session>,
        login: &Login,
        monitor: Monitor,
    ) -> Arc<Presence> {
        let presence = Arc::new(Presence {
            session: Arc::downgrade(session),
            protocol: login.protocol,
            address: login.address.clone(),
            connected: SystemTime::now(),
            monitor,
            activity: Mutex::default(),
            is_terminated: AtomicBool::new(false),
            termination: Notify::new(),
        });
        self.0.lock().insert(session.id(), presence.clone());
        presence
    }

    pub(crate) fn leave(&self, session: &Session) {
        self.0.lock().remove(&session.id());
    }

    pub(super) fn get(&self, id: u64) -> Option<Arc<Presence>> {
        self.0.lock().get(&id).cloned()
    }

    pub(super) fn table(
        &self,
        viewer: &Session,
    ) -> datafusion::common::Result<Arc<dyn TableProvider>> {
        let all: Vec<_> = self.0.lock().values().cloned().collect();
        let columns = [
            ("connection_id", NUMBER),
            ("user_name", TEXT),
            ("protocol", TEXT),
            ("client_address", TEXT),
            ("application_name", TEXT),
            ("state", TEXT),
            ("started", SqlType::TimestampTz(6).arrow()),
            ("query", TEXT),
        ];
        listing(
            columns,
            all.iter().filter_map(|presence| presence.row(viewer)),
        )
    }
}
