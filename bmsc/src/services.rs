//! What every task of one server is given: fixed settings, the SIP endpoint and ways to report.

use std::net::IpAddr;
use std::sync::Arc;

use mcptt_net::config::{Secret, Security};
pub(crate) use mcptt_net::random::number as random;
use mcptt_net::sip::{Endpoint, Incoming};
use mcptt_proto::Domain;
use mcptt_proto::srtp::MasterKey;

use tokio::runtime::Handle;
use tokio::sync::{broadcast, mpsc};

use crate::Directory;
use crate::capacity::Room;
use crate::cluster::{Cluster, Question};
use crate::config::{Media, Sip};
use crate::directory::hex;
use crate::events::Event;
use crate::metrics::Metrics;
use crate::refusal::Refusal;
use crate::signalling::Notice;
use crate::usage::Ledger;

#[derive(Debug)]
pub(crate) struct Services {
    pub(crate) domain: Domain,
    pub(crate) security: Security,
    pub(crate) sip: Sip,
    pub(crate) media: Media,
    /// Where calls bind their sockets.
    pub(crate) media_bind: IpAddr,
    /// Where calls and bearers run.
    pub(crate) media_threads: Handle,
    pub(crate) room: Room,
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) endpoint: Endpoint,
    pub(crate) metrics: Metrics,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) events: broadcast::Sender<Event>,
    pub(crate) signalling: mpsc::UnboundedSender<Notice>,
}

impl Services {
    pub(crate) fn publish(&self, event: Event) {
        _ = self.events.send(event);
    }

    /// A fresh key, in secure mode.
    pub(crate) fn new_key(&self) -> Option<MasterKey> {
        (self.security == Security::Secure).then(mcptt_net::random::key)
    }

    /// Tells the signalling task, unless it has stopped.
    pub(crate) fn notify(&self, notice: Notice) {
        _ = self.signalling.send(notice);
    }

    pub(crate) fn put_in_force(&self, directory: Directory) {
        self.notify(Notice::Directory(directory.clone()));
        self.cluster
            .iter()
            .for_each(|cluster| drop(cluster.directory.send_replace(directory.clone())));
    }

    /// In a cluster, the name of this node.
    pub(crate) fn node(&self) -> Option<String> {
        self.cluster.as_ref().map(|cluster| cluster.name.clone())
    }

    pub(crate) fn unreadiness(&self) -> Option<&'static str> {
        self.cluster.as_ref()?.unreadiness()
    }

    pub(crate) async fn ask_peers(&self, question: Question) -> Vec<serde_json::Value> {
        match &self.cluster {
            Some(cluster) => cluster.ask_peers(question).await,
            None => Vec::new(),
        }
    }

    pub(crate) fn refuse(&self, incoming: Incoming, refusal: Refusal) {
        let (peer, method) = (&incoming.peer, incoming.request.method());
        tracing::debug!(%peer, %method, ?refusal, "refused");
        if matches!(refusal, Refusal::PastCapacity(_)) {
            self.metrics.capacity_refusals.inc();
        }
        incoming.respond(refusal.response(&self.domain));
    }
}

/// A token or password of 128 bits.
pub(crate) fn random_secret() -> Secret {
    Secret::new(hex([random(), random()].map(u64::to_ne_bytes).as_flattened()))
}
