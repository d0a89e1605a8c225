//! The `off_network` part of `ue-agent.yaml`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use mcptt_net::config::{Secret, Security, duration};
use mcptt_net::interface::Interface;
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::wire::group_call;
use mcptt_proto::{Domain, GroupId, Priority, UserId};
use serde::{Deserialize, Serialize};

use super::{BadSetting, DAY, MAX_GROUPS};

/// Presence goes five times in `unreachable_after`, and faster than this would crowd the air.
const SHORTEST_ABSENCE: Duration = Duration::from_millis(500);
const LONGEST_QUEUE: u8 = 253;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct OffNetwork {
    /// Without it `multicast.interface`, or else the one that the group's address is routed to.
    pub interface: Option<Interface>,
    #[serde(with = "duration")]
    pub unreachable_after: Duration,
    /// Of a press that gives none.
    pub priority: Priority,
    pub ttl: u8,
    pub groups: Vec<OffNetworkGroup>,
}

impl Default for OffNetwork {
    fn default() -> Self {
        let (unreachable_after, priority) = (Duration::from_secs(10), Priority(1));
        Self { interface: None, unreachable_after, priority, ttl: 255, groups: Vec::new() }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OffNetworkGroup {
    pub id: String,
    /// The voice port. Floor messages use the next one up, and call setup port 8809.
    pub address: SocketAddr,
    /// Without any, everyone is known.
    #[serde(default)]
    pub members: Vec<String>,
    pub key: Option<Secret>,
    #[serde(default)]
    pub voice: VoiceFormat,
    #[serde(default)]
    pub floor: OffNetworkFloor,
}

/// The rules that this agent applies while it is the talker.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(default)]
pub struct OffNetworkFloor {
    pub queueing: bool,
    pub queue_limit: u8,
    /// Zero for no limit.
    #[serde(with = "duration")]
    pub max_talk: Duration,
}

impl Default for OffNetworkFloor {
    fn default() -> Self {
        Self { queueing: true, queue_limit: 10, max_talk: Duration::from_secs(30) }
    }
}

impl OffNetwork {
    /// Gives each group's ID and members, in the order of `groups`.
    pub(crate) fn check(
        &self,
        domain: &Domain,
        security: Security,
    ) -> Result<Vec<(GroupId, BTreeSet<UserId>)>, BadSetting> {
        let ensure = |holds: bool, key: &str, cause: &str| {
            if holds {
                Ok(())
            } else {
                Err(BadSetting::new(format_args!("off_network.{key}"), cause))
            }
        };
        let absence = (SHORTEST_ABSENCE..=DAY).contains(&self.unreachable_after);
        ensure(absence, "unreachable_after", "must be from 500ms to 24h")?;
        ensure(self.ttl > 0, "ttl", "must be from 1 to 255")?;
        let example =
            "missing; give one, such as [{id: fire, address: '239.9.0.1:41000', key: ...}]";
        ensure(!self.groups.is_empty(), "groups", example)?;
        ensure(
            self.groups.len() <= MAX_GROUPS,
            "groups",
            &format!("the limit is {MAX_GROUPS} groups"),
        )?;
        let mut checked = Vec::<(GroupId, _)>::new();
        for (index, group) in self.groups.iter().enumerate() {
            let key = |name: &str| format!("groups[{index}].{name}");
            let bad = |name: &str, cause| {
                BadSetting::new(format_args!("off_network.{}", key(name)), cause)
            };
            let id = domain.group(&group.id).map_err(|cause| bad("id", cause))?;
            ensure(
                checked.iter().all(|(other, _)| *other != id),
                &key("id"),
                &format!("{id} is listed twice"),
            )?;

            let (ip, port, address) = (group.address.ip(), group.address.port(), key("address"));
            ensure(
                ip.is_multicast(),
                &address,
                "give a multicast address, such as 239.9.0.1:41000",
            )?;
            let is_free =
                (1..u16::MAX).contains(&port) && !(port..=port + 1).contains(&group_call::PORT);
            ensure(
                is_free,
                &address,
                "it needs this port and the next, and 8809 is for call setup; use another",
            )?;
            let clashes = |other: &OffNetworkGroup| {
                other.address.ip() == ip && other.address.port().abs_diff(port) < 2
            };
            let advice =
                "an earlier group has this port or its neighbour; each needs two of its own";
            ensure(!self.groups[..index].iter().any(clashes), &address, advice)?;

            let has_key = group.key.as_ref().map(|key| !key.expose().trim().is_empty());
            let advice = "missing; give the whole group one long random text, or for a lab set `security: open`";
            ensure(has_key.unwrap_or(security == Security::Open), &key("key"), advice)?;
            let is_dynamic = (96..=126).contains(&group.voice.payload_type);
            ensure(is_dynamic, &key("voice.payload_type"), "must be from 96 to 126")?;
            let OffNetworkFloor { queue_limit, max_talk, .. } = group.floor;
            ensure(
                (1..=LONGEST_QUEUE).contains(&queue_limit),
                &key("floor.queue_limit"),
                "must be from 1 to 253",
            )?;
            ensure(
                max_talk <= DAY,
                &key("floor.max_talk"),
                "must be 24h at most, or 0s for no limit",
            )?;

            let member = |(at, name): (usize, &String)| {
                domain.user(name).map_err(|cause| bad(&format!("members[{at}]"), cause))
            };
            checked.push((
                id,
                group.members.iter().enumerate().map(member).collect::<Result<_, _>>()?,
            ));
        }
        Ok(checked)
    }
}
