//! Arrow Flight SQL, on a port and on the socket in the database's directory.

mod batches;
mod calls;
mod ingest;
mod line;
mod logins;
mod metadata;
mod statements;
mod transport;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tonic::service::interceptor::InterceptedService;

use crate::listen::{ACCEPT_PAUSE, Arrival, encrypted};
use crate::service::Service;
use calls::Calls;
use logins::Logins;
use transport::{Origin, Transport};

const SWEEP_PERIOD: Duration = Duration::from_millis(500);
const MOST_CALLS_AT_ONCE: u32 = 32;
const PING_PERIOD: Duration = Duration::from_secs(600);

/// Takes the sockets that are to be served.
#[derive(Clone)]
pub(crate) struct Flight {
    service: Arc<Service>,
    arrivals: mpsc::UnboundedSender<Transport>,
}

impl Flight {
    /// The task ends once the server is stopping and the calls under way have been answered.
    pub(crate) fn start(service: Arc<Service>) -> (Self, JoinHandle<()>) {
        let ((arrivals, mut arrived), logins) = (
            mpsc::unbounded_channel(),
            Arc::new(Logins::new(service.clone())),
        );
        let calls = FlightServiceServer::new(Calls {
            logins: logins.clone(),
        })
        .max_decoding_message_size(service.options.max_message_bytes);
        let flight = Self {
            service: service.clone(),
            arrivals,
        };
        let serve = async move {
            let guard = logins.clone();
            // It sees the headers before any message is read, so a stranger can fill no memory.
            let calls = InterceptedService::new(calls, move |request| guard.authenticate(request));
            let transports = futures::stream::poll_fn(|context| {
                arrived
                    .poll_recv(context)
                    .map(|next| next.map(Ok::<_, Infallible>))
            });
            let sweep_until_stopped = async {
                while tokio::time::timeout(SWEEP_PERIOD, service.stopped())
                    .await
                    .is_err()
                {
                    logins.sweep();
                }
                logins.terminate_all();
            };
            let mut server = tonic::transport::Server::builder()
                .max_concurrent_streams(MOST_CALLS_AT_ONCE)
                .http2_keepalive_interval(Some(PING_PERIOD))
                .http2_keepalive_timeout(Some(PING_PERIOD));
            if let Err(error) = server
                .add_service(calls)
                .serve_with_incoming_shutdown(transports, sweep_until_stopped)
                .await
            {
                tracing::error!(%error, "Flight SQL has stopped");
            }
        };
        (flight, tokio::spawn(serve))
    }

    pub(crate) async fn accept(
        self,
        Arrival {
            stream,
            address,
            place,
        }: Arrival,
    ) {
        let handshake = tokio::time::timeout(
            self.service.options.login_timeout,
            encrypted(Box::new(stream), self.service.tls.as_ref(), b"h2"),
        );
        tokio::select! {
            stream = handshake => if let Ok(Ok(stream)) = stream {
                let _ = self.arrivals.send(Transport::new(&self.service, stream, Origin::Network(address), Some(place)));
            },
            () = self.service.stopped() => {}
        }
    }

    pub(crate) async fn accept_local(self, listener: UnixListener) {
        let account_of =
            |stream: &UnixStream| stream.peer_cred().ok().map(|credentials| credentials.uid());
        let own = UnixStream::pair()
            .ok()
            .and_then(|(stream, _other)| account_of(&stream));
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                () = self.service.stopped() => return,
            };
            let Ok((stream, _)) = accepted else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let is_other_account =
                account_of(&stream).is_none_or(|account| account != 0 && Some(account) != own);
            let _ = self.arrivals.send(Transport::new(
                &self.service,
                Box::new(stream),
                Origin::Directory { is_other_account },
                None,
            ));
        }
    }
}
