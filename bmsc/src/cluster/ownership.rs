//! Claims the groups that have no owner, hands over those that belong elsewhere, and tells
//! signalling where each is.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcptt_net::sip::Target;
use mcptt_proto::GroupId;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Cluster;
use super::etcd::{EtcdError, MAX_OPERATIONS, Operation};
use super::membership::Standing;
use super::placement::Loads;
use super::view::{Claim, View, node_key, owner_key};
use crate::services::{Services, random};
use crate::signalling::Notice;

const REVIEW: Duration = Duration::from_millis(250);
/// A group that the node it was meant for has not claimed by now is anyone's.
const UNCLAIMED: Duration = Duration::from_secs(3);
/// A move that only evens the load waits this long for a pause, and then another group is tried.
const BALANCING_PATIENCE: Duration = Duration::from_secs(5);
/// Between a call's pause and its move, for the repair of the last words.
const LAST_REPAIRS: Duration = Duration::from_millis(300);
/// Those who were in a call are waited for if it starts again this soon after its move.
const GATHERING: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Ownership {
    pub(crate) is_here: bool,
    pub(crate) sip: Vec<Target>,
    pub(crate) epoch: u64,
    expects: usize,
    since: Instant,
}

impl Ownership {
    /// How many participants a call that starts now is to wait for.
    pub(crate) fn expects(&self) -> usize {
        if self.since.elapsed() < GATHERING { self.expects } else { 0 }
    }
}

/// A group that is missing has no owner, as far as this node can tell.
pub(crate) type Owners = HashMap<GroupId, Ownership>;

#[derive(Debug)]
struct Keeper {
    cluster: Arc<Cluster>,
    services: Arc<Services>,
    owners: Arc<Owners>,
    /// Since when each has had no owner, and whether it had one before.
    orphans: HashMap<GroupId, (Instant, bool)>,
    moving: BTreeSet<GroupId>,
    moves: JoinSet<GroupId>,
}

/// Never ends.
pub(super) async fn keep(cluster: Arc<Cluster>, services: Arc<Services>) {
    let (mut view, mut directory) = (cluster.view.subscribe(), cluster.directory.subscribe());
    let (owners, orphans, moving, moves) = Default::default();
    let mut keeper = Keeper { cluster, services, owners, orphans, moving, moves };
    loop {
        let (seen, standing) = (view.borrow_and_update().clone(), keeper.cluster.standing());
        let groups = Vec::from_iter(directory.borrow_and_update().groups.keys().cloned());
        keeper.publish(&groups, &seen, &standing);
        if standing.is_in_touch()
            && seen.nodes.get(&keeper.cluster.name).is_some_and(|own| own.lease == standing.lease)
        {
            // A node that loses etcd meanwhile has to get to its yielding.
            if let Ok(Err(error)) = timeout(REVIEW * 4, keeper.act(&groups, &seen, &standing)).await
            {
                tracing::debug!("{error}");
            }
        }
        tokio::select! {
            _ = view.changed() => {}
            _ = directory.changed() => {}
            Some(Ok(group)) = keeper.moves.join_next() => drop(keeper.moving.take(&group)),
            () = sleep(REVIEW) => {}
        }
        while let Some(Ok(group)) = keeper.moves.try_join_next() {
            keeper.moving.remove(&group);
        }
    }
}

impl Keeper {
    fn publish(&mut self, groups: &[GroupId], view: &View, standing: &Standing) {
        let ownership = |group: &GroupId| {
            let (before, claim) = (self.owners.get(group), view.owners.get(group));
            match claim.map(|claim| (claim, claim.value.node == self.cluster.name)) {
                // A copy that is out of date would send clients to nodes that are not the owner.
                _ if standing.has_yielded => None,
                Some((claim, is_here)) if !is_here || claim.lease == standing.lease => {
                    let epoch = claim.revision.unsigned_abs();
                    let since = before
                        .filter(|before| before.epoch == epoch)
                        .map_or(Instant::now(), |before| before.since);
                    let sip = view.nodes.get(&claim.value.node)?.value.sip.clone();
                    Some(Ownership { is_here, sip, epoch, expects: claim.value.expects, since })
                }
                // Our lease has run out, and nobody else has taken the group: its call goes on.
                _ => before.filter(|before| before.is_here).cloned(),
            }
        };
        let owners: Owners =
            groups.iter().filter_map(|group| Some((group.clone(), ownership(group)?))).collect();
        let orphan = |group: &GroupId| {
            let known = self.orphans.get(group).copied();
            (group.clone(), known.unwrap_or((Instant::now(), self.owners.contains_key(group))))
        };
        self.orphans =
            groups.iter().filter(|group| !view.owners.contains_key(group)).map(orphan).collect();
        if owners != *self.owners {
            self.owners = Arc::new(owners);
            self.services
                .metrics
                .owned_groups
                .set(self.owners.values().filter(|owner| owner.is_here).count() as i64);
            self.services.notify(Notice::Owners(self.owners.clone()));
        }
        self.services.metrics.has_etcd.set(standing.is_in_touch().into());
    }

