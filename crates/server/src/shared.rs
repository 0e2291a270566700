//! Lets several processes use one database: whichever holds its lock serves the others.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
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
    let directory = directory.as_ref();
    if directory.as_os_str() == ":memory:" {
        return Connection::open(directory, options).await;
    }
    Connection::through(Box::new(Directory {
        path: directory.to_owned(),
        options,
        patience: FIRST_PATIENCE,
        owned: None,
    }))
    .await
}

struct Directory {
    path: PathBuf,
    options: OpenOptions,
    patience: Duration,
    owned: Option<(Server, Database)>,
}

impl Directory {
    async fn own(&mut self) -> Result<Link> {
        let (options, path) = (self.options.clone(), self.path.clone());
        let opened = tokio::task::spawn_blocking(move || options.open(path)).await;
        let database =
            opened.map_err(|error| SqlState::INTERNAL_ERROR.error(error.to_string()))??;
        let server = Server::start(&database, &self.path, ServerOptions::new()).await?;
        let link = Link::Local(database.connect());
        self.owned = Some((server, database));
        Ok(link)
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
            let Some((server, database)) = self.owned.take() else {
                return Ok(());
            };
            server.stop().await;
            database.close().await
        })
    }
}
