//! The HTTP server, seen from a client's socket.
#![cfg(test)]

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use axum::routing::{get, post};
use axum::{Extension, Router};
use mcptt_net::http::{BodyLimit, JsonBody, events, serve};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::broadcast;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

async fn start(router: Router) -> (SocketAddr, CancellationToken) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, stop) = (listener.local_addr().unwrap(), CancellationToken::new());
    tokio::spawn(serve(listener, router, stop.clone().cancelled_owned()));
    (address, stop)
}

async fn request(address: SocketAddr, line: &str, body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let text =
        format!("{line} HTTP/1.1\r\nhost: test\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

async fn read_through(stream: &mut TcpStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(
            timeout(Duration::from_secs(10), stream.read_u8()).await.unwrap().unwrap().into(),
        );
    }
    text
}

#[tokio::test]
async fn every_refusal_is_a_problem() {
    let press = post(|JsonBody(_): JsonBody<BTreeMap<String, u8>>| async {});
    let (address, _) =
        start(Router::new().route("/press", press).layer(Extension(BodyLimit(1 << 20)))).await;
    for (line, body, status, detail) in [
        ("GET /nowhere", "", 404, "nothing at /nowhere"),
        ("GET /press", "", 405, "does not take GET"),
        ("POST /press", "{", 400, "not valid JSON"),
        ("POST /press", r#"{"priority": 300}"#, 422, "priority: expected a whole number"),
        ("POST /press", &" ".repeat((1 << 20) + 1), 413, "limit of 1 MiB"),
    ] {
        let mut stream = request(address, line, body).await;
        let head = read_through(&mut stream, "\r\n\r\n").await;
        assert!(
            head.starts_with(&format!("HTTP/1.1 {status}"))
                && head.contains("application/problem+json"),
            "{head}"
        );
        assert_eq!(head.contains("allow: POST"), status == 405);
        let problem: Value = serde_json::from_str(&read_through(&mut stream, "}").await).unwrap();
        assert_eq!((&problem["status"], &problem["type"]), (&json!(status), &json!("about:blank")));
        assert!(problem["detail"].as_str().unwrap().contains(detail), "{problem}");
    }
    assert_eq!(
        read_through(&mut request(address, "POST /press", "").await, "\r\n").await,
        "HTTP/1.1 200 OK\r\n"
    );
}

#[tokio::test]
async fn event_stream_opens_at_once_tells_what_was_missed_and_ends_on_shutdown() {
    let sender = broadcast::Sender::<Value>::new(2);
    let source = sender.clone();
    let (address, stop) =
        start(Router::new().route("/", get(async move || events(source.subscribe())))).await;
    let mut stream = request(address, "GET /", "").await;
    assert!(read_through(&mut stream, ": open\n\n").await.contains("text/event-stream"));

    // The runtime has one thread, so the server cannot read between these.
    for number in 0..5 {
        sender.send(json!({"n": number, "type": "switch"})).unwrap();
    }
    let text =
        read_through(&mut stream, "event: switch\ndata: {\"n\":4,\"type\":\"switch\"}\n\n").await;
    assert!(text.contains("event: missed\n") && text.contains("\"count\":3"), "{text}");

    stop.cancel();
    assert_eq!(read_through(&mut stream, "0\r\n\r\n").await.trim(), "0");
}
