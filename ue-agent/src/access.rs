//! Who may use the HTTP API: the holder of the token, and no page of another site.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::SEC_WEBSOCKET_PROTOCOL;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use mcptt_net::config::Secret;
use mcptt_net::http::{self, Guesses, Problem};

use crate::config::Http;

struct Gate {
    token: Option<Secret>,
    on_loopback: bool,
    guesses: Guesses,
}

pub(crate) fn guard(router: Router, settings: &Http) -> Router {
    let gate = Gate {
        token: settings.token.as_ref().map(|token| Secret::new(token.expose().trim())),
        on_loopback: settings.is_on_loopback(),
        guesses: Guesses::default(),
    };
    router.layer(middleware::from_fn_with_state(Arc::new(gate), admit))
}

async fn admit(
    State(gate): State<Arc<Gate>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let (headers, is_api) = (request.headers(), request.uri().path().starts_with("/v1"));
    let forbidden = |detail| Problem::new(StatusCode::FORBIDDEN, detail).into_response();
    if http::is_from_another_site(headers) {
        return forbidden(
            "requests from the pages of other sites are refused; send no Origin header",
        );
    }
    match &gate.token {
        // Off loopback, probes and Prometheus come by name.
        None if (is_api || gate.on_loopback) && http::is_called_by_name(headers) => {
            forbidden("call this agent by its IP address or as localhost, or set http.token")
        }
        Some(token) if is_api => match is_right(headers, token) {
            Some(true) => next.run(request).await,
            Some(false) => gate.guesses.refuse(peer.ip(), "the token is wrong; use http.token"),
            None => http::unauthorised(
                "send the header `Authorization: Bearer <token>`, with the value of http.token",
            ),
        },
        _ => next.run(request).await,
    }
}

/// `None` if no token is given. A browser's WebSocket can give one only as a subprotocol.
fn is_right(headers: &HeaderMap, token: &Secret) -> Option<bool> {
    http::bearer_token(headers).map(|given| given == *token).or_else(|| {
        let mut protocols = headers.get(SEC_WEBSOCKET_PROTOCOL)?.to_str().ok()?.split(',');
        let given = protocols.find_map(|protocol| protocol.trim().strip_prefix("token."))?;
        let hex: String = token.expose().bytes().map(|byte| format!("{byte:02x}")).collect();
        Some(Secret::new(given) == Secret::new(hex))
    })
}
