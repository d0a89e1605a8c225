//! The routes of running calls.

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use futures_util::{StreamExt, future, stream};
use mcptt_net::http::Problem;
use mcptt_net::http::syntax::{AfterId, IdOrUri};
use utoipa_axum::routes;

use super::paging::{Page, Paging};
use super::{Api, Routes, Shared};
use crate::call::{CallHandle, CallView, Command};
use crate::signalling::Notice;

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
) -> Result<Json<Page<CallView>>, Problem> {
    let (after, limit) = paging.read(|name| api.services.domain.group(name))?;
    let mut calls = api.ask(Notice::Calls).await?;
    calls.retain(|call| Some(&call.group) > after.as_ref());
    let views = stream::iter(calls).map(|call| async move { call.view().await }).buffered(limit);
    let views = views.filter_map(future::ready).take(limit + 1).collect().await;
    Ok(Json(Page::new(views, limit, |call: &CallView| call.group.to_string())))
}

fn no_call(group: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format_args!("no call is running in group {group:?}"))
}

async fn find(api: &Api, name: &str) -> Result<CallHandle, Problem> {
    let group = api.services.domain.group(name).map_err(|_| no_call(name))?;
    api.ask(|reply| Notice::Call(group, reply)).await?.ok_or_else(|| no_call(name))
}

/// Show a group's call
#[utoipa::path(get, path = "/v1/calls/{group}", params(("group" = IdOrUri, Path)), responses(
    (status = 200, description = "The call", body = CallView),
))]
async fn get_call(
    State(api): Shared,
    Path(group): Path<String>,
) -> Result<Json<CallView>, Problem> {
    find(&api, &group).await?.view().await.map(Json).ok_or_else(|| no_call(&group))
}

/// Cut a call's talkers off
#[utoipa::path(post, path = "/v1/calls/{group}/revoke", params(("group" = IdOrUri, Path)), responses(
    (status = 200, description = "The call", body = CallView),
))]
async fn revoke(State(api): Shared, Path(group): Path<String>) -> Result<Json<CallView>, Problem> {
    let call = find(&api, &group).await?;
    call.send(Command::Revoke);
    call.view().await.map(Json).ok_or_else(|| no_call(&group))
}
