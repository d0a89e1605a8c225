//! The routes of running calls.

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use mcptt_net::http::Problem;
use mcptt_net::http::syntax::{AfterId, IdOrUri};
use serde_json::{Value, json};
use utoipa_axum::routes;

use super::paging::{Page, Paging};
use super::{Api, Routes, Shared};
use crate::call::{CallView, enquiry};
use crate::cluster::Question;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_calls)).routes(routes!(get_call)).routes(routes!(revoke))
}

/// List the running calls
#[utoipa::path(get, path = "/v1/calls", params(
    Paging,
    ("after" = inline(Option<AfterId>), Query, description = "The `next` of the page before"),
), responses(
    (status = 200, description = "A page, in the order of groups", body = Page<CallView>),
))]
async fn list_calls(
    State(api): Shared,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Value>>, Problem> {
    let (after, limit) = paging.read(|name| api.services.domain.group(name))?;
    let own = enquiry::views(&api.services, after.as_ref(), limit + 1).await;
    let others = api.services.ask_peers(Question::Calls { after, limit: limit + 1 }).await;
    let others = others.iter().filter_map(Value::as_array).flatten().cloned();
    let mut views = Vec::from_iter(own.iter().map(|view| json!(view)).chain(others));
    let group = |view: &Value| view["group"].as_str().unwrap_or_default().to_owned();
    views.sort_by_cached_key(|view| group(view).to_ascii_lowercase());
    views.dedup_by_key(|view| group(view));
    Ok(Json(Page::new(views, limit, group)))
}

fn no_call(group: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format_args!("no call is running in group {group:?}"))
}

/// On this node, or else on another.
async fn find(api: &Api, name: &str, revoke: bool) -> Result<Json<Value>, Problem> {
    let group = api.services.domain.group(name).map_err(|_| no_call(name))?;
    if let Some(view) = enquiry::view(&api.services, group.clone(), revoke).await {
        return Ok(Json(json!(view)));
    }
    let answers = api.services.ask_peers(Question::Call { group, revoke }).await;
    answers.into_iter().find(Value::is_object).map(Json).ok_or_else(|| no_call(name))
}

/// Show a group's call
#[utoipa::path(get, path = "/v1/calls/{group}", params(("group" = IdOrUri, Path)), responses(
    (status = 200, description = "The call", body = CallView),
))]
async fn get_call(State(api): Shared, Path(group): Path<String>) -> Result<Json<Value>, Problem> {
    find(&api, &group, false).await
}

/// Cut a call's talkers off
#[utoipa::path(post, path = "/v1/calls/{group}/revoke", params(("group" = IdOrUri, Path)), responses(
    (status = 200, description = "The call", body = CallView),
))]
async fn revoke(State(api): Shared, Path(group): Path<String>) -> Result<Json<Value>, Problem> {
    find(&api, &group, true).await
}
