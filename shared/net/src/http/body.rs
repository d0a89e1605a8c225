//! Reads a request's body, within a limit.

use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::EXPECT;
use futures_util::StreamExt;

use super::Problem;

/// How long a refused body is read and thrown away. Closing at once would reset the connection,
/// and a client that is still sending would never see the 413.
const DISCARD_FOR: Duration = Duration::from_secs(10);

/// The most bytes in a body, a whole number of MiB. As an `Extension`, it sets that for JSON routes.
#[derive(Debug, Clone, Copy)]
pub struct BodyLimit(pub usize);

impl Default for BodyLimit {
    fn default() -> Self {
        Self(2 << 20)
    }
}

impl BodyLimit {
    /// A body that declares too great a length is refused before any of it is read.
    pub async fn read(self, request: Request) -> Result<Vec<u8>, Problem> {
        let mut fits = request.body().size_hint().lower() <= self.0 as u64;
        let is_held_back = !fits && request.headers().contains_key(EXPECT);
        let (mut chunks, mut bytes) = (request.into_body().into_data_stream(), Vec::new());
        while fits {
            let Some(chunk) = chunks.next().await else { return Ok(bytes) };
            let chunk = chunk.map_err(|error| {
                Problem::new(StatusCode::BAD_REQUEST, format!("the body broke off: {error}"))
            })?;
            bytes.extend_from_slice(&chunk);
            fits = bytes.len() <= self.0;
        }
        if !is_held_back {
            let discard = async move { while let Some(Ok(_)) = chunks.next().await {} };
            tokio::spawn(tokio::time::timeout(DISCARD_FOR, discard));
        }
        let detail = format!("the body is larger than the limit of {} MiB", self.0 >> 20);
        Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail))
    }
}
