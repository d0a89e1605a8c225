//! Accepts HTTP connections, within limits, until told to stop.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::ConnectInfo;
use axum::http::header::CONTENT_TYPE;
use axum::http::{Request, StatusCode};
use futures_util::StreamExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::events::EVENT_STREAM;
use super::problem::{PROBLEM_JSON, Problem, ensure_problem};
use crate::tls::Identity;

const LIMITS: Limits = Limits { connections: 1024, header_timeout: Duration::from_secs(10) };
/// Connections over the limit that are being told so at one time. Any more are just closed.
const MAX_REFUSALS: usize = 64;
/// Time for requests to finish after the order to stop, and for a refused client to read why.
const GRACE: Duration = Duration::from_secs(2);
/// Pause after a failed accept, which mostly means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Limits {
    connections: usize,
    /// Also how long a connection may be idle between requests.
    header_timeout: Duration,
}

/// Serves until `shutdown` is ready, then ends event streams and gives other requests two seconds to finish.
///
/// Every empty or plain-text error, such as a 404, 405 or 413, leaves as a [`Problem`].
/// Handlers can extract `ConnectInfo<SocketAddr>`.
pub async fn serve(listener: TcpListener, router: Router, shutdown: impl Future<Output = ()>) {
    serve_within(LIMITS, listener, None, router, shutdown).await;
}

/// The same, as HTTPS. A connection over the limit is closed without a word.
pub async fn serve_tls(
    listener: TcpListener,
    identity: Identity,
    router: Router,
    shutdown: impl Future<Output = ()>,
) {
    serve_within(LIMITS, listener, Some(identity.server_config().into()), router, shutdown).await;
}

async fn serve_within(
    limits: Limits,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
    shutdown: impl Future<Output = ()>,
) {
    let stop = CancellationToken::new();
    let (mut connections, mut refusals) = (JoinSet::new(), JoinSet::new());
    let mut shutdown = pin!(shutdown);
    loop {
        let accepted = tokio::select! {
            () = &mut shutdown => break,
            Some(_) = connections.join_next() => continue,
            Some(_) = refusals.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, peer)) if connections.len() < limits.connections => {
                let (tls, router) = (tls.clone(), router.clone());
                connections.spawn(greet(stream, peer, tls, router, limits, stop.clone()));
            }
            Ok((stream, _)) if tls.is_none() && refusals.len() < MAX_REFUSALS => {
                refusals.spawn(timeout(GRACE, refuse(stream, limits)));
            }
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    stop.cancel();
    if timeout(GRACE, connections.join_all()).await.is_err() {
        tracing::debug!("unfinished HTTP requests were cut off");
    }
}

async fn greet(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<TlsAcceptor>,
    router: Router,
    limits: Limits,
    stop: CancellationToken,
) {
    if let Err(error) = stream.set_nodelay(true) {
        tracing::debug!(%peer, "cannot set TCP_NODELAY: {error}");
    }
    let Some(tls) = tls else { return converse(stream, peer, router, limits, stop).await };
    match stop.run_until_cancelled(timeout(limits.header_timeout, tls.accept(stream))).await {
        Some(Ok(Ok(stream))) => converse(stream, peer, router, limits, stop).await,
        Some(Ok(Err(error))) => tracing::debug!(%peer, "a TLS handshake failed: {error}"),
        Some(Err(_)) | None => {}
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: SocketAddr,
    router: Router,
    limits: Limits,
    stop: CancellationToken,
) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        let (method, uri, stop) = (request.method().clone(), request.uri().clone(), stop.clone());
        let response = router.call(request);
        async move {
            let mut response = ensure_problem(response.await?, &method, &uri).await;
            if response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == EVENT_STREAM) {
                response = response.map(|body| {
                    Body::from_stream(body.into_data_stream().take_until(stop.cancelled_owned()))
                });
            }
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(limits.header_timeout);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    let result = tokio::select! {
        result = &mut connection => result,
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!(%peer, "an HTTP connection ended: {error}");
    }
}

async fn refuse(mut stream: TcpStream, limits: Limits) -> std::io::Result<u64> {
    let status = StatusCode::SERVICE_UNAVAILABLE;
    let body = Problem::new(
        status,
        format!("all {} connections are in use; try again", limits.connections),
    )
    .to_json();
    let head =
        format!("content-type: {PROBLEM_JSON}\r\ncontent-length: {}\r\nretry-after: 1", body.len());
    stream
        .write_all(
            format!("HTTP/1.1 {status}\r\n{head}\r\nconnection: close\r\n\r\n{body}").as_bytes(),
        )
        .await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and the answer might be lost.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    async fn start(limits: Limits) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve_within(limits, listener, None, Router::new(), std::future::pending()));
        address
    }

    async fn exchange(address: SocketAddr, request: &str) -> String {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        timeout(Duration::from_secs(8), stream.read_to_string(&mut answer)).await.unwrap().unwrap();
        answer
    }

    #[tokio::test]
    async fn connection_over_the_limit_is_told_why_and_gets_in_once_there_is_room() {
        let request = "GET / HTTP/1.0\r\n\r\n";
        let address = start(Limits { connections: 1, ..LIMITS }).await;
        let first = TcpStream::connect(address).await.unwrap();
        let answer = exchange(address, request).await;
        assert!(
            answer.starts_with("HTTP/1.1 503") && answer.contains("connections are in use"),
            "{answer}"
        );
        drop(first);
        let admitted =
            async { while !exchange(address, request).await.contains("404 Not Found") {} };
        timeout(Duration::from_secs(8), admitted).await.unwrap();
    }

    #[tokio::test]
    async fn client_that_never_finishes_its_headers_is_cut_off() {
        let address = start(Limits { header_timeout: Duration::from_millis(300), ..LIMITS }).await;
        assert_eq!(exchange(address, "GET / HTTP/1.1\r\nhost:").await, "");
    }
}
