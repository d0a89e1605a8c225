//! The routes of groups and their members.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use mcptt_net::config::Document;
use mcptt_net::http::Problem;
use mcptt_net::http::syntax::{AfterId, IdOrUri};
use mcptt_proto::GroupId;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::entries::{self, changing, created_or_ok, missing};
use super::paging::{Page, Paging};
use super::users::user_id;
use super::{Api, Routes, Shared};
use crate::catalogue::Source;
use crate::config::GroupEntry;
use crate::store::Change;

pub(super) fn routes() -> Routes {
    let reading = Routes::new().routes(routes!(list_groups)).routes(routes!(get_group));
    let writing = Routes::new().routes(routes!(put_group, delete_group));
    reading.merge(changing(writing.routes(routes!(add_member, remove_member))))
}

#[derive(Serialize, ToSchema)]
struct GroupView {
    #[serde(flatten)]
    entry: Arc<GroupEntry>,
    source: Source,
}

type Answer = Result<Json<GroupView>, Problem>;

fn view((entry, source): (Arc<GroupEntry>, Source)) -> GroupView {
    GroupView { entry, source }
}

fn group_id(api: &Api, name: &str) -> Result<GroupId, Problem> {
    api.services.domain.group(name).map_err(|_| missing("group", name))
}

/// List the groups
#[utoipa::path(get, path = "/v1/groups", params(
    Paging,
    ("after" = inline(Option<AfterId>), Query, description = "The `next` of the page before"),
), responses(
    (status = 200, description = "A page, in the order of IDs", body = Page<GroupView>),
))]
async fn list_groups(
    State(api): Shared,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<GroupView>>, Problem> {
    let (after, limit) = paging.read(|name| api.services.domain.group(name))?;
    let groups = api.list(after, limit).await.into_iter().map(view).collect();
    Ok(Json(Page::new(groups, limit, |group| group.entry.id.clone())))
}

/// Show a group
#[utoipa::path(get, path = "/v1/groups/{id}", params(("id" = IdOrUri, Path)), responses(
    (status = 200, description = "The group", body = GroupView),
))]
async fn get_group(State(api): Shared, Path(name): Path<String>) -> Answer {
    api.get(group_id(&api, &name)?).await.map(view).map(Json).ok_or_else(|| missing("group", &name))
}

/// Make or replace a group
#[utoipa::path(put, path = "/v1/groups/{id}", params(("id" = IdOrUri, Path)), request_body = Option<GroupEntry>, responses(
    (status = 200, description = "Replaced", body = GroupView),
    (status = 201, description = "Made", body = GroupView),
))]
async fn put_group(
    State(api): Shared,
    Path(name): Path<String>,
    body: Document,
) -> Result<(StatusCode, Json<GroupView>), Problem> {
    let parse = |name: &str| api.services.domain.group(name);
    let entry = entries::read(body, ("id", &name), parse, |group: &GroupEntry| group.id.clone())?;
    let (group, is_new) =
        api.catalogue.change(move |catalogue| catalogue.put_group(entry.clone())).await?;
    Ok((created_or_ok(is_new), Json(view((group, Source::Api)))))
}

/// Remove a group, and end its call
#[utoipa::path(delete, path = "/v1/groups/{id}", params(("id" = IdOrUri, Path)), responses(
    (status = 204, description = "Removed"),
))]
async fn delete_group(State(api): Shared, Path(name): Path<String>) -> Result<StatusCode, Problem> {
    let change = Change::Group(group_id(&api, &name)?, None);
    api.catalogue.change(move |catalogue| catalogue.remove(change.clone())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Add a user to a group, unless it is in it
#[utoipa::path(put, path = "/v1/groups/{id}/members/{user}",
    params(("id" = IdOrUri, Path), ("user" = IdOrUri, Path)),
    responses((status = 200, description = "The group", body = GroupView)),
)]
async fn add_member(State(api): Shared, Path(names): Path<(String, String)>) -> Answer {
    set_member(&api, names, true).await
}

/// Take a user out of a group and its call, if it is in it
#[utoipa::path(delete, path = "/v1/groups/{id}/members/{user}",
    params(("id" = IdOrUri, Path), ("user" = IdOrUri, Path)),
    responses((status = 200, description = "The group", body = GroupView)),
)]
async fn remove_member(State(api): Shared, Path(names): Path<(String, String)>) -> Answer {
    set_member(&api, names, false).await
}

async fn set_member(api: &Api, (group, user): (String, String), is_member: bool) -> Answer {
    let (group, user) = (group_id(api, &group)?, user_id(api, &user)?);
    let group = api.catalogue.change(move |all| all.set_member(&group, &user, is_member)).await?;
    Ok(Json(view((group, Source::Api))))
}
