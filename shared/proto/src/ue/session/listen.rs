//! The downlink of a session: takes both channels' packets to the switch and the merge buffer.

use std::time::{Duration, Instant};

use super::{Output, Path, Session};
use crate::deadline::{expired, ms};
use crate::delivery::{Channel, Port, Traffic};
use crate::ue::Event;
use crate::ue::merge::Merged;
use crate::ue::stream::Origin;
use crate::ue::switch::Move;
use crate::ue::watch::{Series, Watch};
use crate::wire::continuity::{
    ContinuityMessage, Heartbeat, KeepAlive, Progress, Roster, Standing,
};
use crate::wire::fec::{self, Parity};
use crate::wire::floor::{FloorMessage, Kind};
use crate::wire::nack::Nack;
use crate::wire::rtp::Rtp;
use crate::wire::subchannel::SubchannelMessage;
use crate::wire::{Control, Dropped, is_control};
use crate::{Ssrc, Tmgi};

/// How long voice waits for a repair, beyond two round trips.
const REPAIR_WAIT: Duration = ms(1000);
/// The longest between two NACKs for a packet. On a slow path, waiting a round trip for each would
/// leave room for only three.
const ASK_AGAIN: Duration = ms(200);
/// How long voice waits for a late packet where nothing can be asked for.
const REORDER_WAIT: Duration = ms(160);
/// A pause in unicast voice after which a keep-alive checks that the server still reaches us.
const PROBE_AFTER: Duration = ms(250);
/// Answers to keep-alives in which the server must name the other channel before we report again.
const DISAGREEMENTS: u8 = 2;

impl Path {
    fn channel(self) -> Channel {
        if self == Self::Unicast { Channel::Unicast } else { Channel::Mbms }
    }
}

impl Session {
    pub fn on_datagram(
        &mut self,
        path: Path,
        datagram: &[u8],
        now: Instant,
    ) -> Result<(), Dropped> {
        self.now = now;
        let result = if is_control(datagram) {
            let messages = Control::parse_all(datagram)?;
            messages.into_iter().try_for_each(|control| self.on_control(path, control))
        } else {
            self.on_rtp(path, datagram)
        };
        self.settle_listening();
        result
    }

    /// The bearer's general purpose subchannel has gone silent, or the bearer is cancelled.
    pub fn on_bearer_lost(&mut self, tmgi: Tmgi, now: Instant) {
        self.now = now;
        self.switch.on_bearer_lost(tmgi, now);
        self.settle_listening();
    }

    /// Our address has changed, and the server is to learn the new one.
    pub fn keep_alive_now(&mut self, now: Instant) {
        self.keep_alive.send_by(now);
    }

    /// For [`Output::ServerSilent`], when the server is there and has more than it can do.
    pub fn put_off_keep_alive(&mut self) {
        self.keep_alive.put_off();
    }

    fn on_rtp(&mut self, path: Path, datagram: &[u8]) -> Result<(), Dropped> {
        let (rtp, now) = (Rtp::parse(datagram)?, self.now);
        let series = if rtp.payload_type == self.settings.voice.payload_type {
            self.take_voice(&rtp, datagram, Origin::Direct(path.channel()), path)?;
            Series::Voice(rtp.ssrc)
        } else if rtp.payload_type == fec::PAYLOAD_TYPE && self.settings.continuity.is_some() {
            let parity = Parity::parse(rtp.payload)?;
            if !self.merge.knows(parity.block.stream, now) {
                return Err(Dropped::Foreign);
            }
            self.mender.on_parity(parity, now);
            Series::Parity(rtp.ssrc)
        } else {
            return Err(Dropped::Foreign);
        };
        match self.watch(path) {
            Some(watch) => _ = watch.on_packet(series, rtp.sequence, now),
            None => self.probe_at = self.settings.continuity.as_ref().map(|_| now + PROBE_AFTER),
        }
        for packet in self.mender.mend(|stream, sequence| self.merge.lacks(stream, sequence)) {
            let rtp = Rtp::parse(&packet)?;
            if self.merge.lacks(rtp.ssrc, rtp.sequence) {
                self.take_voice(&rtp, &packet, Origin::Parity, path)?;
            }
        }
        Ok(())
    }

