//! The server's threads.

use std::sync::Arc;

use plaitdb::{Error, Result};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::ServerOptions;
use crate::listen::Arrival;

/// Deep plans recurse, and the default for a spawned thread is only 2 MiB.
const STACK_BYTES: usize = 16 << 20;

/// A runtime that may be dropped inside another.
pub(crate) struct Threads(Option<Runtime>);

impl Threads {
    pub(crate) fn start(
        name: &str,
        count: usize,
        options: &ServerOptions,
    ) -> Result<(Self, Handle)> {
        let runtime = Builder::new_multi_thread()
            .thread_name(name)
            .worker_threads(count)
            // Each connection may be planning or waiting on one, and none may have to queue for it.
            .max_blocking_threads(2 * options.max_connections + 512)
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()
            .map_err(|error| Error::io("start threads", &error))?;
        let handle = runtime.handle().clone();
        Ok((Self(Some(runtime)), handle))
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}

/// Threads that each wait for their own sockets, so that none has to wake another for a short statement.
#[derive(Clone)]
pub(crate) struct Lanes(Arc<[Arc<Handle>]>);

impl Lanes {
    pub(crate) fn start(options: &ServerOptions) -> Result<(Vec<Threads>, Self)> {
        let started = (0..options.threads).map(|_| Threads::start("plait-client", 1, options));
        let (threads, handles): (_, Vec<_>) = started.collect::<Result<_>>()?;
        Ok((threads, Self(handles.into_iter().map(Arc::new).collect())))
    }

    /// Serves the connection on the thread that has the fewest.
    pub(crate) fn serve<
        Task: Future<Output = ()> + Send,
        Serve: FnOnce(Arrival) -> Task + Send + 'static,
    >(
        &self,
        Arrival {
            stream,
            address,
            place,
        }: Arrival,
        serve: Serve,
    ) -> impl Future<Output = ()> + use<Task, Serve> {
        let lane = self
            .0
            .iter()
            .min_by_key(|lane| Arc::strong_count(lane))
            .cloned();
        async move {
            let (Some(lane), Ok(stream)) = (lane, stream.into_std()) else {
                return;
            };
            let task = lane.spawn(async move {
                match TcpStream::from_std(stream) {
                    Ok(stream) => {
                        serve(Arrival {
                            stream,
                            address,
                            place,
                        })
                        .await
                    }
                    Err(error) => tracing::warn!(%error, "could not accept a connection"),
                }
            });
            let _ = task.await;
        }
    }
}
