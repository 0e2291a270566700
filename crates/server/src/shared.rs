//! Lets several processes use one database: whichever holds its lock serves the others.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use plaitdb::{Database, Error, OpenOptions, Result, SqlState};
use plaitdb_client::Connection;
use plaitdb_client::internal::{Host, Link, Remote};

use crate::{Server, ServerOptions, socket};

/// The owner may be recovering the database, or closing it, and have no socket meanwhile.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);
const TAKE_OVER_PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Opens the database in `directory` and shares it, or connects to the process that does.
///
/// If that process ends, the connection takes the database over or finds whoever has. An open
/// transaction then fails with SQLSTATE 40001, and can be tried again.
pub async fn open_shared(directory: impl AsRef<Path>, options: OpenOptions) -> Result<Connection> {
    Owners::default().open(directory.as_ref(), options).await
}

/// The databases that a program has open. Its connections to one share it without the socket, and the
/// last of them closes it.
#[doc(hidden)]
#[derive(Default)]
pub struct Owners(Mutex<HashMap<PathBuf, Arc<Place>>>);

/// Locked while the database is opened or closed.
type Place = tokio::sync::Mutex<Weak<(Server, Database)>>;

impl Owners {
    pub async fn open(&self, directory: &Path, options: OpenOptions) -> Result<Connection> {
        if directory.as_os_str() == ":memory:" {
            return Connection::open(directory, options).await;
        }
        // It may be opened only after the working directory has changed.
        let path = std::path::absolute(directory)
            .map_err(|error| Error::io(format_args!("open \"{}\"", directory.display()), &error))?;
        let in_parent = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        let key = path
            .canonicalize()
            .ok()
            .or_else(in_parent)
            .unwrap_or_else(|| path.clone());
        let place = {
            let mut places = self.0.lock();
            places.retain(|_, place| Arc::strong_count(place) > 1);
            places.entry(key).or_default().clone()
        };
        Connection::through(Box::new(Directory {
            path,
            options,
            patience: FIRST_PATIENCE,
            place,
            owned: None,
        }))
        .await
    }
}

struct Directory {
    path: PathBuf,
    options: OpenOptions,
    patience: Duration,
    place: Arc<Place>,
    owned: Option<Arc<(Server, Database)>>,
}

impl Directory {
    async fn own(&mut self) -> Result<Link> {
        let mut place = self.place.lock().await;
        let owned = match place.upgrade().filter(|owned| owned.0.has_its_directory()) {
            Some(owned) => owned,
            None => {
                let (options, path) = (self.options.clone(), self.path.clone());
                let opened = tokio::task::spawn_blocking(move || options.open(path)).await;
                let database =
                    opened.map_err(|error| SqlState::INTERNAL_ERROR.error(error.to_string()))??;
                Arc::new((
                    Server::start(&database, &self.path, ServerOptions::new()).await?,
                    database,
                ))
            }
        };
        *place = Arc::downgrade(&owned);
        Ok(Link::local(&self.owned.insert(owned).1))
    }
}

impl Host for Directory {
    fn link(&mut self) -> BoxFuture<'_, Result<Link>> {
        Box::pin(async move {
            let deadline =
                Instant::now() + std::mem::replace(&mut self.patience, TAKE_OVER_PATIENCE);
            loop {
                let locked = match self.own().await {
                    Err(error) if error.sqlstate() == SqlState::OBJECT_IN_USE => error,
                    // An account may have the right to the socket, but not to the owner's files.
                    Err(error) if socket::connect(&self.path).is_ok() => error,
                    outcome => return outcome,
                };
                match socket::connect(&self.path) {
                    Ok(stream) => match Remote::over_socket(stream).await {
                        Err(error) if error.sqlstate() == SqlState::TOO_MANY_CONNECTIONS => {
                            return Err(error);
                        }
                        Err(_) => {}
                        Ok(remote) => return Ok(Link::Remote(Box::new(remote))),
                    },
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                        return Err(Error::io(
                            format_args!(
                                "connect to the process that has \"{}\" open",
                                self.path.display()
                            ),
                            &error,
                        ));
                    }
                    Err(_) => {}
                }
                if Instant::now() > deadline {
                    return Err(locked.with_detail("that process does not share it"));
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        })
    }

    fn close(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let _place = self.place.lock().await;
            let Some((server, database)) = self.owned.take().and_then(Arc::into_inner) else {
                return Ok(());
            };
            let is_removed = !server.has_its_directory();
            server.stop().await;
            database
                .close()
                .await
                .or_else(|error| if is_removed { Ok(()) } else { Err(error) })
        })
    }
}