    fn take_voice(
        &mut self,
        rtp: &Rtp<'_>,
        packet: &[u8],
        origin: Origin,
        path: Path,
    ) -> Result<(), Dropped> {
        rtp.check_voice(self.settings.voice.packing)?;
        self.merge.on_voice((rtp, packet), origin, self.ask_at(path), self.now)?;
        if self.switch.is_following() {
            self.mender.on_voice(rtp.ssrc, rtp.sequence, packet);
        }
        Ok(())
    }

    fn on_control(&mut self, path: Path, control: Control) -> Result<(), Dropped> {
        let ours = self.settings.continuity.as_ref().map(|terms| terms.source);
        let is_server = |sender: Option<Ssrc>| ours.is_none() || sender == ours;
        match control {
            // A lapsed owner is known by its SSRC, and only signalling can name a later one.
            Control::Continuity(_, ContinuityMessage::Epoch(_)) => {}
            // Every user on the bearer has the key of that subchannel, so only a Map counts there.
            Control::Floor(_)
            | Control::Continuity(..)
            | Control::Subchannel(_, SubchannelMessage::Unmap { .. })
                if path == Path::GeneralPurpose =>
            {
                return Err(Dropped::Foreign);
            }
            Control::Floor(message) if is_server(Some(message.ssrc)) => {
                self.on_floor(path, &message)
            }
            Control::Subchannel(sender, message) if is_server(sender) => {
                return self.on_subchannel_control(path, message);
            }
            Control::Continuity(sender, message) if ours == Some(sender) => match message {
                ContinuityMessage::Heartbeat(heartbeat) => self.on_heartbeat(path, &heartbeat),
                ContinuityMessage::Roster(roster) => self.on_roster(path, &roster),
                ContinuityMessage::KeepAliveAnswer { echo, by_mbms, progress } => {
                    self.keep_alive.on_answer(echo, progress.sent_at, self.now);
                    if by_mbms {
                        self.keep_alive.rest();
                    }
                    self.on_progress(path, &progress);
                    self.on_servers_view(by_mbms);
                }
                _ => {}
            },
            _ => return Err(Dropped::Foreign),
        }
        Ok(())
    }

    fn on_floor(&mut self, path: Path, message: &FloorMessage) {
        if self.settings.continuity.is_none() {
            let party = message.granted_party().and_then(|uri| self.settings.domain.user(uri).ok());
            let own = (message.kind == Kind::Granted).then(|| self.settings.user.clone());
            if let Some((stream, talker)) = message.stream().zip(own.or(party)) {
                self.merge.name(stream, talker, self.now);
            }
        }
        self.floor.on_message(message, path.channel(), self.now);
        self.settle_talk();
    }

    fn on_subchannel_control(
        &mut self,
        path: Path,
        message: SubchannelMessage,
    ) -> Result<(), Dropped> {
        let is_ours =
            |uri: &str| self.settings.domain.group(uri).is_ok_and(|g| g == self.settings.group);
        match message {
            SubchannelMessage::Map { group, tmgi, subchannel } if is_ours(&group) => {
                self.switch.on_map(tmgi, subchannel, self.now);
            }
            SubchannelMessage::Unmap { group } if is_ours(&group) => {
                let named = if let Path::Subchannel(tmgi) = path { Some(tmgi) } else { None };
                if let Some(tmgi) = named.or(self.switch.active()) {
                    self.switch.on_unmap(tmgi, self.now);
                }
            }
            // An agent's unicast link is always up, so paging has nothing to wake.
            SubchannelMessage::Paging { .. } | SubchannelMessage::BearerAnnouncement { .. } => {}
            _ => return Err(Dropped::Foreign),
        }
        Ok(())
    }

