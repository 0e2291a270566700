//! Answers one HTTP request for `/metrics` or `/health`.

use std::io;
use std::sync::Arc;

use plaitdb::internal::check_health;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::listen::{Arrival, Io, encrypted};
use crate::metrics::page;
use crate::options::is_loopback;
use crate::service::Service;

const MOST_REQUEST_BYTES: u64 = 16 << 10;

pub(crate) async fn serve(service: Arc<Service>, arrival: Arrival) {
    let exchange = async {
        let tls = service.tls.as_ref().filter(|_| {
            service
                .options
                .metrics
                .is_some_and(|own| !is_loopback(&own))
        });
        answer(
            &service,
            encrypted(Box::new(arrival.stream), tls, b"http/1.1").await?,
        )
        .await
    };
    let _ = tokio::time::timeout(service.options.login_timeout, exchange).await;
}

async fn answer(service: &Service, mut stream: Box<dyn Io>) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MOST_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines
        .next_line()
        .await?
        .is_some_and(|header| !header.is_empty())
    {}
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next(), words.next());
    let (status, body) = match (method, path, check_health(&service.database)) {
        (Some("GET" | "HEAD"), Some("/metrics"), _) => ("200 OK", page(service)),
        (Some("GET" | "HEAD"), Some("/health"), Ok(())) => ("200 OK", "ok\n".to_owned()),
        (Some("GET" | "HEAD"), Some("/health"), Err(_)) => (
            "503 Service Unavailable",
            "the database takes no writes\n".to_owned(),
        ),
        _ => (
            "404 Not Found",
            "there are /metrics and /health\n".to_owned(),
        ),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream
        .write_all((head + if method == Some("HEAD") { "" } else { &body }).as_bytes())
        .await?;
    stream.shutdown().await
}
