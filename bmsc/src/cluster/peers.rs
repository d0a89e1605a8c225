//! What the nodes ask each other directly: of etcd, of their calls, and for their usage records.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use axum::{Json, Router};
use futures_util::future::join_all;
use mcptt_net::http::bearer_token;
use mcptt_proto::GroupId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::membership::Testimony;
use super::remote::{AnyError, Remote};
use super::{Cluster, lock};
use crate::call::enquiry;
use crate::services::Services;
use crate::store::blocking;

const PATH: &str = "/peer";
const PATIENCE: Duration = Duration::from_secs(2);
const TESTIMONY_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Question {
    Testify {
        lease: i64,
    },
    Calls {
        after: Option<GroupId>,
        limit: usize,
    },
    Call {
        group: GroupId,
        revoke: bool,
    },
    /// Brings the usage records of running sessions up to date in etcd.
    SaveUsage {
        group: Option<GroupId>,
    },
}

pub(super) fn router(cluster: Arc<Cluster>, services: Arc<Services>) -> Router {
    Router::new().route(PATH, post(answer)).with_state((cluster, services))
}

async fn answer(
    State((cluster, services)): State<(Arc<Cluster>, Arc<Services>)>,
    headers: HeaderMap,
    Json(question): Json<Question>,
) -> Result<Json<Value>, StatusCode> {
    if bearer_token(&headers).as_ref() != Some(&cluster.peer_token) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    Ok(Json(match question {
        Question::Testify { lease } => json!(cluster.testify(lease)),
        Question::Calls { after, limit } => {
            json!(enquiry::views(&services, after.as_ref(), limit).await)
        }
        Question::Call { group, revoke } => json!(enquiry::view(&services, group, revoke).await),
        Question::SaveUsage { group } => {
            enquiry::checkpoint(&services, group.as_ref()).await;
            json!(blocking(move || services.ledger.save()).await.is_ok())
        }
    }))
}

impl Cluster {
    /// The other nodes, as last seen in etcd.
    pub(super) fn peers(&self) -> Vec<Arc<Remote>> {
        let (view, mut known) = (self.view.borrow(), lock(&self.remotes));
        let others = view.nodes.iter().filter(|(name, _)| **name != self.name);
        let others =
            Vec::from_iter(others.map(|(_, node)| (node.value.host.clone(), node.value.peer_port)));
        known.retain(|place, _| others.contains(place));
        let connect = |(host, port): &(String, u16)| {
            Arc::new(Remote::new(host.clone(), *port, Some(self.peer_trust.clone())))
        };
        others
            .into_iter()
            .map(|place| known.entry(place).or_insert_with_key(connect).clone())
            .collect()
    }

    async fn ask(
        &self,
        peer: &Remote,
        question: &Question,
        patience: Duration,
    ) -> Result<Value, AnyError> {
        let (token, question) = (format!("Bearer {}", self.peer_token.expose()), json!(question));
        match timeout(patience, peer.post(PATH, Some(&token), &question)).await {
            Ok(Ok((StatusCode::OK, answer))) => Ok(answer),
            failure => {
                peer.forget_connections();
                Err(failure??.0.to_string().into())
            }
        }
    }

    /// `None` if the node may be running, and does not answer.
    pub(super) async fn ask_testimony(&self, peer: &Remote, lease: i64) -> Option<Testimony> {
        let is_gone = |error: &std::io::Error| error.kind() == ErrorKind::ConnectionRefused;
        match self.ask(peer, &Question::Testify { lease }, TESTIMONY_PATIENCE).await {
            Ok(answer) => serde_json::from_value(answer).ok(),
            Err(error) => error.downcast_ref().is_some_and(is_gone).then_some(Testimony::NoEtcd),
        }
    }

    /// The answers of the other nodes. One that gives none is left out, as its calls soon will be.
    pub(crate) async fn ask_peers(&self, question: Question) -> Vec<Value> {
        let peers = self.peers();
        let ask = async |peer: &Arc<Remote>| {
            let answer = self.ask(peer, &question, PATIENCE).await;
            answer
                .inspect_err(|error| {
                    tracing::warn!("no answer from the node at {}: {error}", peer.name())
                })
                .ok()
        };
        join_all(peers.iter().map(ask)).await.into_iter().flatten().collect()
    }
}
