//! The HTTP API.

use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::future::join_all;
use mcptt_net::config::Secret;
use mcptt_net::http::{self, Problem};
use mcptt_proto::Tmgi;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use crate::call::{CallHandle, CallView, Command};
use crate::services::Services;
use crate::signalling::Notice;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Shared = State<Arc<Services>>;

#[derive(Serialize)]
struct Items<T> {
    items: Vec<T>,
}

pub(crate) fn router(services: Arc<Services>, token: Option<Secret>) -> Router {
    let v1 = Router::new()
        .route("/calls", get(calls))
        .route("/calls/{group}", get(call))
        .route("/calls/{group}/revoke", post(revoke))
        .route("/bearers/{tmgi}/suspend", post(|state, tmgi| suspend(state, tmgi, true)))
        .route("/bearers/{tmgi}/resume", post(|state, tmgi| suspend(state, tmgi, false)))
        .route("/events", get(events))
        .layer(middleware::from_fn_with_state(token, authorise));
    Router::new()
        .route("/healthz", get(async || Json(json!({"status": "ok"}))))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .nest("/v1", v1)
        .with_state(services)
}

async fn authorise(State(token): State<Option<Secret>>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let given = header.and_then(|value| value.split_once(' '));
    let given = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    if token.is_none() || given.map(|(_, text)| Secret::new(text.trim())) == token {
        return next.run(request).await;
    }
    let advice = "send the header `Authorization: Bearer <token>`, with the value of http.token";
    ([(WWW_AUTHENTICATE, "Bearer")], Problem::new(StatusCode::UNAUTHORIZED, advice)).into_response()
}

async fn ask<T>(
    services: &Services,
    question: impl FnOnce(oneshot::Sender<T>) -> Notice,
) -> Result<T, Problem> {
    let (reply, answer) = oneshot::channel();
    services.notify(question(reply));
    answer.await.map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "bmsc is stopping"))
}

async fn ready(State(services): Shared) -> Result<Json<Value>, Problem> {
    ask(&services, Notice::Calls).await.map(|_| Json(json!({"status": "ready"})))
}

async fn metrics(State(services): Shared) -> Result<impl IntoResponse, Problem> {
    let unwritten = |error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error);
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], services.metrics.encode().map_err(unwritten)?))
}

async fn events(State(services): Shared) -> Response {
    http::events(services.events.subscribe())
}

async fn calls(State(services): Shared) -> Result<Json<Items<CallView>>, Problem> {
    let calls = ask(&services, Notice::Calls).await?;
    let views = join_all(calls.iter().map(CallHandle::view)).await;
    Ok(Json(Items { items: views.into_iter().flatten().collect() }))
}

fn no_call(group: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format_args!("no call is running in group {group:?}"))
}

async fn find_call(services: &Services, name: &str) -> Result<CallHandle, Problem> {
    let group = services.domain.group(name).map_err(|_| no_call(name))?;
    ask(services, |reply| Notice::Call(group, reply)).await?.ok_or_else(|| no_call(name))
}

async fn call(
    State(services): Shared,
    Path(group): Path<String>,
) -> Result<Json<CallView>, Problem> {
    find_call(&services, &group).await?.view().await.map(Json).ok_or_else(|| no_call(&group))
}

async fn revoke(
    State(services): Shared,
    Path(group): Path<String>,
) -> Result<Json<CallView>, Problem> {
    let call = find_call(&services, &group).await?;
    call.send(Command::Revoke);
    call.view().await.map(Json).ok_or_else(|| no_call(&group))
}

async fn suspend(
    State(services): Shared,
    Path(name): Path<String>,
    suspended: bool,
) -> Result<Json<Value>, Problem> {
    let unknown =
        || Problem::new(StatusCode::NOT_FOUND, format_args!("no bearer has TMGI {name:?}"));
    let tmgi: Tmgi = name.parse().map_err(|_| unknown())?;
    let bearer = ask(&services, |reply| Notice::Bearer(tmgi, reply)).await?.ok_or_else(unknown)?;
    bearer.send(crate::bearer::Command::Suspend(suspended));
    Ok(Json(json!({"tmgi": tmgi, "suspended": suspended})))
}
