//! This node's lease, and what it may still do while that cannot be renewed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::etcd::{EtcdError, Operation};
use super::view::node_key;
use super::{Cluster, lock};
use crate::usage::ID_SLOTS;

const RENEW_EVERY: Duration = Duration::from_millis(400);
/// With no renewal for this long, the node counts as out of touch with etcd.
const OUT_OF_TOUCH: Duration = Duration::from_millis(1200);
const ASK_PEERS_EVERY: Duration = Duration::from_millis(200);
/// Multicast stops this long before the lease can have run out.
const MARGIN: Duration = Duration::from_millis(250);
/// When no node has etcd, each may multicast for this long after they have all said so.
const REPRIEVE: Duration = Duration::from_millis(1400);
/// A node that has just come into touch waits this long before it is believed by the others, and
/// then until [`TAKES_AFTER`] before it takes what was theirs. They may be about to return too.
const BELIEVED_AFTER: Duration = Duration::from_millis(1500);
const TAKES_AFTER: Duration = Duration::from_millis(2000);

/// Until when the subchannels that were claimed under one lease may be sent on. Each packet asks,
/// so not even a node that wakes from a freeze sends on what has been lent again.
#[derive(Debug)]
pub(crate) struct Permit {
    origin: Instant,
    milliseconds: AtomicU64,
}

impl Permit {
    fn new() -> Self {
        Self { origin: Instant::now(), milliseconds: AtomicU64::new(0) }
    }

    fn extend(&self, until: Instant) {
        self.milliseconds
            .fetch_max(until.saturating_duration_since(self.origin).as_millis() as u64, Relaxed);
    }

    pub(crate) fn left(&self) -> Duration {
        Duration::from_millis(self.milliseconds.load(Relaxed)).saturating_sub(self.origin.elapsed())
    }
}

#[derive(Debug, Clone)]
pub(super) struct Standing {
    /// Zero while there is none.
    pub(super) lease: i64,
    pub(super) permit: Arc<Permit>,
    /// Another node has etcd, and there this one's lease is gone.
    pub(super) has_yielded: bool,
    /// The first and the latest of the present run of renewals.
    renewed: Option<(Instant, Instant)>,
}

impl Default for Standing {
    fn default() -> Self {
        Self { lease: 0, permit: Permit::new().into(), has_yielded: false, renewed: None }
    }
}

impl Standing {
    /// For how long it has been in touch, if it is.
    fn in_touch_for(&self) -> Option<Duration> {
        self.renewed
            .filter(|(_, latest)| latest.elapsed() < OUT_OF_TOUCH)
            .map(|(first, _)| first.elapsed())
    }

    pub(super) fn is_in_touch(&self) -> bool {
        self.lease != 0 && self.in_touch_for().is_some()
    }

    pub(super) fn may_take(&self) -> bool {
        self.in_touch_for() >= Some(TAKES_AFTER)
    }
}

/// What one node tells another that has lost etcd.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Testimony {
    NoEtcd,
    /// It has etcd, and the asker's lease runs there, or it is too soon to say.
    StillMember,
    Lapsed,
}

impl Cluster {
    pub(super) fn standing(&self) -> Standing {
        self.standing.borrow().clone()
    }

    /// Its lease may have run out, and no other node has said whether it has.
    pub(crate) fn is_adrift(&self) -> bool {
        let standing = self.standing.borrow();
        !standing.is_in_touch() && !standing.has_yielded && standing.permit.left().is_zero()
    }

    pub(super) fn testify(&self, lease: i64) -> Testimony {
        let is_member = self.view.borrow().nodes.values().any(|node| node.lease == lease);
        match self.standing().in_touch_for() {
            None => Testimony::NoEtcd,
            Some(time) if is_member || time < BELIEVED_AFTER => Testimony::StillMember,
            Some(_) => Testimony::Lapsed,
        }
    }

    /// Takes a lease, and with it this node's name. `false` while another holds that name.
    pub(super) async fn enter(&self) -> Result<bool, EtcdError> {
        let key = node_key(&self.name);
        let taken = self.etcd.list("slots/").await?.0;
        let slots = (0..ID_SLOTS).map(|slot| (slot, format!("slots/{slot}")));
        let mut free = slots.filter(|(_, key)| taken.iter().all(|pair| pair.key != *key));
        let (slot, slot_key) = free
            .next()
            .ok_or_else(|| EtcdError::Refused(format!("a cluster has {ID_SLOTS} nodes at most")))?;
        let (asked, lease) = (Instant::now(), self.etcd.grant(self.config.lease).await?);
        let record = Operation::put(&key, &*lock(&self.record), lease);
        let operations = [record, Operation::put(&slot_key, &self.name, lease)];
        if self.etcd.commit(&[(&key, 0), (&slot_key, 0)], &operations).await?.is_none() {
            return Ok(false);
        }
        self.slot.store(slot, Relaxed);
        self.standing.send_replace(Standing { lease, ..Standing::default() });
        self.note_renewal(asked);
        tracing::info!(node = self.name, "in the cluster");
        Ok(true)
    }

    fn note_renewal(&self, asked: Instant) {
        self.etcd.is_lost.store(false, Relaxed);
        self.standing.send_modify(|standing| {
            let first = standing.renewed.filter(|_| standing.is_in_touch()).map(|(first, _)| first);
            (standing.renewed, standing.has_yielded) =
                (Some((first.unwrap_or(Instant::now()), Instant::now())), false);
            standing.permit.extend(asked + self.config.lease - MARGIN);
        });
    }

    pub(super) async fn keep_lease(&self) {
        let mut is_failing = false;
        loop {
            let (asked, lease) = (Instant::now(), self.standing().lease);
            let outcome =
                if lease == 0 { self.enter().await } else { self.etcd.renew(lease).await };
            match &outcome {
                Ok(true) => self.note_renewal(asked),
                Ok(false) if lease != 0 => {
                    tracing::warn!("this node's lease has run out");
                    self.standing.send_modify(|standing| {
                        standing.permit.milliseconds.store(0, Relaxed);
                        *standing =
                            Standing { has_yielded: standing.has_yielded, ..Standing::default() };
                    });
                    continue;
                }
                Err(error) if !is_failing => tracing::warn!("{error}"),
                _ => {}
            }
            if std::mem::replace(&mut is_failing, outcome.is_err()) && outcome.is_ok() {
                tracing::info!("etcd answers again");
            }
            self.etcd.is_lost.store(is_failing, Relaxed);
            sleep(RENEW_EVERY.saturating_sub(asked.elapsed())).await;
        }
    }

    /// A node cannot tell a dead etcd from being cut off alone, but its peers can.
    pub(super) async fn consult_peers(&self) {
        loop {
            sleep(ASK_PEERS_EVERY).await;
            let (asked, standing) = (Instant::now(), self.standing());
            if standing.is_in_touch() || standing.has_yielded {
                continue;
            }
            let peers = self.peers();
            let heard =
                join_all(peers.iter().map(|peer| self.ask_testimony(peer, standing.lease))).await;
            if heard.iter().all(|testimony| *testimony == Some(Testimony::NoEtcd))
                && !standing.permit.left().is_zero()
            {
                standing.permit.extend(asked + REPRIEVE);
            } else if heard.contains(&Some(Testimony::Lapsed)) {
                self.standing.send_if_modified(|now| {
                    now.has_yielded = now.lease == standing.lease && !now.is_in_touch();
                    if now.has_yielded {
                        tracing::warn!("another node has etcd, and this one has lapsed there: it yields its groups");
                    }
                    now.has_yielded
                });
            }
        }
    }
}
