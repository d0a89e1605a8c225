//! What the routes of users, groups and bearers have alike: reading a PUT, and refusing a change.

use std::fmt::Display;
use std::sync::Arc;

use axum::http::StatusCode;
use mcptt_net::config::Document;
use mcptt_net::http::Problem;
use serde::de::DeserializeOwned;

use super::{Api, Routes};
use crate::catalogue::{ChangeError, Entry, Source};
use crate::store::StoreError;

/// Keys that a GET adds to an entry, and that a PUT therefore passes over.
pub(super) const SHOWN_ONLY: [&str; 3] = ["source", "has_password", "state"];

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full(_) => Self::new(StatusCode::INSUFFICIENT_STORAGE, error),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

impl From<ChangeError> for Problem {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Invalid(_) => Self::new(StatusCode::UNPROCESSABLE_ENTITY, error),
            ChangeError::Missing(_) => Self::new(StatusCode::NOT_FOUND, error),
            ChangeError::InFile(_) => Self::new(StatusCode::CONFLICT, error),
            ChangeError::Store(error) => error.into(),
        }
    }
}

/// Adds the ways in which a change is refused to the description of these routes.
pub(super) fn changing(mut routes: Routes) -> Routes {
    for (status, meaning) in [
        (409, "The entry belongs to the configuration file"),
        (422, "A key or value is wrong, or does not fit the path, another value or another entry"),
        (507, "The disk is full, and nothing was changed"),
    ] {
        mcptt_net::http::add_problem(routes.get_openapi_mut(), status, meaning);
    }
    routes
}

pub(super) fn missing(kind: &str, name: &str) -> Problem {
    ChangeError::Missing(format!("{kind} {name:?}")).into()
}

pub(super) fn created_or_ok(is_new: bool) -> StatusCode {
    if is_new { StatusCode::CREATED } else { StatusCode::OK }
}

/// The entry in the body of a PUT. Its `key` is the path's `name`, or else must mean the same.
pub(super) fn read<E: DeserializeOwned, Id: PartialEq, Why: Display>(
    body: Document,
    (key, name): (&str, &str),
    parse: impl Fn(&str) -> Result<Id, Why>,
    name_of: impl Fn(&E) -> String,
) -> Result<E, Problem> {
    let id = parse(name).map_err(|cause| body.error_at(key, cause))?;
    let body = body.without(&SHOWN_ONLY).with_default(key, name);
    let entry = body.parse()?;
    if parse(&name_of(&entry)).map_err(|cause| body.error_at(key, cause))? != id {
        let cause = format_args!("the path names {name:?}; make them agree, or leave this out");
        return Err(body.error_at(key, cause).into());
    }
    Ok(entry)
}

impl Api {
    /// One more than `limit`, if there are more.
    pub(super) async fn list<E: Entry>(
        &self,
        after: Option<E::Id>,
        limit: usize,
    ) -> Vec<(Arc<E>, Source)> {
        self.catalogue.read(move |catalogue| catalogue.list(after.as_ref(), limit + 1)).await
    }

    pub(super) async fn get<E: Entry>(&self, id: E::Id) -> Option<(Arc<E>, Source)> {
        self.catalogue.read(move |catalogue| catalogue.get(&id)).await
    }
}
