//! The local HTTP API.

use axum::extract::{Path, Query, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Json, Router};
use mcptt_net::http::syntax::IdOrUri;
use mcptt_net::http::{self, BodyLimit, Health, JsonBody, Problem, ProblemBody};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::{Info, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::audio::wav::{self, WavError};
use crate::{
    AgentEvent, ControlError, GroupStatus, Handle, PressRequest, PressResult, Status, TalkRequest,
    TalkResult, metrics,
};

/// The largest WAV file, in MiB: ten minutes of 48 kHz 16-bit stereo fit.
const MAX_WAV_MIB: usize = 128;

pub(crate) fn router(agent: Handle) -> Router {
    let info = Info::new("ue-agent", env!("CARGO_PKG_VERSION"));
    let mut api = OpenApiRouter::with_openapi(OpenApiBuilder::new().info(info).build())
        .routes(routes!(status))
        .routes(routes!(events))
        .routes(routes!(press))
        .routes(routes!(release))
        .routes(routes!(talk))
        .routes(routes!(join, leave))
        .routes(routes!(cancel_emergency));
    if agent.context.config.http.token.is_some() {
        http::require_token(api.get_openapi_mut());
        http::add_problem(api.get_openapi_mut(), 429, "Too many wrong tokens; see Retry-After");
    }
    let (router, mut description) =
        api.routes(routes!(health)).routes(routes!(show_metrics)).split_for_parts();
    http::add_problem(
        &mut description,
        403,
        "Another site's page has asked, or the server refused",
    );
    http::with_description(router, description, &[]).merge(crate::page::routes()).with_state(agent)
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

/// Whether the agent is running
#[utoipa::path(get, path = "/healthz", responses(
    (status = 200, description = "It is", body = Health),
))]
async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", responses(
    (status = 200, description = "The text format", body = String),
))]
async fn show_metrics(State(agent): State<Handle>) -> Response {
    http::metrics(&metrics::gather(&agent).await)
}

/// What the agent is doing
#[utoipa::path(get, path = "/v1/status", responses(
    (status = 200, description = "Its status", body = Status),
))]
async fn status(State(agent): State<Handle>) -> Json<Status> {
    Json(agent.status().await)
}

/// Follow what happens
#[utoipa::path(get, path = "/v1/events", responses(
    (status = 200, description = "Server-sent events, each with this as its data", body = AgentEvent, content_type = "text/event-stream"),
))]
async fn events(State(agent): State<Handle>) -> Response {
    http::events(agent.events())
}

/// Press PTT, and wait for the answer
#[utoipa::path(post, path = "/v1/ptt/press", request_body = Option<PressRequest>, responses(
    (status = 200, description = "The answer", body = PressResult),
    (status = 404, description = "The agent is not in that group", body = ProblemBody, content_type = "application/problem+json"),
    (status = 409, description = "PTT is in use, or the agent is in no group", body = ProblemBody, content_type = "application/problem+json"),
    (status = 422, description = "A key or value is wrong", body = ProblemBody, content_type = "application/problem+json"),
))]
async fn press(
    State(agent): State<Handle>,
    JsonBody(request): JsonBody<PressRequest>,
) -> Result<Json<PressResult>, Problem> {
    Ok(Json(agent.press(request).await?))
}

#[derive(Serialize, ToSchema)]
struct Released {
    #[schema(example = "released")]
    result: &'static str,
}

/// Let go of PTT, or leave the queue
#[utoipa::path(post, path = "/v1/ptt/release", responses(
    (status = 200, description = "It is released", body = Released),
))]
async fn release(State(agent): State<Handle>) -> Json<Released> {
    agent.release().await;
    Json(Released { result: "released" })
}

/// Press, speak a WAV file, and release
#[utoipa::path(post, path = "/v1/talk", params(TalkRequest), request_body(content(("audio/wav"))), responses(
    (status = 200, description = "How it went", body = TalkResult),
    (status = 404, description = "The agent is not in that group", body = ProblemBody, content_type = "application/problem+json"),
    (status = 409, description = "PTT is in use, or the agent is in no group", body = ProblemBody, content_type = "application/problem+json"),
    (status = 415, description = "The body is not a WAV file that can be read", body = ProblemBody, content_type = "application/problem+json"),
))]
async fn talk(
    State(agent): State<Handle>,
    Query(request): Query<TalkRequest>,
    file: Request,
) -> Result<Json<TalkResult>, Problem> {
    let bytes = BodyLimit(MAX_WAV_MIB << 20).read(file).await?;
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

/// Join a group
#[utoipa::path(put, path = "/v1/groups/{id}", params(("id" = IdOrUri, Path)), responses(
    (status = 200, description = "Its status", body = GroupStatus),
    (status = 409, description = "The agent is in too many groups", body = ProblemBody, content_type = "application/problem+json"),
))]
async fn join(
    State(agent): State<Handle>,
    Path(id): Path<String>,
) -> Result<Json<GroupStatus>, Problem> {
    Ok(Json(agent.join(&id).await?))
}

/// Leave a group
#[utoipa::path(delete, path = "/v1/groups/{id}", params(("id" = IdOrUri, Path)), responses(
    (status = 204, description = "Left"),
    (status = 409, description = "The group is overloaded", body = ProblemBody, content_type = "application/problem+json"),
))]
async fn leave(State(agent): State<Handle>, Path(id): Path<String>) -> Result<StatusCode, Problem> {
    agent.leave(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Cancel a call's emergency
#[utoipa::path(delete, path = "/v1/groups/{id}/emergency", params(("id" = IdOrUri, Path)), responses(
    (status = 204, description = "Cancelled"),
    (status = 409, description = "There is no call", body = ProblemBody, content_type = "application/problem+json"),
))]
async fn cancel_emergency(
    State(agent): State<Handle>,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    agent.cancel_emergency(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}
