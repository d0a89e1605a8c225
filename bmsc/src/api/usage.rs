//! The route of usage records.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};

use futures_util::{StreamExt, stream};
use mcptt_net::http::Problem;
use mcptt_net::http::syntax::{IdOrUri, UtcTime};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::paging::{Page, Paging, bad_query};
use super::{Routes, Shared};
use crate::call::enquiry;
use crate::cluster::Question;
use crate::store::{StoreError, blocking};
use crate::usage::{Filter, Ledger, Record, Timestamp, csv};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_usage))
}

#[derive(Debug, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Format {
    Json,
    Csv,
}

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Selection {
    /// The most records to give. Without it JSON has 1000, and CSV all.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    /// The `next` of the page before.
    #[param(pattern = "^[0-9]{0,19}$")]
    after: Option<String>,
    #[param(value_type = Option<IdOrUri>)]
    user: Option<String>,
    #[param(value_type = Option<IdOrUri>)]
    group: Option<String>,
    /// Sessions that started at this time (UTC) or later.
    #[param(inline, value_type = Option<UtcTime>, example = "2026-12-21T06:00:00Z")]
    since: Option<Timestamp>,
    /// Sessions that started before this time.
    #[param(inline, value_type = Option<UtcTime>, example = "2026-12-22")]
    until: Option<Timestamp>,
    /// Only the sessions that run, or only those that have ended.
    running: Option<bool>,
    /// Overrules the Accept header.
    #[param(inline)]
    format: Option<Format>,
}

async fn page(
    ledger: Arc<Ledger>,
    filter: Filter,
    limit: usize,
) -> Result<Page<Record>, StoreError> {
    let records = blocking(move || ledger.find(&filter, limit + 1)).await?;
    Ok(Page::new(records, limit, |record| record.id.to_string()))
}

/// List usage records, one for each SIP session
#[utoipa::path(get, path = "/v1/usage", params(Selection), responses(
    (status = 200, description = "The oldest first", content((Page<Record> = "application/json"), (String = "text/csv"))),
))]
async fn list_usage(
    State(api): Shared,
    Query(selection): Query<Selection>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let Selection { limit: asked, after, user, group, since, until, running, format } = selection;
    let (after, limit) = Paging { limit: asked, after }.read(str::parse)?;
    let domain = &api.services.domain;
    let user = user.map(|name| domain.user(&name).map_err(|cause| bad_query("user", cause)));
    let group = group.map(|name| domain.group(&name).map_err(|cause| bad_query("group", cause)));
    let (user, group) = (user.transpose()?, group.transpose()?);
    let filter = Filter { after, user, group, since, until, running };

    enquiry::checkpoint(&api.services, filter.group.as_ref()).await;
    api.services.ask_peers(Question::SaveUsage { group: filter.group.clone() }).await;
    let ledger = api.services.ledger.clone();
    let first = page(ledger.clone(), filter.clone(), limit).await?;
    let accepted = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !format.map_or(accepted.contains("text/csv"), |format| format == Format::Csv) {
        return Ok(Json(first).into_response());
    }

    let in_a_cluster = api.services.cluster.is_some();
    let rows = move |page: &Page<Record>| {
        String::from_iter(page.items.iter().map(|record| csv::row(record, in_a_cluster)))
    };
    let next = |page: &Page<Record>| page.next.as_ref().and(page.items.last()).map(|last| last.id);
    let rest = stream::try_unfold(next(&first).filter(|_| asked.is_none()), move |after| {
        let (ledger, filter) = (ledger.clone(), Filter { after, ..filter.clone() });
        async move {
            if after.is_none() {
                return Ok(None);
            }
            page(ledger, filter, limit).await.map(|page| Some((rows(&page), next(&page))))
        }
    });
    let body = stream::iter([csv::header(in_a_cluster), rows(&first)]).map(Ok).chain(rest);
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=\"usage.csv\""),
    ];
    Ok((headers, Body::from_stream(body)).into_response())
}
