//! A node that reaches neither etcd nor every other node cannot tell whether its groups have a new
//! owner. Its agents may reach both, so it has them look.

use std::time::{Duration, Instant};

use mcptt_net::sip::cluster::NO_OWNER;
use mcptt_net::sip::{Incoming, Response};
use mcptt_proto::GroupId;

use super::{Registration, Signalling};
use crate::services::random;

/// The least time between two searches by all agents, since any user can call for one.
const BETWEEN_SEARCHES: Duration = Duration::from_secs(3);

impl Signalling {
    fn is_adrift(&self) -> bool {
        self.services.cluster.as_ref().is_some_and(|cluster| cluster.is_adrift())
    }

    /// Each agent, with each group of its own that this node owns.
    fn followers_here(&self) -> impl Iterator<Item = (&Registration, &GroupId)> {
        let agents = self.registrations.values().filter(|agent| agent.follows_owners);
        agents
            .flat_map(|agent| agent.affiliations.iter().map(move |group| (agent, group)))
            .filter(|(_, group)| self.owners.get(*group).is_some_and(|owner| owner.is_here))
    }

    /// Only one at a time: while etcd and one node are down, all the others are adrift.
    pub(super) fn send_scout(&self) {
        if !self.is_adrift() {
            return;
        }
        let pick = (random() as usize).checked_rem(self.followers_here().count());
        if let Some((agent, group)) = pick.and_then(|pick| self.followers_here().nth(pick)) {
            self.tell_owner(agent, group, NO_OWNER);
        }
    }

    /// An agent has found a later owner. That is only a user's word, so each looks for itself.
    pub(super) fn on_sighting(&mut self, incoming: Incoming) {
        incoming.respond(Response::new(200));
        if self.is_adrift() && self.last_search.is_none_or(|at| at.elapsed() > BETWEEN_SEARCHES) {
            self.last_search = Some(Instant::now());
            for (agent, group) in self.followers_here() {
                self.tell_owner(agent, group, NO_OWNER);
            }
        }
    }
}
