//! Who may use `/v1`: the holders of the two tokens.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use mcptt_net::config::{Secret, Security};
use mcptt_net::http::{self, Guesses, Problem, bearer_token, is_from_another_site, unauthorised};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::OpenApi;

use super::backup::EXPORT;
use crate::Config;
use crate::store::{DataDir, StoreError};

pub(crate) const ADMIN_TOKEN_FILE: &str = "admin.token";
pub(crate) const READ_TOKEN_FILE: &str = "read.token";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Access {
    Admin,
    Read,
}

#[derive(Debug)]
pub(crate) struct Tokens {
    admin: Secret,
    read: Option<Secret>,
}

impl Tokens {
    /// `None` if the API is open to all. It blocks.
    pub(crate) fn load(config: &Config, folder: &DataDir) -> Result<Option<Self>, StoreError> {
        let trimmed = |token: &Option<Secret>| Some(Secret::new(token.as_ref()?.expose().trim()));
        let (admin, read) = (trimmed(&config.http.token), trimmed(&config.http.read_token));
        if config.security == Security::Open {
            return Ok(admin.map(|admin| Self { admin, read }));
        }
        let admin = admin.map_or_else(|| folder.token(ADMIN_TOKEN_FILE), Ok)?;
        let read = read.map_or_else(|| folder.token(READ_TOKEN_FILE), Ok)?;
        Ok(Some(Self { admin, read: Some(read) }))
    }
}

#[derive(Debug)]
pub(super) struct Gate {
    tokens: Option<Tokens>,
    on_loopback: bool,
    guesses: Guesses,
}

impl Gate {
    pub(super) fn new(tokens: Option<Tokens>, listen: SocketAddr) -> Self {
        Self {
            tokens,
            on_loopback: listen.ip().to_canonical().is_loopback(),
            guesses: Guesses::default(),
        }
    }
}

fn forbidden(detail: &str) -> Response {
    Problem::new(StatusCode::FORBIDDEN, detail).into_response()
}

pub(super) async fn admit(
    State(gate): State<Arc<Gate>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let access = match (&gate.tokens, bearer_token(request.headers())) {
        // With no token to stop it, any page in the operator's browser could cut a talker off.
        (None, _) if is_from_another_site(request.headers()) => {
            return forbidden("requests from the pages of other sites are refused");
        }
        // DNS rebinding. Scripts may use any name, and off loopback so may the console.
        (None, _)
            if gate.on_loopback
                && http::is_from_a_browser(request.headers())
                && http::is_called_by_name(request.headers()) =>
        {
            return forbidden(
                "in a browser, call bmsc by its IP address or as localhost, or set http.token",
            );
        }
        (None, _) => Access::Admin,
        (Some(_), None) => {
            return unauthorised(
                "send the header `Authorization: Bearer <token>`, \
                with http.token, or admin.token in data_dir",
            );
        }
        (Some(tokens), Some(given)) if given == tokens.admin => Access::Admin,
        (Some(tokens), given) if given == tokens.read => Access::Read,
        (Some(_), Some(_)) => {
            let advice = "the token is wrong; use http.token, or admin.token in data_dir";
            return gate.guesses.refuse(peer.ip(), advice);
        }
    };
    if access == Access::Read && (!request.method().is_safe() || request.uri().path() == EXPORT) {
        return forbidden("the read-only token cannot change or export; use the admin token");
    }
    request.extensions_mut().insert(access);
    next.run(request).await
}

/// Adds what [`admit`] asks and answers to each operation.
pub(super) fn describe(description: &mut OpenApi, wants_token: bool) {
    http::add_problem(description, 403, "The token is read-only, or another site's page has asked");
    if wants_token {
        http::require_token(description);
        http::add_problem(description, 429, "Too many wrong tokens; see Retry-After");
    }
}
