//! The routes of export and import.

use axum::extract::{Query, State};
use axum::{Extension, Json};
use mcptt_net::config::Document;
use mcptt_net::http::{BodyLimit, Problem};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::entries::changing;
use super::{Routes, Shared};
use crate::catalogue::{Backup, Imported};
use crate::store::blocking;

pub(super) const EXPORT: &str = "/v1/export";
/// Room for about a million users.
const MAX_IMPORT: usize = 256 << 20;

pub(super) fn routes() -> Routes {
    let import = Routes::new().routes(routes!(import)).layer(Extension(BodyLimit(MAX_IMPORT)));
    changing(import).routes(routes!(export))
}

/// Export the entries that were made through the API
///
/// It holds password hashes, so it needs the admin token.
#[utoipa::path(get, path = EXPORT, responses((status = 200, description = "The backup", body = Backup)))]
async fn export(State(api): Shared) -> Json<Backup> {
    Json(api.catalogue.read(|catalogue| catalogue.export()).await)
}

#[derive(Debug, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Manner {
    /// Also remove every stored entry that the backup does not have.
    replace: Option<bool>,
}

/// Store all the entries of a backup, or none
#[utoipa::path(post, path = "/v1/import", params(Manner), request_body = Backup, responses(
    (status = 200, description = "All are stored", body = Imported),
))]
async fn import(
    State(api): Shared,
    Query(Manner { replace }): Query<Manner>,
    body: Document,
) -> Result<Json<Imported>, Problem> {
    let (backup, replace): (Backup, _) =
        (blocking(move || body.parse()).await?, replace == Some(true));
    Ok(Json(
        api.catalogue.change(move |catalogue| catalogue.import(backup.clone(), replace)).await?,
    ))
}
