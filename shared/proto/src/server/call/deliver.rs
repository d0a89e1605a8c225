//! Sends what the arbiter decides and the talkers say, each on the channel that rule 1 gives it.

use std::time::Instant;

use super::recipients::Recipient;
use super::{Call, CallEvent, Leg};
use crate::Ssrc;
use crate::delivery::{Channel, Port, Status, Traffic, route};
use crate::server::arbiter::Decision;
use crate::server::streams::Streams;
use crate::server::subchannel::Context;
use crate::server::{Downlink, LegId};
use crate::wire::continuity::{ContinuityMessage, Role};
use crate::wire::rtp::Rtp;

/// Which packet is being sent, since a standard client may need its header changed.
#[derive(Debug, Clone, Copy)]
pub(super) enum Content {
    Voice(Role),
    Floor,
    /// One of our extensions, or a Map by unicast: for agents alone.
    Extension,
}

impl Content {
    fn port(self) -> Port {
        if matches!(self, Self::Voice(_)) { Port::Voice } else { Port::Floor }
    }
}

impl Call {
    /// Acts on whatever the arbiter has decided since the last time.
    pub(super) fn carry_out(&mut self, now: Instant, out: &mut impl Downlink) {
        let decisions = self.arbiter.take_decisions();
        if decisions.is_empty() {
            return;
        }
        self.follow_talkers(now, out);
        for decision in decisions {
            match decision {
                Decision::Answer(leg, message) => {
                    self.answer(leg, Content::Floor, &message.to_bytes(), out);
                }
                Decision::Announce { message, except, answers } => {
                    let packet = message.to_bytes();
                    for &leg in answers.iter().filter(|&&leg| Some(leg) != except) {
                        self.answer(leg, Content::Floor, &packet, out);
                    }
                    let skip = |leg: LegId| Some(leg) == except || answers.contains(&leg);
                    self.announce(Content::Floor, &packet, skip, out);
                }
                Decision::Inactive => self.events.push_back(CallEvent::Inactive),
            }
        }
    }

    fn follow_talkers(&mut self, now: Instant, out: &mut impl Downlink) {
        let talkers = self.arbiter.talkers().iter().filter_map(|talker| {
            Some((talker.stream, &self.legs.get(&talker.leg)?.joiner.user, talker.role))
        });
        if !self.streams.follow(talkers, now) {
            return;
        }
        self.announce(Content::Extension, &self.roster_packet(), |_| false, out);
        self.bearers.iter_mut().for_each(|bearer| bearer.beat_now(now));
        let idle = self.arbiter.talkers().is_empty();
        self.rests_at = idle.then(|| now + self.settings.delivery.rest_after);
        self.in_conversation = true;
        self.review_demand(now);
        self.events.push_back(CallEvent::Talkers);
    }

    /// Numbers a talker's packet and sends it to everyone, if the arbiter lets it through.
    pub(super) fn forward(
        &mut self,
        from: LegId,
        voice: Rtp<'_>,
        now: Instant,
        out: &mut impl Downlink,
    ) -> bool {
        let stream = self.arbiter.on_voice(from, now);
        self.carry_out(now, out);
        let Some(stream) = stream else { return false };
        if route(self.status(from), Traffic::VoiceUp).is_none() {
            return false;
        }
        if self.send_voice(from, stream, voice, now, out) == Some(true) {
            self.arbiter.renew_stream(from, now);
            self.carry_out(now, out);
        }
        true
    }

