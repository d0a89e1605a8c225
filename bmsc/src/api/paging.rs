//! Long lists, a page at a time.

use std::fmt::Display;

use axum::http::StatusCode;
use mcptt_net::http::Problem;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

const MAX_PAGE: usize = 1000;

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The most items to give.
    #[param(minimum = 1, maximum = 1000, default = 1000)]
    pub(super) limit: Option<usize>,
    /// Its syntax depends on the list, so each route describes it.
    #[param(ignore)]
    pub(super) after: Option<String>,
}

pub(super) fn bad_query(key: &str, cause: impl Display) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, format_args!("{key}: {cause}"))
}

impl Paging {
    /// Where the page begins, and how many items it has at most.
    pub(super) fn read<Id, E: Display>(
        &self,
        parse: impl Fn(&str) -> Result<Id, E>,
    ) -> Result<(Option<Id>, usize), Problem> {
        let limit = self.limit.unwrap_or(MAX_PAGE);
        if !(1..=MAX_PAGE).contains(&limit) {
            return Err(bad_query("limit", format_args!("expected 1 to {MAX_PAGE}")));
        }
        let after = self.after.as_deref().filter(|after| !after.is_empty()).map(parse);
        Ok((after.transpose().map_err(|cause| bad_query("after", cause))?, limit))
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Page<T> {
    pub(super) items: Vec<T>,
    /// Only if there are more: the `after` of the next page.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) next: Option<String>,
}

impl<T> Page<T> {
    /// `items` runs past `limit` if there are more.
    pub(super) fn new(mut items: Vec<T>, limit: usize, id: impl Fn(&T) -> String) -> Self {
        let has_more = items.len() > limit;
        items.truncate(limit);
        Self { next: items.last().filter(|_| has_more).map(id), items }
    }
}
