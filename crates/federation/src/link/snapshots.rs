//! One query's snapshot on each server.
//!
//! A connection that does nothing else exports it. Scans import it, on any node, and cancelling
//! one of them does not take it from the others.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb_functions::Error;
use tokio::sync::OnceCell;

use super::turns::{Turn, Turns};
use super::{Lease, Pool, Server};

struct Exported {
    id: String,
    _exporter: Mutex<Lease>,
}

#[derive(Default)]
struct OnServer {
    exported: OnceCell<Exported>,
    turns: Turns,
}

/// They last until this is dropped.
#[derive(Default)]
pub struct Snapshots(Mutex<HashMap<String, Arc<OnServer>>>);

impl Snapshots {
    fn on(&self, server: &Server) -> Arc<OnServer> {
        self.0.lock().entry(server.url.clone()).or_default().clone()
    }

    /// A scan holds it while it has a connection.
    pub(crate) async fn turn_on(&self, server: &Server) -> Turn {
        self.on(server).turns.take().await
    }

    /// Takes the snapshot if there is none yet.
    pub(crate) async fn id_on(&self, server: &Server, pool: &Arc<Pool>) -> Result<String, Error> {
        let export = || async {
            let mut lease = pool.begin(server, None).await?;
            let (client, driver) = lease.parts();
            let id = driver
                .drive(async {
                    client
                        .query_typed_one("SELECT pg_catalog.pg_export_snapshot()", &[])
                        .await?
                        .try_get(0)
                })
                .await?;
            Ok::<_, Error>(Exported {
                id,
                _exporter: Mutex::new(lease),
            })
        };
        Ok(self
            .on(server)
            .exported
            .get_or_try_init(export)
            .await?
            .id
            .clone())
    }

    pub(crate) fn known_id(&self, server: &Server) -> Option<String> {
        Some(self.0.lock().get(&server.url)?.exported.get()?.id.clone())
    }
}

impl std::fmt::Debug for Snapshots {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_struct("Snapshots").finish_non_exhaustive()
    }
}
