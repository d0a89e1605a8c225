//! The routes of bearers.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use futures_util::future::join_all;
use mcptt_net::config::Document;
use mcptt_net::http::Problem;
use mcptt_net::http::syntax::AfterTmgi;
use mcptt_proto::Tmgi;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::entries::{self, changing, created_or_ok, missing};
use super::paging::{Page, Paging};
use super::{Api, Routes, Shared};
use crate::bearer::{BearerState, Command};
use crate::catalogue::Source;
use crate::config::BearerEntry;
use crate::signalling::Notice;
use crate::store::Change;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_bearers))
        .routes(routes!(get_bearer))
        .routes(routes!(suspend_bearer))
        .routes(routes!(resume_bearer))
        .merge(changing(Routes::new().routes(routes!(put_bearer, delete_bearer))))
}

#[derive(Serialize, ToSchema)]
struct BearerView {
    #[serde(flatten)]
    entry: Arc<BearerEntry>,
    source: Source,
    state: BearerState,
}

/// A bearer that has just been removed has no task left to ask, and shows as idle.
async fn view(api: &Api, (entry, source): (Arc<BearerEntry>, Source)) -> BearerView {
    let state = match api.ask(|reply| Notice::Bearer(entry.tmgi, reply)).await {
        Ok(Some(bearer)) => bearer.state().await,
        _ => None,
    };
    BearerView { entry, source, state: state.unwrap_or_default() }
}

fn tmgi(name: &str) -> Result<Tmgi, Problem> {
    name.parse().map_err(|_| missing("bearer", name))
}

/// List the bearers
#[utoipa::path(get, path = "/v1/bearers", params(
    Paging,
    ("after" = inline(Option<AfterTmgi>), Query, description = "The `next` of the page before"),
), responses(
    (status = 200, description = "A page, in the order of TMGIs", body = Page<BearerView>),
))]
async fn list_bearers(
    State(api): Shared,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<BearerView>>, Problem> {
    let (after, limit) = paging.read(str::parse::<Tmgi>)?;
    let bearers = api.list(after, limit).await.into_iter().map(|found| view(&api, found));
    Ok(Json(Page::new(join_all(bearers).await, limit, |bearer| bearer.entry.tmgi.to_string())))
}

/// Show a bearer, and what it is doing
#[utoipa::path(get, path = "/v1/bearers/{tmgi}", params(("tmgi" = Tmgi, Path)), responses(
    (status = 200, description = "The bearer", body = BearerView),
))]
async fn get_bearer(
    State(api): Shared,
    Path(name): Path<String>,
) -> Result<Json<BearerView>, Problem> {
    let found = api.get(tmgi(&name)?).await.ok_or_else(|| missing("bearer", &name))?;
    Ok(Json(view(&api, found).await))
}

/// Make or replace a bearer
#[utoipa::path(put, path = "/v1/bearers/{tmgi}", params(("tmgi" = Tmgi, Path)), request_body = BearerEntry, responses(
    (status = 200, description = "Replaced", body = BearerView),
    (status = 201, description = "Made", body = BearerView),
))]
async fn put_bearer(
    State(api): Shared,
    Path(name): Path<String>,
    body: Document,
) -> Result<(StatusCode, Json<BearerView>), Problem> {
    let name_of = |bearer: &BearerEntry| bearer.tmgi.to_string();
    let entry: BearerEntry = entries::read(body, ("tmgi", &name), str::parse::<Tmgi>, name_of)?;
    let (bearer, is_new) =
        api.catalogue.change(move |catalogue| catalogue.put_bearer(entry.clone())).await?;
    if let Some(Err(cause)) = bearer.interface.as_ref().map(|interface| interface.resolve()) {
        tracing::warn!(tmgi = %bearer.tmgi, "{cause}; the bearer waits for it");
    }
    Ok((created_or_ok(is_new), Json(view(&api, (bearer, Source::Api)).await)))
}

/// Remove a bearer; its listeners move to unicast first
#[utoipa::path(delete, path = "/v1/bearers/{tmgi}", params(("tmgi" = Tmgi, Path)), responses(
    (status = 204, description = "Removed"),
))]
async fn delete_bearer(
    State(api): Shared,
    Path(name): Path<String>,
) -> Result<StatusCode, Problem> {
    let change = Change::Bearer(tmgi(&name)?, None);
    api.catalogue.change(move |catalogue| catalogue.remove(change.clone())).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct Suspension {
    tmgi: Tmgi,
    suspended: bool,
}

type Answer = Result<Json<Suspension>, Problem>;

/// Move a bearer's listeners to unicast
#[utoipa::path(post, path = "/v1/bearers/{tmgi}/suspend", params(("tmgi" = Tmgi, Path)), responses(
    (status = 200, description = "They are moving", body = Suspension),
))]
async fn suspend_bearer(State(api): Shared, Path(name): Path<String>) -> Answer {
    set_suspended(&api, &name, true).await
}

/// Let listeners back on a bearer
#[utoipa::path(post, path = "/v1/bearers/{tmgi}/resume", params(("tmgi" = Tmgi, Path)), responses(
    (status = 200, description = "They may return", body = Suspension),
))]
async fn resume_bearer(State(api): Shared, Path(name): Path<String>) -> Answer {
    set_suspended(&api, &name, false).await
}

async fn set_suspended(api: &Api, name: &str, suspended: bool) -> Answer {
    let tmgi = tmgi(name)?;
    let bearer = api.ask(|reply| Notice::Bearer(tmgi, reply)).await?;
    let bearer = bearer.ok_or_else(|| missing("bearer", name))?;
    if let Some(cluster) = &api.services.cluster {
        cluster.suspend(tmgi, suspended).await.map_err(crate::StoreError::from)?;
    }
    bearer.send(Command::Suspend(suspended));
    Ok(Json(Suspension { tmgi, suspended }))
}
