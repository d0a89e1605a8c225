//! This node's copy of what the cluster is doing, kept up to date by a watch.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use http_body_util::BodyExt;
use mcptt_net::sip::Target;
use mcptt_proto::server::Demand;
use mcptt_proto::{GroupId, Tmgi};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::etcd::{Etcd, Pair, end_of, number};
use super::remote::{AnyError, MAX_ANSWER};

/// All that is watched. The entries and the usage records are not.
const LIVE: &str = "live/";
/// It changes with every change of the entries.
pub(crate) const VERSION: &str = "live/version";
const RETRY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn node_key(name: &str) -> String {
    format!("{LIVE}nodes/{name}")
}

pub(super) fn owner_key(group: &GroupId) -> String {
    format!("{LIVE}owners/{}", group.as_str().to_ascii_lowercase())
}

pub(super) fn loan_key((tmgi, address): (Tmgi, SocketAddr)) -> String {
    format!("{LIVE}loans/{tmgi}/{address}")
}

pub(super) fn want_key(tmgi: Tmgi, node: &str) -> String {
    format!("{LIVE}wants/{tmgi}/{node}")
}

pub(super) fn suspension_key(tmgi: Tmgi) -> String {
    format!("{LIVE}suspended/{tmgi}")
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Node {
    /// The best transport first.
    pub(super) sip: Vec<Target>,
    pub(super) host: String,
    pub(super) peer_port: u16,
    /// It is stopping, and takes no more groups.
    pub(super) draining: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) node: String,
    /// How many participants the call had on the node before.
    pub(super) expects: usize,
}

#[derive(Debug, Clone)]
pub(super) struct Held<T> {
    pub(super) value: T,
    pub(super) revision: i64,
    pub(super) lease: i64,
}

#[derive(Debug, Clone, Default)]
pub(super) struct View {
    /// Zero until it has been read.
    pub(super) revision: i64,
    pub(super) version: i64,
    pub(super) nodes: BTreeMap<String, Held<Node>>,
    pub(super) owners: BTreeMap<GroupId, Held<Claim>>,
    /// Each with the name of the node that may lend it.
    pub(super) loans: BTreeMap<(Tmgi, SocketAddr), Held<String>>,
    /// The most that each node's calls would gain from one more subchannel.
    pub(super) wants: BTreeMap<(Tmgi, String), Held<Demand>>,
    pub(super) suspended: BTreeSet<Tmgi>,
}

impl View {
    /// A pair with no value has been deleted. What cannot be read is passed over.
    fn apply(&mut self, pair: &Pair) -> Option<()> {
        fn set<K: Ord, T: DeserializeOwned>(map: &mut BTreeMap<K, Held<T>>, key: K, pair: &Pair) {
            match pair.read() {
                Ok(value) => drop(
                    map.insert(key, Held { value, revision: pair.revision, lease: pair.lease }),
                ),
                Err(_) => drop(map.remove(&key)),
            }
        }
        self.revision = self.revision.max(pair.revision);
        match Vec::from_iter(pair.key.strip_prefix(LIVE)?.split('/'))[..] {
            ["version"] => self.version = pair.revision,
            ["nodes", name] => set(&mut self.nodes, name.to_owned(), pair),
            ["owners", group] => set(&mut self.owners, group.parse().ok()?, pair),
            ["loans", tmgi, address] => {
                set(&mut self.loans, (tmgi.parse().ok()?, address.parse().ok()?), pair)
            }
            ["wants", tmgi, node] => {
                set(&mut self.wants, (tmgi.parse().ok()?, node.to_owned()), pair)
            }
            ["suspended", tmgi] if pair.value.is_empty() => {
                _ = self.suspended.remove(&tmgi.parse().ok()?)
            }
            ["suspended", tmgi] => _ = self.suspended.insert(tmgi.parse().ok()?),
            _ => {}
        }
        Some(())
    }
}

/// Never ends. A watch that breaks is resumed where it was, or after a compaction from a new list.
pub(super) async fn follow(etcd: &Etcd, view: &watch::Sender<View>) {
    let (mut member, mut is_current) = (etcd.current.subscribe(), false);
    loop {
        member.mark_unchanged();
        let following = async {
            if !is_current {
                let (pairs, revision) = etcd.list(LIVE).await?;
                let mut fresh = View { revision, ..View::default() };
                pairs.iter().for_each(|pair| _ = fresh.apply(pair));
                view.send_replace(fresh);
            }
            is_current = true;
            watch_from(etcd, view).await?;
            is_current = false;
            Ok::<(), AnyError>(())
        };
        // A member that has frozen ends no watch. The lease finds that out, and moves on.
        tokio::select! {
            outcome = following => outcome.unwrap_or_else(|error| tracing::debug!("the watch on etcd broke: {error}")),
            _ = member.changed() => continue,
        }
        sleep(RETRY).await;
    }
}

/// Returns `Ok` when etcd has cancelled the watch, as it does if its start has been compacted away.
async fn watch_from(etcd: &Etcd, view: &watch::Sender<View>) -> Result<(), AnyError> {
    let ((member, token), start) = (etcd.member(), view.borrow().revision + 1);
    let request = json!({"key": etcd.key(LIVE), "range_end": etcd.key(&end_of(LIVE)), "start_revision": start});
    let request = json!({"create_request": request});
    let mut body = timeout(PATIENCE, member.stream("/v3/watch", token.as_deref(), &request))
        .await??
        .into_body();
    let mut unread = Vec::new();
    while let Some(frame) = body.frame().await.filter(|_| unread.len() < MAX_ANSWER) {
        unread.extend(frame?.into_data().unwrap_or_default());
        while let Some(end) = unread.iter().position(|&byte| byte == b'\n') {
            let answer: Value = serde_json::from_slice(unread.drain(..=end).as_slice())?;
            let result = answer.get("result").ok_or_else(|| answer.to_string())?;
            if result["canceled"] == true || number(&result["compact_revision"]) > 0 {
                return Ok(());
            }
            if let Some(events) = result["events"].as_array() {
                view.send_modify(|view| {
                    events.iter().for_each(|event| _ = view.apply(&etcd.pair(&event["kv"])))
                });
            }
        }
    }
    Err("etcd ended it".into())
}
