//! The HTTP API: its router, its description, and the routes about the server itself.

mod access;
mod backup;
mod bearers;
mod calls;
mod entries;
mod groups;
mod paging;
mod usage;
mod users;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::{Extension, Json, Router};
use mcptt_net::config::{MAX_FILE, Security};
use mcptt_net::http::{self, BodyLimit, Health, Problem};
use mcptt_net::sip::Transport;
use mcptt_proto::Domain;
use serde::Serialize;
use tokio::sync::oneshot;
use utoipa::ToSchema;
use utoipa::openapi::{Info, OpenApiBuilder};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub(crate) use self::access::{ADMIN_TOKEN_FILE, READ_TOKEN_FILE, Tokens};
use self::access::{Access, Gate};
use crate::catalogue::SharedCatalogue;
use crate::cluster::ClusterView;
use crate::events::Event;
use crate::services::Services;
use crate::signalling::Notice;

/// What the routes work with.
#[derive(Debug)]
pub(crate) struct Api {
    pub(crate) services: Arc<Services>,
    pub(crate) catalogue: SharedCatalogue,
    /// The one that SIP over QUIC and TLS shows, as PEM.
    pub(crate) certificate: Option<String>,
}

type Shared = State<Arc<Api>>;
type Routes = OpenApiRouter<Arc<Api>>;

pub(crate) fn router(api: Api, tokens: Option<Tokens>, listen: SocketAddr) -> Router {
    let (api, wants_token) = (Arc::new(api), tokens.is_some());
    let gate = Arc::new(Gate::new(tokens, listen));
    let mut v1 = Routes::new()
        .routes(routes!(server))
        .routes(routes!(cluster))
        .routes(routes!(events))
        .merge(users::routes())
        .merge(groups::routes())
        .merge(bearers::routes())
        .merge(calls::routes())
        .merge(usage::routes())
        .layer(Extension(BodyLimit(MAX_FILE)))
        .merge(backup::routes())
        .route_layer(middleware::from_fn_with_state(gate, access::admit));
    access::describe(v1.get_openapi_mut(), wants_token);
    let info = Info::new("bmsc", env!("CARGO_PKG_VERSION"));
    let (router, description) = Routes::with_openapi(OpenApiBuilder::new().info(info).build())
        .routes(routes!(health))
        .routes(routes!(ready))
        .routes(routes!(metrics))
        .merge(v1)
        .split_for_parts();
    http::with_description(router, description, &entries::SHOWN_ONLY)
        .route_layer(middleware::from_fn_with_state(api.clone(), time))
        .merge(crate::console::routes())
        .with_state(api)
}

async fn time(State(api): Shared, route: MatchedPath, request: Request, next: Next) -> Response {
    let began = Instant::now();
    let response = next.run(request).await;
    api.services.metrics.http(route.as_str(), response.status().as_u16(), began.elapsed());
    response
}

fn stopping() -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "bmsc is stopping")
}

impl Api {
    async fn ask<T>(
        &self,
        question: impl FnOnce(oneshot::Sender<T>) -> Notice,
    ) -> Result<T, Problem> {
        let (reply, answer) = oneshot::channel();
        self.services.notify(question(reply));
        answer.await.map_err(|_| stopping())
    }
}

/// Whether the store and every listener are open
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "They are", body = Health)))]
async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Whether new calls are taken
#[utoipa::path(get, path = "/readyz", responses((status = 200, description = "They are", body = Health)))]
async fn ready(State(api): Shared) -> Result<Json<Health>, Problem> {
    let full = |why| Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("{why}"));
    api.services.room.places().map_err(full)?;
    if let Some(why) = api.services.unreadiness() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why));
    }
    api.ask(Notice::Calls).await.map(|_| Json(Health { status: "ready" }))
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "The text format", body = String)))]
async fn metrics(State(api): Shared) -> Response {
    http::metrics(&api.services.metrics.registry)
}

/// The nodes of the cluster, or 404 from a server that runs alone
#[utoipa::path(get, path = "/v1/cluster", responses(
    (status = 200, description = "The cluster", body = ClusterView),
))]
async fn cluster(State(api): Shared) -> Result<Json<ClusterView>, Problem> {
    let alone =
        || Problem::new(StatusCode::NOT_FOUND, "this server runs alone: `cluster` is not set");
    Ok(Json(api.services.cluster.as_ref().ok_or_else(alone)?.describe()))
}

/// Follow what happens
#[utoipa::path(get, path = "/v1/events", responses(
    (status = 200, description = "Server-sent events, each with this as its data", body = Event, content_type = "text/event-stream"),
))]
async fn events(State(api): Shared) -> Response {
    http::events(api.services.events.subscribe())
}

#[derive(Serialize, ToSchema)]
struct ServerView {
    version: &'static str,
    domain: Domain,
    security: Security,
    /// What this request's token allows.
    access: Access,
    /// Where UEs reach the server, the best transport first.
    sip: Vec<String>,
    /// The certificate of SIP over QUIC and TLS, as PEM.
    certificate: Option<String>,
}

/// What a client needs to know of this server
#[utoipa::path(get, path = "/v1/server", responses((status = 200, description = "The server", body = ServerView)))]
async fn server(State(api): Shared, Extension(access): Extension<Access>) -> Json<ServerView> {
    let Services { endpoint, media, domain, .. } = &*api.services;
    let transports = [Transport::Quic, Transport::Tls, Transport::Tcp, Transport::Udp];
    let sip =
        transports.into_iter().zip(["quic", "tls", "tcp", "udp"]).filter_map(|(kind, name)| {
            let mut address = endpoint.local_addr(kind)?;
            if let Some(public) = media.address.filter(|_| address.ip().is_unspecified()) {
                address.set_ip(public);
            }
            Some(format!("{name}://{address}"))
        });
    Json(ServerView {
        version: env!("CARGO_PKG_VERSION"),
        domain: domain.clone(),
        security: api.services.security,
        access,
        sip: sip.collect(),
        certificate: api.certificate.clone(),
    })
}
