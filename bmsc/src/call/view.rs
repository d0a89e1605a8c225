//! A call as `/v1/calls` shows it.

use std::net::SocketAddr;

use mcptt_proto::delivery::Channel;
use mcptt_proto::server::LegId;
use mcptt_proto::terms::Urgency;
use mcptt_proto::{GroupId, Tmgi, UserId};
use serde::Serialize;
use utoipa::ToSchema;

use super::CallTask;
use super::downlink::Packets;
use crate::config::CallKind;

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct CallView {
    pub(crate) group: GroupId,
    /// In a cluster, its owner.
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    call: CallKind,
    broadcast: bool,
    urgency: Urgency,
    talkers: Vec<UserId>,
    queue: Vec<UserId>,
    participants: Vec<Participant>,
    subchannels: Vec<Subchannel>,
    packets: Packets,
}

#[derive(Debug, Serialize, ToSchema)]
struct Participant {
    user: UserId,
    session: String,
    channel: Channel,
    /// The bearer that it listens on.
    tmgi: Option<Tmgi>,
    switches: u64,
}

#[derive(Debug, Serialize, ToSchema)]
struct Subchannel {
    tmgi: Tmgi,
    #[schema(value_type = String)]
    address: SocketAddr,
    listeners: usize,
}

impl CallTask {
    pub(super) fn view(&self) -> CallView {
        let participants = self.legs.iter().map(|(&id, leg)| Participant {
            user: leg.joiner.user.clone(),
            session: leg.call_id().to_owned(),
            channel: leg.channel,
            tmgi: self.call.listening(id),
            switches: self.sockets.meter.switches(id),
        });
        let mut participants: Vec<_> = participants.collect();
        participants.sort_by(|a, b| a.user.cmp(&b.user));
        let subchannel = |(tmgi, address, listeners)| Subchannel { tmgi, address, listeners };
        CallView {
            group: self.handle.group.clone(),
            node: self.services.node(),
            call: self.group.kind,
            broadcast: self.broadcaster.is_some(),
            urgency: self.call.urgency(),
            talkers: self.talkers(),
            queue: self.users(self.call.queue()),
            participants,
            subchannels: self.call.subchannels().map(subchannel).collect(),
            packets: self.sockets.sent,
        }
    }

    pub(super) fn talkers(&self) -> Vec<UserId> {
        self.users(self.call.talkers().map(|(leg, _)| leg))
    }

    fn users(&self, legs: impl Iterator<Item = LegId>) -> Vec<UserId> {
        legs.filter_map(|leg| Some(self.legs.get(&leg)?.joiner.user.clone())).collect()
    }
}
