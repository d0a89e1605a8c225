//! Lends one bearer's subchannels to the calls that gain most from them.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::GroupId;
use crate::terms::Urgency;

/// What a call would gain from a subchannel. The order of the fields is their precedence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Demand {
    pub urgency: Urgency,
    /// Someone has talked within T15.
    pub in_conversation: bool,
    pub listeners: usize,
}

impl Demand {
    /// Moving a subchannel costs two groups a switch, so numbers alone must be half as large again.
    fn displaces(self, holder: Self) -> bool {
        self > Self { listeners: holder.listeners + holder.listeners / 2, ..holder }
    }
}

/// What the pool asks of a call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Loan {
    /// The call may use the subchannel with this voice address.
    Lend(GroupId, SocketAddr),
    /// The call is to unmap, and then say so. Until it has, nobody else gets its subchannel.
    Recall(GroupId),
}

#[derive(Debug)]
struct Lent {
    subchannel: SocketAddr,
    recalled: bool,
}

/// Each method that changes the pool returns what the calls must now be told.
#[derive(Debug, Default)]
pub struct Pool {
    /// What may be lent: nothing, while the bearer is suspended.
    offered: Vec<SocketAddr>,
    lent: BTreeMap<GroupId, Lent>,
    demands: BTreeMap<GroupId, Demand>,
}

impl Pool {
    /// Sets the subchannels that may be lent. Any other that is out is recalled.
    pub fn offer(&mut self, subchannels: &[SocketAddr]) -> Vec<Loan> {
        self.offered = subchannels.to_vec();
        self.rebalance()
    }

    pub fn set_demand(&mut self, group: &GroupId, demand: Option<Demand>) -> Vec<Loan> {
        match demand {
            Some(demand) => self.demands.insert(group.clone(), demand),
            None => self.demands.remove(group),
        };
        self.rebalance()
    }

    /// A call has stopped sending on its subchannel.
    pub fn returned(&mut self, group: &GroupId) -> Vec<Loan> {
        self.lent.remove(group);
        self.rebalance()
    }

    pub fn call_ended(&mut self, group: &GroupId) -> Vec<Loan> {
        self.demands.remove(group);
        self.returned(group)
    }

    /// The subchannels that are out, recalled ones included.
    pub fn loans(&self) -> impl Iterator<Item = (&GroupId, SocketAddr)> {
        self.lent.iter().map(|(group, lent)| (group, lent.subchannel))
    }

    /// What the calls that have no subchannel would gain, the most first.
    pub fn waiting(&self) -> Vec<Demand> {
        let waiting = self.demands.iter().filter(|(group, _)| !self.lent.contains_key(group));
        let mut demands = Vec::from_iter(waiting.map(|(_, demand)| *demand));
        demands.sort_by(|a, b| b.cmp(a));
        demands
    }

    /// The subchannel that a call with this demand would take, were it one of this pool's.
    pub fn displaced_by(&self, rival: Demand) -> Option<SocketAddr> {
        let held = self
            .loans()
            .filter_map(|(group, subchannel)| Some((*self.demands.get(group)?, subchannel)));
        held.min()
            .filter(|(weakest, _)| rival.displaces(*weakest))
            .map(|(_, subchannel)| subchannel)
    }

    fn rebalance(&mut self) -> Vec<Loan> {
        let mut orders = Vec::new();
        for (group, lent) in self.lent.iter_mut().filter(|(_, lent)| !lent.recalled) {
            if !self.demands.contains_key(group) || !self.offered.contains(&lent.subchannel) {
                lent.recalled = true;
                orders.push(Loan::Recall(group.clone()));
            }
        }
        let mut waiting: Vec<_> =
            self.demands.iter().filter(|(group, _)| !self.lent.contains_key(group)).collect();
        waiting.sort_by_key(|&(_, demand)| std::cmp::Reverse(*demand));
        let on_its_way = |lent: &&Lent| lent.recalled && self.offered.contains(&lent.subchannel);
        let mut coming_back = self.lent.values().filter(on_its_way).count();

        for (group, demand) in waiting {
            let is_free =
                |address: &&SocketAddr| self.lent.values().all(|l| l.subchannel != **address);
            if let Some(&subchannel) = self.offered.iter().find(is_free) {
                self.lent.insert(group.clone(), Lent { subchannel, recalled: false });
                orders.push(Loan::Lend(group.clone(), subchannel));
            } else if coming_back > 0 {
                coming_back -= 1;
            } else {
                let holders = self.lent.iter_mut().filter(|(_, lent)| !lent.recalled);
                let weakest = holders
                    .filter_map(|(holder, lent)| Some((*self.demands.get(holder)?, holder, lent)))
                    .min_by_key(|(held, ..)| *held)
                    .filter(|(held, ..)| demand.displaces(*held));
                let Some((_, holder, lent)) = weakest else { break };
                lent.recalled = true;
                orders.push(Loan::Recall(holder.clone()));
            }
        }
        orders
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(name: &str) -> GroupId {
        name.parse().unwrap()
    }

    fn talking(listeners: usize) -> Demand {
        Demand { urgency: Urgency::Normal, in_conversation: true, listeners }
    }

    /// A pool with one subchannel, which `fire` holds.
    fn lent_to_fire(demand: Demand) -> (Pool, SocketAddr) {
        let (mut pool, subchannel) = (Pool::default(), "239.1.2.2:40002".parse().unwrap());
        pool.offer(&[subchannel]);
        let orders = pool.set_demand(&group("fire"), Some(demand));
        assert_eq!(orders, [Loan::Lend(group("fire"), subchannel)]);
        (pool, subchannel)
    }

    #[test]
    fn a_subchannel_moves_to_a_much_larger_group_only_once_it_is_returned() {
        let (mut pool, subchannel) = lent_to_fire(talking(10));
        assert_eq!(pool.set_demand(&group("police"), Some(talking(15))), []);
        let orders = pool.set_demand(&group("police"), Some(talking(16)));
        assert_eq!(orders, [Loan::Recall(group("fire"))]);
        assert_eq!(pool.set_demand(&group("police"), Some(talking(17))), []);
        assert_eq!(pool.returned(&group("fire")), [Loan::Lend(group("police"), subchannel)]);
    }

    #[test]
    fn an_emergency_comes_before_any_number_of_listeners() {
        let (mut pool, _) = lent_to_fire(talking(1000));
        let emergency = Demand { urgency: Urgency::Emergency, ..talking(2) };
        assert_eq!(
            pool.set_demand(&group("police"), Some(emergency)),
            [Loan::Recall(group("fire"))]
        );
    }

    #[test]
    fn a_resting_group_keeps_its_subchannel_until_a_talking_one_needs_it() {
        let resting = |listeners| Demand { in_conversation: false, ..talking(listeners) };
        let (mut pool, _) = lent_to_fire(resting(10));
        assert_eq!(pool.set_demand(&group("police"), Some(resting(2))), []);
        assert_eq!(
            pool.set_demand(&group("police"), Some(talking(2))),
            [Loan::Recall(group("fire"))]
        );
    }

    #[test]
    fn a_suspended_bearer_takes_everything_back_and_lends_again_on_resuming() {
        let (mut pool, subchannel) = lent_to_fire(talking(10));
        assert_eq!(pool.offer(&[]), [Loan::Recall(group("fire"))]);
        assert_eq!(pool.returned(&group("fire")), []);
        assert_eq!(pool.offer(&[subchannel]), [Loan::Lend(group("fire"), subchannel)]);
    }
}
