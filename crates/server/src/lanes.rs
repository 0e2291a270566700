//! Threads that each wait for their own sockets, so that none has to wake another for a short statement.

use std::sync::Arc;

use plaitdb::Result;
use plaitdb::internal::Threads;
use tokio::net::TcpStream;
use tokio::runtime::Handle;

use crate::ServerOptions;
use crate::listen::Arrival;

#[derive(Clone)]
pub(crate) struct Lanes(Arc<[Arc<Handle>]>);

impl Lanes {
    pub(crate) fn start(options: &ServerOptions) -> Result<(Vec<Threads>, Self)> {
        let started = (0..options.threads).map(|_| Threads::start("plait-client", 1));
        let threads: Vec<_> = started.collect::<Result<_>>()?;
        let handles = threads
            .iter()
            .map(|lane| Arc::new(Handle::clone(lane)))
            .collect();
        Ok((threads, Self(handles)))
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
