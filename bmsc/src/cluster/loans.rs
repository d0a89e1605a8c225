//! Shares one bearer's subchannels among the nodes. A node claims one in etcd before its pool may
//! lend it, and gives it back when no call of its own needs it.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mcptt_proto::Tmgi;
use mcptt_proto::server::Demand;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::etcd::{EtcdError, MAX_OPERATIONS, Operation};
use super::view::{loan_key, suspension_key, want_key};
use super::{Cluster, Permit};
use crate::services::random;

const REVIEW: Duration = Duration::from_millis(500);

/// What a bearer's task has and lacks.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Need {
    /// All that the bearer has.
    pub(crate) subchannels: Vec<SocketAddr>,
    /// Those that this node has, as of the [`Allotment`] with this number.
    pub(crate) held: BTreeSet<SocketAddr>,
    pub(crate) allotments: u64,
    /// The calls that have none, the neediest first.
    pub(crate) waiting: Vec<Demand>,
}

#[derive(Debug)]
pub(crate) struct Allotment {
    /// They come on top of those that were given under the same permit.
    pub(crate) more: Vec<SocketAddr>,
    pub(crate) permit: Arc<Permit>,
    /// The neediest call of another node, while no subchannel is free.
    pub(crate) rival: Option<Demand>,
    pub(crate) is_suspended: bool,
}

impl Cluster {
    pub(crate) async fn suspend(&self, tmgi: Tmgi, suspended: bool) -> Result<(), EtcdError> {
        self.etcd.check_reach()?;
        let key = suspension_key(tmgi);
        let operation =
            if suspended { Operation::put(key, &true, 0) } else { Operation::Delete(key) };
        self.commit_and_see(&[], &[operation]).await.map(drop)
    }

    /// Serves one bearer's task until that ends.
    pub(crate) async fn share(
        self: Arc<Self>,
        tmgi: Tmgi,
        mut need: watch::Receiver<Need>,
        bearer: mpsc::Sender<Allotment>,
    ) {
        let (mut view, mut allotments) = (self.view.subscribe(), 0);
        loop {
            // Until it has taken in the last allotment, it would seem to have let go of that.
            let current =
                need.wait_for(|need| need.allotments == allotments).await.map(|need| need.clone());
            let (is_over, current) = (current.is_err(), current.unwrap_or_default());
            view.mark_unchanged();
            let allotment = self.allot(tmgi, &current).await;
            if is_over || bearer.send(allotment).await.is_err() && current == Need::default() {
                return;
            }
            allotments += 1;
            let is_news = |new: &Need| {
                (&new.held, &new.waiting, &new.subchannels)
                    != (&current.held, &current.waiting, &current.subchannels)
            };
            tokio::select! {
                _ = need.wait_for(is_news) => {}
                _ = view.changed() => {}
                () = sleep(REVIEW) => {}
            }
        }
    }

    async fn allot(&self, tmgi: Tmgi, need: &Need) -> Allotment {
        let standing = self.standing();
        let (mut unchanged, mut operations, mut more) = (Vec::new(), Vec::new(), Vec::new());
        let (rival, is_suspended) = {
            let view = self.view.borrow();
            let own = view
                .loans
                .iter()
                .filter(|((of, _), loan)| *of == tmgi && loan.lease == standing.lease);
            for (&place, loan) in own
                .filter(|((_, address), _)| !need.held.contains(address))
                .take(MAX_OPERATIONS / 2)
            {
                unchanged.push((loan_key(place), loan.revision));
                operations.push(Operation::Delete(loan_key(place)));
            }
            let others =
                view.wants.iter().filter(|((of, node), _)| *of == tmgi && *node != self.name);
            let mut rivals = Vec::from_iter(others.map(|(_, want)| want.value));
            rivals.sort_by(|a, b| b.cmp(a));
            let is_free = |address: &&SocketAddr| {
                !view.loans.contains_key(&(tmgi, **address)) && !need.held.contains(address)
            };
            let mut free = Vec::from_iter(need.subchannels.iter().filter(is_free));
            let rival = rivals.get(free.len()).copied();
            // Nodes that claim at the same moment then seldom pick the same one.
            free.sort_by_cached_key(|_| random());
            let waiting =
                need.waiting.iter().filter(|_| standing.may_take()).take(MAX_OPERATIONS / 2 - 1);
            for demand in waiting {
                let needier = rivals.iter().filter(|rival| *rival > demand).count();
                let Some(&&address) =
                    free.get(more.len()).filter(|_| more.len() + needier < free.len())
                else {
                    break;
                };
                unchanged.push((loan_key((tmgi, address)), 0));
                operations.push(Operation::put(
                    loan_key((tmgi, address)),
                    &self.name,
                    standing.lease,
                ));
                more.push(address);
            }
            let (want, key) = (need.waiting.get(more.len()), want_key(tmgi, &self.name));
            if want != view.wants.get(&(tmgi, self.name.clone())).map(|told| &told.value) {
                operations.push(want.map_or(Operation::Delete(key.clone()), |want| {
                    Operation::put(key, want, standing.lease)
                }));
            }
            (rival, view.suspended.contains(&tmgi))
        };
        let unchanged = Vec::from_iter(unchanged.iter().map(|(key, at)| (key.as_str(), *at)));
        let is_done = !operations.is_empty()
            && standing.is_in_touch()
            && self.commit_and_see(&unchanged, &operations).await.unwrap_or(false);
        Allotment {
            more: if is_done { more } else { Vec::new() },
            permit: standing.permit,
            rival,
            is_suspended,
        }
    }
}
