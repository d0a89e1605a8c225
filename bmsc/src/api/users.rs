//! The routes of users.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use mcptt_net::config::Document;
use mcptt_net::http::Problem;
use mcptt_net::http::syntax::{AfterId, IdOrUri};
use mcptt_proto::{Priority, UserId};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::entries::{self, changing, created_or_ok, missing};
use super::paging::{Page, Paging};
use super::{Api, Routes, Shared};
use crate::catalogue::Source;
use crate::config::UserEntry;
use crate::directory::User;
use crate::store::Change;

pub(super) fn routes() -> Routes {
    let reading = Routes::new().routes(routes!(list_users)).routes(routes!(get_user));
    reading.merge(changing(Routes::new().routes(routes!(put_user, delete_user))))
}

#[derive(Serialize, ToSchema)]
struct UserView {
    id: UserId,
    priority: Priority,
    unstoppable: bool,
    emergency: bool,
    imminent_peril: bool,
    has_password: bool,
    source: Source,
}

fn view((user, source): (Arc<User>, Source)) -> UserView {
    let User { priority, unstoppable, emergency, imminent_peril, .. } = *user;
    let (id, has_password) = (user.id.clone(), user.credentials.is_some());
    UserView { id, priority, unstoppable, emergency, imminent_peril, has_password, source }
}

pub(super) fn user_id(api: &Api, name: &str) -> Result<UserId, Problem> {
    api.services.domain.user(name).map_err(|_| missing("user", name))
}

/// List the users
#[utoipa::path(get, path = "/v1/users", params(
    Paging,
    ("after" = inline(Option<AfterId>), Query, description = "The `next` of the page before"),
), responses(
    (status = 200, description = "A page, in the order of IDs", body = Page<UserView>),
))]
async fn list_users(
    State(api): Shared,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<UserView>>, Problem> {
    let (after, limit) = paging.read(|name| api.services.domain.user(name))?;
    let users = api.list(after, limit).await.into_iter().map(view).collect();
    Ok(Json(Page::new(users, limit, |user| user.id.to_string())))
}

/// Show a user
#[utoipa::path(get, path = "/v1/users/{id}", params(("id" = IdOrUri, Path)), responses(
    (status = 200, description = "The user", body = UserView),
))]
async fn get_user(State(api): Shared, Path(name): Path<String>) -> Result<Json<UserView>, Problem> {
    api.get(user_id(&api, &name)?).await.map(view).map(Json).ok_or_else(|| missing("user", &name))
}

/// Make or replace a user
///
/// Without `password`, it keeps the one that it has.
#[utoipa::path(put, path = "/v1/users/{id}", params(("id" = IdOrUri, Path)), request_body = Option<UserEntry>, responses(
    (status = 200, description = "Replaced", body = UserView),
    (status = 201, description = "Made", body = UserView),
))]
async fn put_user(
    State(api): Shared,
    Path(name): Path<String>,
    body: Document,
) -> Result<(StatusCode, Json<UserView>), Problem> {
    let parse = |name: &str| api.services.domain.user(name);
    let entry = entries::read(body, ("id", &name), parse, |user: &UserEntry| user.id.clone())?;
    let (user, is_new) = api.catalogue.change(move |catalogue| catalogue.put_user(&entry)).await?;
    Ok((created_or_ok(is_new), Json(view((user, Source::Api)))))
}

/// Remove a user, from its groups and calls too
#[utoipa::path(delete, path = "/v1/users/{id}", params(("id" = IdOrUri, Path)), responses(
    (status = 204, description = "Removed"),
))]
async fn delete_user(State(api): Shared, Path(name): Path<String>) -> Result<StatusCode, Problem> {
    let change = Change::User(user_id(&api, &name)?, None);
    api.catalogue.change(move |catalogue| catalogue.remove(change.clone())).await?;
    Ok(StatusCode::NO_CONTENT)
}