    fn on_heartbeat(&mut self, path: Path, heartbeat: &Heartbeat) {
        let (now, sent_at) = (self.now, heartbeat.progress.sent_at);
        let transit = self.keep_alive.clock(now).wrapping_sub(sent_at);
        let delay = self.keep_alive.age_of(sent_at, now);
        // Two bearers may use the same multicast addresses, and one is no proof of the other.
        let same_bearer =
            matches!(path, Path::Subchannel(t) if t.service_id() == heartbeat.service);
        if let Some(watch) = self.watch(path).filter(|_| same_bearer) {
            let newest = watch.on_packet(Series::Heartbeats, heartbeat.number, now);
            watch.on_heartbeat(newest.then(|| ms(heartbeat.next_due.into())), transit, delay, now);
        }
        self.on_progress(path, &heartbeat.progress);
    }

    fn on_progress(&mut self, path: Path, progress: &Progress) {
        if progress.roster > self.latest_roster.max(self.roster) {
            self.latest_roster = progress.roster;
            self.merge.await_roster(self.now);
        }
        for &(stream, sent) in &progress.sent {
            self.merge.on_count(stream, sent, self.ask_at(path), self.now);
        }
    }

    fn on_roster(&mut self, path: Path, roster: &Roster) {
        if roster.version < self.roster {
            return;
        }
        self.roster = roster.version;
        self.merge.on_roster(roster, self.ask_at(path), self.now);
        let running = roster.bursts.iter().filter(|burst| !burst.ended);
        self.set_talkers(running.map(|burst| burst.talker.clone()).collect());
    }

    /// One answer may have crossed our report. Two mean that the report was lost or refused.
    fn on_servers_view(&mut self, by_mbms: bool) {
        let listening = self.switch.active().is_some();
        let Some((tmgi, disagreements)) = &mut self.reported else { return };
        *disagreements = if by_mbms == listening { 0 } else { *disagreements + 1 };
        if *disagreements == DISAGREEMENTS {
            let tmgi = *tmgi;
            self.report(tmgi, listening);
        }
    }

    fn report(&mut self, tmgi: Tmgi, listening: bool) {
        self.reported = Some((tmgi, 0));
        let position = if listening { None } else { self.merge.position() };
        self.outputs.push_back(Output::Report { tmgi, listening, position });
    }

    fn watch(&mut self, path: Path) -> Option<&mut Watch> {
        if let Path::Subchannel(tmgi) = path { self.switch.watch_mut(tmgi) } else { None }
    }

    /// Plays what is in order, and acts on what the switch now decides.
    pub(super) fn settle_listening(&mut self) {
        let mut merged = Vec::new();
        self.merge.advance(self.patience(), self.now, &mut merged);
        merged.into_iter().for_each(|merged| self.play(merged));
        for step in self.switch.review(self.now) {
            let (bearer, channel, reason) = match step {
                Move::ToMbms(tmgi, reason) => (tmgi, Channel::Mbms, reason),
                Move::ToUnicast(tmgi, reason) => (tmgi, Channel::Unicast, reason),
                Move::Join(tmgi, subchannel) => {
                    self.outputs.push_back(Output::Join { tmgi, subchannel });
                    continue;
                }
                Move::Leave(tmgi) => {
                    self.outputs.push_back(Output::Leave { tmgi });
                    continue;
                }
            };
            self.switches += 1;
            self.report(bearer, channel == Channel::Mbms);
            self.outputs.push_back(Output::Event(Event::Switched { channel, reason, bearer }));
        }
        if self.merge.needs_roster() || self.roster < self.latest_roster {
            let reordering = self.switch.carrier().map_or(ms(10), Watch::reordering);
            self.keep_alive.send_by(self.now + reordering);
        }
        if self.loss() > self.reported_loss {
            self.keep_alive.send_by(self.now);
        }
        self.review_rest();
    }

