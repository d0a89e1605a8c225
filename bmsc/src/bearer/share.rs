//! In a cluster, the part of a bearer's subchannels that this node may lend.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcptt_proto::Tmgi;
use mcptt_proto::server::Pool;
use tokio::sync::{mpsc, watch};

use crate::cluster::{Allotment, Cluster, Need, Permit};

/// Calls are unmapped this long before their permit ends, so that no listener misses anything.
const WARNING: Duration = Duration::from_millis(450);
/// Between two subchannels that are given up to other nodes. The first may be all that they need.
const BETWEEN_YIELDS: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Share {
    pub(super) allotments: mpsc::Receiver<Allotment>,
    pub(super) permit: Option<Arc<Permit>>,
    /// Claimed in etcd, and not yet given back.
    held: BTreeSet<SocketAddr>,
    /// Those of them that may be lent.
    usable: BTreeSet<SocketAddr>,
    yielded_at: Option<Instant>,
    taken_in: u64,
    need: watch::Sender<Need>,
}

impl Share {
    pub(super) fn open(cluster: &Arc<Cluster>, tmgi: Tmgi) -> Self {
        let ((sender, allotments), need) = (mpsc::channel(1), watch::Sender::default());
        tokio::spawn(cluster.clone().share(tmgi, need.subscribe(), sender));
        let (permit, held, usable, yielded_at, taken_in) = Default::default();
        Self { allotments, permit, held, usable, yielded_at, taken_in, need }
    }

    pub(super) fn take(&mut self, allotment: Allotment, pool: &Pool) {
        if self
            .permit
            .replace(allotment.permit.clone())
            .is_some_and(|old| !Arc::ptr_eq(&old, &allotment.permit))
        {
            self.usable.clear();
        }
        self.held.extend(&allotment.more);
        self.usable.extend(allotment.more);
        self.taken_in += 1;
        let may_yield = self.yielded_at.is_none_or(|at| at.elapsed() > BETWEEN_YIELDS);
        if let Some(subchannel) =
            allotment.rival.filter(|_| may_yield).and_then(|rival| pool.displaced_by(rival))
        {
            self.usable.remove(&subchannel);
            self.yielded_at = Some(Instant::now());
        }
    }

    /// Those of the bearer's subchannels that the pool may have now.
    pub(super) fn offer(&mut self, subchannels: &[SocketAddr]) -> Vec<SocketAddr> {
        if self.permit.as_ref().is_none_or(|permit| permit.left() < WARNING) {
            self.usable.clear();
        }
        subchannels.iter().filter(|subchannel| self.usable.contains(subchannel)).copied().collect()
    }

    /// Gives back what the pool has not lent, and asks for what it lacks.
    pub(super) fn settle(&mut self, subchannels: &[SocketAddr], pool: &Pool) {
        self.held = pool.loans().map(|(_, subchannel)| subchannel).collect();
        self.usable.retain(|subchannel| self.held.contains(subchannel));
        let waiting = if subchannels.is_empty() { Vec::new() } else { pool.waiting() };
        let (subchannels, held) = (subchannels.to_vec(), self.held.clone());
        let need = Need { subchannels, held, allotments: self.taken_in, waiting };
        self.need.send_if_modified(|old| std::mem::replace(old, need) != *old);
    }
}
