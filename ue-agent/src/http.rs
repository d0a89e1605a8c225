//! The local HTTP API.

use std::net::{IpAddr, SocketAddr};

use axum::body::Body;
use axum::extract::{Path, Query, Request, State};
use axum::http::header::{CONTENT_TYPE, HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use axum::{Json, Router};
use mcptt_net::http::{self, JsonBody, Problem};
use serde_json::{Value, json};

use crate::audio::wav::{self, WavError};
use crate::{
    ControlError, GroupStatus, Handle, PressRequest, PressResult, Status, TalkRequest, TalkResult,
    metrics,
};

/// The largest WAV file, in MiB: ten minutes of 48 kHz 16-bit stereo fit.
const MAX_WAV_MIB: usize = 128;

pub(crate) fn router(agent: Handle, listening: SocketAddr) -> Router {
    Router::new()
        .route("/healthz", get(async || Json(json!({"status": "ok"}))))
        .route("/metrics", get(show_metrics))
        .route("/v1/status", get(status))
        .route("/v1/events", get(events))
        .route("/v1/ptt/press", post(press))
        .route("/v1/ptt/release", post(release))
        .route("/v1/talk", post(talk))
        .route("/v1/groups/{id}", put(join).delete(leave))
        .route("/v1/groups/{id}/emergency", delete(cancel_emergency))
        .layer(middleware::from_fn_with_state(listening, refuse_other_sites))
        .with_state(agent)
}

impl From<ControlError> for Problem {
    fn from(error: ControlError) -> Self {
        let status = match error {
            ControlError::BadGroup(_) => StatusCode::BAD_REQUEST,
            ControlError::UnknownGroup(_) => StatusCode::NOT_FOUND,
            ControlError::Refused(_) => StatusCode::FORBIDDEN,
            _ => StatusCode::CONFLICT,
        };
        Self::new(status, error)
    }
}

/// The API has no token, so a web page of another site must not be able to key the microphone.
async fn refuse_other_sites(
    State(listening): State<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    if request.headers().contains_key(ORIGIN) && !is_own_page(request.headers(), listening) {
        let detail = "requests from the pages of other sites are refused; send no Origin header";
        return Problem::new(StatusCode::FORBIDDEN, detail).into_response();
    }
    next.run(request).await
}

fn is_own_page(headers: &HeaderMap, listening: SocketAddr) -> bool {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let origin = text(ORIGIN).and_then(|origin| origin.parse::<Uri>().ok());
    let Some(origin) = origin.as_ref().and_then(Uri::authority) else { return false };
    // Another site can point its own name at loopback, and would then match Host.
    let host = origin.host().trim_matches(['[', ']']);
    let is_local_name = host == "localhost" || host.parse::<IpAddr>().is_ok();
    text(HOST).is_some_and(|host| origin == host)
        && (is_local_name || !listening.ip().is_loopback())
}

async fn show_metrics(State(agent): State<Handle>) -> impl IntoResponse {
    ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&agent).await)
}

async fn status(State(agent): State<Handle>) -> Json<Status> {
    Json(agent.status().await)
}

async fn events(State(agent): State<Handle>) -> Response {
    http::events(agent.events())
}

async fn press(
    State(agent): State<Handle>,
    JsonBody(request): JsonBody<PressRequest>,
) -> Result<Json<PressResult>, Problem> {
    Ok(Json(agent.press(request).await?))
}

async fn release(State(agent): State<Handle>) -> Json<Value> {
    agent.release().await;
    Json(json!({"result": "released"}))
}

async fn talk(
    State(agent): State<Handle>,
    Query(request): Query<TalkRequest>,
    body: Body,
) -> Result<Json<TalkResult>, Problem> {
    let bytes = axum::body::to_bytes(body, MAX_WAV_MIB << 20).await.map_err(|error| {
        let detail =
            format!("the WAV file must arrive whole, and within {MAX_WAV_MIB} MiB: {error}");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    })?;
    let read = tokio::task::spawn_blocking(move || wav::read(&bytes)).await;
    let read = read.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    let samples = read.map_err(|error| match error {
        WavError::OtherFormat(_) | WavError::NotWav | WavError::Encoding(_) => {
            Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error)
        }
        _ => Problem::new(StatusCode::BAD_REQUEST, error),
    })?;
    Ok(Json(agent.talk(request, samples).await?))
}

async fn join(
    State(agent): State<Handle>,
    Path(id): Path<String>,
) -> Result<Json<GroupStatus>, Problem> {
    Ok(Json(agent.join(&id).await?))
}

async fn leave(State(agent): State<Handle>, Path(id): Path<String>) -> Result<StatusCode, Problem> {
    agent.leave(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn cancel_emergency(
    State(agent): State<Handle>,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    agent.cancel_emergency(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_agents_own_pages_count_as_its_own() {
        for (origin, host, expected) in [
            ("http://127.0.0.1:8081", "127.0.0.1:8081", true),
            ("http://localhost:8081", "localhost:8081", true),
            ("http://127.0.0.1:9000", "127.0.0.1:8081", false),
            ("https://other.example", "127.0.0.1:8081", false),
            ("http://other.example:8081", "other.example:8081", false),
            ("null", "127.0.0.1:8081", false),
        ] {
            let headers = [(ORIGIN, origin.parse().unwrap()), (HOST, host.parse().unwrap())];
            let own =
                is_own_page(&headers.into_iter().collect(), "127.0.0.1:8081".parse().unwrap());
            assert_eq!(own, expected, "{origin} at {host}");
        }
    }
}
