//! Errors as `application/problem+json` (RFC 9457), and the JSON bodies that most of them are about.

use std::fmt::Display;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use super::BodyLimit;
use crate::config::{ConfigError, Document};

pub(super) const PROBLEM_JSON: &str = "application/problem+json";
/// Time for a JSON body to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A longer body is read on a thread of its own, so that voice does not wait for it.
const LARGE_BODY: usize = 64 << 10;
/// Longest plain-text error that is kept as a problem's detail.
const MAX_DETAIL: usize = 4096;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    pub status: StatusCode,
    /// What went wrong, and what to do about it.
    pub detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: detail.to_string() }
    }

    pub(super) fn to_json(&self) -> String {
        let title = self.status.canonical_reason().unwrap_or("Error");
        let (status, detail) = (self.status.as_u16(), &self.detail);
        serde_json::json!(ProblemBody { r#type: "about:blank", title, status, detail }).to_string()
    }
}

/// An error, as RFC 9457 writes it.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Problem)]
pub struct ProblemBody<'a> {
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// What went wrong, and what to do about it.
    detail: &'a str,
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, [(CONTENT_TYPE, PROBLEM_JSON)], self.to_json()).into_response()
    }
}

impl From<ConfigError> for Problem {
    fn from(error: ConfigError) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, error)
    }
}

/// Rewrites an empty or plain-text error, such as axum's own, as a problem. Its other headers stay.
pub(super) async fn ensure_problem(response: Response, method: &Method, uri: &Uri) -> Response {
    let status = response.status();
    let plain = response
        .headers()
        .get(CONTENT_TYPE)
        .is_none_or(|kind| kind.as_bytes().starts_with(b"text/plain"));
    if !plain || status.as_u16() < 400 {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, MAX_DETAIL).await.unwrap_or_default();
    let detail = match status {
        _ if !text.is_empty() => String::from_utf8_lossy(&text).into_owned(),
        StatusCode::NOT_FOUND => format!("there is nothing at {}", uri.path()),
        StatusCode::METHOD_NOT_ALLOWED => {
            format!("{} does not take {method}; see the Allow header", uri.path())
        }
        _ => status.to_string(),
    };
    head.headers.remove(CONTENT_LENGTH);
    head.headers.insert(CONTENT_TYPE, HeaderValue::from_static(PROBLEM_JSON));
    Response::from_parts(head, Body::from(Problem { status, detail }.to_json()))
}

/// Extracts a JSON body by the rules of [`config`](crate::config), so an empty one means all the defaults.
///
/// Bad syntax is 400, a bad key or value 422, and a body over its [`BodyLimit`] 413.
/// `Content-Type` is ignored so that a plain `curl -d` works; this is no defence against a foreign web page.
#[derive(Debug)]
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        Ok(Self(Document::from_request(request, state).await?.parse()?))
    }
}

/// The same, for a route that works on the body before it is given a type.
impl<S: Send + Sync> FromRequest<S> for Document {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let limit: BodyLimit = request.extensions().get().copied().unwrap_or_default();
        let body =
            tokio::time::timeout(BODY_TIMEOUT, limit.read(request)).await.map_err(|_| {
                Problem::new(
                    StatusCode::REQUEST_TIMEOUT,
                    format!("the body took over {BODY_TIMEOUT:?}"),
                )
            })??;
        let is_large = body.len() > LARGE_BODY;
        let read =
            move || Self::from_json(&body).map_err(|e| Problem::new(StatusCode::BAD_REQUEST, e));
        if !is_large {
            return read();
        }
        let outcome = tokio::task::spawn_blocking(read).await;
        outcome.map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, error))?
    }
}