    /// It only listens, on a bearer whose heartbeats vouch for the server, and lacks nothing.
    fn needs_no_unicast(&self) -> bool {
        self.settings.continuity.as_ref().is_some_and(|terms| terms.heartbeat)
            && self.switch.active().is_some()
            && self.floor.standing().0 == Standing::Listening
            && self.loss().max(self.reported_loss) == 0
            && !self.merge.has_gaps()
    }

    pub(super) fn review_rest(&mut self) {
        if self.keep_alive.is_at_rest() && !self.needs_no_unicast() {
            self.keep_alive.wake(self.now);
        }
    }

    fn play(&mut self, merged: Merged) {
        match merged {
            Merged::Voice { stream, talker, ready } => {
                self.floor.on_voice(stream, self.now);
                let packet = self.playout.rewrite(&self.settings.group, talker.as_ref(), &ready);
                self.outputs.extend(packet.map(|packet| Output::Play { stream, talker, packet }));
            }
            Merged::Ended(stream) => {
                self.outputs
                    .extend(self.playout.end(stream).then_some(Output::BurstEnded { stream }));
            }
        }
    }

    pub(super) fn on_listen_timer(&mut self) {
        let (now, sender) = (self.now, self.settings.ssrc);
        let Some(token) = self.settings.continuity.as_ref().map(|terms| terms.token) else {
            return;
        };
        if self.has_repair() {
            let again = (self.keep_alive.round_trip() * 3 / 2 + ms(20)).min(ASK_AGAIN);
            for (stream, missing) in self.merge.ask(again, now) {
                self.send(
                    Traffic::FloorUp,
                    Port::Floor,
                    Nack { sender, stream, missing }.to_bytes(),
                );
            }
        }
        if expired(&mut self.probe_at, now)
            && self.switch.active().is_none()
            && !self.talkers.is_empty()
        {
            self.keep_alive.send_by(now);
        }
        if self.keep_alive.fires(self.needs_no_unicast(), now) {
            let (standing, floor_sequence) = self.floor.standing();
            let (sent_at, roster, loss) = (self.keep_alive.clock(now), self.roster, self.loss());
            let alive = KeepAlive { token, sent_at, roster, floor_sequence, standing, loss };
            let packet = ContinuityMessage::KeepAlive(alive).to_bytes(sender);
            self.reported_loss = loss;
            self.send(Traffic::FloorUp, Port::Voice, packet.clone());
            self.send(Traffic::FloorUp, Port::Floor, packet);
            self.outputs
                .extend(self.keep_alive.finds_server_silent(now).then_some(Output::ServerSilent));
        }
    }

    fn loss(&self) -> u8 {
        self.switch.active().and(self.switch.carrier()).map_or(0, Watch::loss_percent)
    }

    pub(super) fn has_repair(&self) -> bool {
        self.settings.continuity.as_ref().is_some_and(|terms| terms.repair)
    }

    /// How long a packet may still come by itself, after `path` has shown that it was sent.
    fn lateness(&self, path: Path) -> Duration {
        let Some(carrier) = self.switch.carrier() else {
            return ms(20) + self.keep_alive.round_trip() / 2;
        };
        let overtaken =
            if path == Path::Unicast { carrier.delay() + ms(20) } else { Duration::ZERO };
        carrier.reordering() + self.mender.wait(self.now) + overtaken
    }

    /// Listeners of one bearer miss the same packets. They ask at different moments, so that the
    /// server can answer the first few on the subchannel and the rest need not ask.
    fn ask_at(&self, path: Path) -> Instant {
        let stagger = self.switch.active().map_or(0, |_| self.settings.ssrc.0 % 20);
        self.now + self.lateness(path) + ms(stagger.into())
    }

    /// How long voice waits behind a missing packet.
    pub(super) fn patience(&self) -> Duration {
        let wait = if self.has_repair() { REPAIR_WAIT } else { REORDER_WAIT };
        let round_trips =
            self.settings.continuity.as_ref().map(|_| self.keep_alive.round_trip() * 2);
        wait + round_trips.unwrap_or_default() + self.lateness(Path::Unicast)
    }
}