    /// Returns whether the stream has run out of sequence numbers.
    fn send_voice(
        &mut self,
        from: LegId,
        stream: Ssrc,
        voice: Rtp<'_>,
        now: Instant,
        out: &mut impl Downlink,
    ) -> Option<bool> {
        let payload_type = self.settings.voice.payload_type;
        self.streams.append(stream, Rtp { payload_type, ..voice }, now)?;
        let sent = self.streams.newest()?;
        let shared = self.arbiter.talkers().len() > 1;
        let traffic = |leg: Option<LegId>| match shared && leg != Some(from) {
            true => Traffic::SharedVoiceDown,
            false => Traffic::VoiceDown,
        };
        if route(Status::Receiving(Channel::Mbms), traffic(None)) == Some(Channel::Mbms) {
            let call = Context {
                source: self.source,
                group_uri: &self.group_uri,
                settings: &self.settings.delivery,
                streams: &self.streams,
                only_agents: self.standard_clients == 0,
                epoch: self.epoch,
            };
            self.bearers.iter_mut().for_each(|bearer| bearer.send_voice(sent, &call, now, out));
        }
        let mut recipients = std::mem::take(&mut self.recipients);
        let content = Content::Voice(sent.role);
        self.fan_out(content, &sent.packet, |leg| Some(traffic(Some(leg))), &mut recipients, out);
        self.recipients = recipients;
        Some(Streams::is_last(sent))
    }

    fn announce(
        &self,
        content: Content,
        packet: &[u8],
        skip: impl Fn(LegId) -> bool,
        out: &mut impl Downlink,
    ) {
        if route(Status::Receiving(Channel::Mbms), Traffic::Announcement) == Some(Channel::Mbms) {
            self.bearers.iter().for_each(|bearer| bearer.send_control(packet, out));
        }
        let traffic = |leg: LegId| (!skip(leg)).then_some(Traffic::Announcement);
        self.fan_out(content, packet, traffic, &mut Vec::new(), out);
    }

    /// Sends one packet to everyone who is to get it by unicast. Only a talker can be among them
    /// while it listens on a bearer, so a crowd on MBMS is never walked through.
    fn fan_out(
        &self,
        content: Content,
        packet: &[u8],
        traffic: impl Fn(LegId) -> Option<Traffic>,
        recipients: &mut Vec<LegId>,
        out: &mut impl Downlink,
    ) {
        recipients.clear();
        let talkers_on_bearers = self.talkers().filter_map(|(id, _)| {
            let leg = self.legs.get(&id).filter(|leg| leg.listening.is_some())?;
            Some(Recipient::new(id, &leg.joiner))
        });
        for to in self.by_unicast.iter().chain(talkers_on_bearers).filter(|to| to.takes(content)) {
            let status = match self.arbiter.is_talker(to.id) {
                true => Status::Transmitting,
                false => Status::Receiving(Channel::Unicast),
            };
            if traffic(to.id).and_then(|traffic| route(status, traffic)) != Some(Channel::Unicast) {
                continue;
            }
            match to.tailor(content, packet) {
                Some(own) => out.unicast(&[to.id], content.port(), &own),
                None => recipients.push(to.id),
            }
        }
        if !recipients.is_empty() {
            out.unicast(recipients, content.port(), packet);
        }
    }

    /// Sends a packet that is meant for one participant.
    pub(super) fn answer(
        &self,
        to: LegId,
        content: Content,
        packet: &[u8],
        out: &mut impl Downlink,
    ) {
        let Some(leg) = self.legs.get(&to) else { return };
        let recipient = Recipient::new(to, &leg.joiner);
        let channel = route(self.status_of(to, leg), Traffic::Answer);
        if recipient.takes(content) && channel == Some(Channel::Unicast) {
            let own = recipient.tailor(content, packet);
            out.unicast(&[to], content.port(), own.as_deref().unwrap_or(packet));
        }
    }

    pub(super) fn send_roster(&self, to: LegId, out: &mut impl Downlink) {
        self.answer(to, Content::Extension, &self.roster_packet(), out);
    }

    fn roster_packet(&self) -> Vec<u8> {
        ContinuityMessage::Roster(self.streams.roster()).to_bytes(self.source)
    }

    fn status(&self, id: LegId) -> Status {
        let unknown = Status::Receiving(Channel::Unicast);
        self.legs.get(&id).map_or(unknown, |leg| self.status_of(id, leg))
    }

    fn status_of(&self, id: LegId, leg: &Leg) -> Status {
        match leg.listening {
            _ if self.arbiter.is_talker(id) => Status::Transmitting,
            Some(_) => Status::Receiving(Channel::Mbms),
            None => Status::Receiving(Channel::Unicast),
        }
    }
}
