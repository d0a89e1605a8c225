//! Server-sent events from a broadcast channel.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

pub(super) const EVENT_STREAM: &str = "text/event-stream";
/// Longest silence, so that proxies keep the stream open and a reader that has gone is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Streams each value as JSON, under the name in its `type` field.
///
/// A reader that falls behind gets `{"type": "missed", "count": 12}` in place of what the channel dropped.
pub fn events<T: Serialize + Clone + Send + 'static>(receiver: Receiver<T>) -> Response {
    let frames = stream::unfold(receiver, |mut receiver| async move {
        let text = match tokio::time::timeout(KEEP_ALIVE, receiver.recv()).await {
            Ok(Ok(event)) => frame(&event).unwrap_or_else(|error| {
                tracing::error!("an event cannot be written as JSON: {error}");
                missed(1)
            }),
            Ok(Err(RecvError::Lagged(count))) => missed(count),
            Ok(Err(RecvError::Closed)) => return None,
            Err(_) => ": keep-alive\n\n".to_owned(),
        };
        Some((text, receiver))
    });
    // Some clients and proxies hold the headers back until the body begins.
    let body = stream::iter([": open\n\n".to_owned()]).chain(frames).map(Ok::<_, Infallible>);
    let headers = [(CONTENT_TYPE, EVENT_STREAM), (CACHE_CONTROL, "no-cache")];
    (headers, [("x-accel-buffering", "no")], Body::from_stream(body)).into_response()
}

fn frame(event: &impl Serialize) -> serde_json::Result<String> {
    // Written from the event itself, since a `Value` would put the fields in alphabetical order.
    let data = serde_json::to_string(event)?;
    let value: Value = serde_json::from_str(&data)?;
    let name =
        value["type"].as_str().filter(|name| !name.contains(['\r', '\n'])).unwrap_or("message");
    Ok(format!("event: {name}\ndata: {data}\n\n"))
}

fn missed(count: u64) -> String {
    format!("event: missed\ndata: {}\n\n", json!({"type": "missed", "count": count}))
}