    async fn act(
        &mut self,
        groups: &[GroupId],
        view: &View,
        standing: &Standing,
    ) -> Result<(), EtcdError> {
        let (cluster, name) = (self.cluster.clone(), self.cluster.name.as_str());
        let taking = view.nodes.iter().filter(|(_, node)| !node.value.draining);
        let mut loads = Loads(BTreeMap::from_iter(taking.map(|(name, _)| (name.as_str(), 0))));
        for claim in view.owners.values() {
            loads.0.entry(&claim.value.node).and_modify(|load| *load += 1);
        }
        let takes = loads.0.contains_key(name);

        let (mut unchanged, mut operations) = (Vec::new(), Vec::new());
        for (group, &(since, had_owner)) in
            groups.iter().filter_map(|group| self.orphans.get_key_value(group))
        {
            let is_ours = self.owners.get(group).is_some_and(|owner| owner.is_here);
            let is_for_us = loads.place() == Some(name) || since.elapsed() > UNCLAIMED && takes;
            if is_ours || is_for_us && standing.may_take() {
                // A talker who is back first would be told that it is alone.
                let claim = Claim { node: name.to_owned(), expects: if had_owner { 2 } else { 0 } };
                unchanged.push((owner_key(group), 0));
                operations.push(Operation::put(owner_key(group), &claim, standing.lease));
            }
        }
        let own = view.owners.iter().filter(|(_, claim)| claim.lease == standing.lease);
        for (group, claim) in own.filter(|(group, _)| groups.binary_search(group).is_err()) {
            // The entries may be about to arrive.
            if cluster.catalogue_version() >= view.version {
                unchanged.push((owner_key(group), claim.revision));
                operations.push(Operation::Delete(owner_key(group)));
            }
        }
        if !operations.is_empty() {
            let unchanged = Vec::from_iter(
                unchanged.iter().take(MAX_OPERATIONS).map(|(key, at)| (key.as_str(), *at)),
            );
            return cluster
                .commit_and_see(&unchanged, &operations[..unchanged.len()])
                .await
                .map(drop);
        }

        let own = groups.iter().filter(|group| {
            view.owners.get(group).is_some_and(|claim| claim.lease == standing.lease)
        });
        let mut own = Vec::from_iter(own.filter(|group| !self.moving.contains(group)));
        let (targets, patience) = if !takes {
            (Vec::from_iter(own.iter().map_while(|_| loads.place())), None)
        } else if self.moving.is_empty() && self.orphans.is_empty() && standing.may_take() {
            // A call that has just come here is only idle because its members are on their way.
            own.retain(|group| self.owners.get(group).is_some_and(|owner| owner.expects() == 0));
            (loads.surplus_of(name), Some(BALANCING_PATIENCE))
        } else {
            return Ok(());
        };
        if !targets.is_empty() {
            let (reply, calls) = oneshot::channel();
            self.services.notify(Notice::Calls(reply));
            let running = BTreeSet::from_iter(
                calls.await.unwrap_or_default().into_iter().map(|call| call.group),
            );
            own.sort_by_cached_key(|group| (running.contains(group), random()));
        }
        for (group, target) in own.into_iter().zip(targets) {
            let (from, to) = (view.owners[group].revision, &view.nodes[target]);
            let handover = Handover {
                group: group.clone(),
                from,
                to: (target.to_owned(), to.revision, to.lease),
                patience,
            };
            self.moving.insert(group.clone());
            self.moves.spawn(handover.run(cluster.clone(), self.services.clone()));
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Handover {
    group: GroupId,
    /// The revision of our claim.
    from: i64,
    /// The node, the revision of its record, and its lease.
    to: (String, i64, i64),
    /// `None` when this node is stopping, and the call has to go at last.
    patience: Option<Duration>,
}

impl Handover {
    async fn run(self, cluster: Arc<Cluster>, services: Arc<Services>) -> GroupId {
        let Self { group, from, to: (node, as_seen, lease), patience } = self;
        let (reply, paused) = oneshot::channel();
        services.notify(Notice::Pause(group.clone(), reply));
        let expects = match timeout(patience.unwrap_or_else(|| cluster.drain_left()), paused).await
        {
            Ok(participants) => participants.unwrap_or_default(),
            Err(_) if patience.is_some() => return group,
            Err(_) => 2,
        };
        sleep(LAST_REPAIRS).await;
        let (key, target) = (owner_key(&group), node_key(&node));
        let claim = Operation::put(&key, &Claim { node: node.clone(), expects }, lease);
        let _turn = cluster.handovers.acquire().await;
        match cluster.commit_and_see(&[(&key, from), (&target, as_seen)], &[claim]).await {
            Ok(true) => tracing::debug!(%group, node, "handed over"),
            Ok(false) => {}
            Err(error) => tracing::debug!(%group, "not handed over: {error}"),
        }
        group
    }
}
