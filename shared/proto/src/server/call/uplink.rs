//! Takes what participants send: voice, floor messages, keep-alives and NACKs.

use std::time::{Duration, Instant};

use super::Call;
use super::deliver::Content;
use crate::deadline::{earliest, ms};
use crate::sequencer::Sequencer;
use crate::server::{Downlink, LegId};
use crate::wire::continuity::{ContinuityMessage, KeepAlive};
use crate::wire::floor::{FloorMessage, Kind};
use crate::wire::rtp::Rtp;
use crate::wire::{Control, Dropped, is_control};

/// How long a Floor Release waits for the end of the voice that it has overtaken.
const RELEASE_WAITS: Duration = ms(100);

#[derive(Debug)]
struct EarlyRelease {
    message: FloorMessage,
    last_voice: u16,
    due: Instant,
}

#[derive(Debug)]
pub(super) struct Uplink {
    sequencer: Sequencer,
    release: Option<EarlyRelease>,
}

impl Uplink {
    fn deadline(&self) -> Option<Instant> {
        earliest([self.sequencer.deadline(), self.release.as_ref().map(|release| release.due)])
    }
}

/// The token in a keep-alive. It tells the driver whose address a datagram's source is.
pub fn keep_alive_token(datagram: &[u8]) -> Option<u64> {
    if !is_control(datagram) {
        return None;
    }
    Control::parse_all(datagram).ok()?.into_iter().find_map(|control| match control {
        Control::Continuity(_, ContinuityMessage::KeepAlive(alive)) => Some(alive.token),
        _ => None,
    })
}

impl Call {
    /// A datagram from a participant, on the voice port.
    pub fn on_voice_port(
        &mut self,
        from: LegId,
        datagram: &[u8],
        now: Instant,
        out: &mut impl Downlink,
    ) -> Result<(), Dropped> {
        if is_control(datagram) {
            // A keep-alive has done its work by arriving, and RTCP reports are of no use here.
            return Control::parse_all(datagram).map(drop);
        }
        let rtp = Rtp::parse(datagram)?;
        let leg = self.legs.get(&from).ok_or(Dropped::Foreign)?;
        if ![leg.joiner.payload_type, self.settings.voice.payload_type].contains(&rtp.payload_type)
        {
            return Err(Dropped::Malformed);
        }
        rtp.check_voice(self.settings.voice.packing)?;
        let mut permitted = true;
        self.with_uplink(from, now, out, |call, uplink, out| {
            let mut forward = |voice: Rtp<'_>| permitted &= call.forward(from, voice, now, out);
            uplink.sequencer.push(rtp, now, &mut forward);
        });
        if permitted { Ok(()) } else { Err(Dropped::NotPermitted) }
    }

    /// A datagram from a participant, on the floor port. The driver reads the voice port dry
    /// first, or a Release would cut off the voice that was sent before it.
    pub fn on_floor_port(
        &mut self,
        from: LegId,
        datagram: &[u8],
        now: Instant,
        out: &mut impl Downlink,
    ) -> Result<(), Dropped> {
        let messages = Control::parse_all(datagram)?;
        let agent = self.legs.get(&from).ok_or(Dropped::Foreign)?.joiner.continuity;
        let last_voice = messages.iter().find_map(|control| match control {
            Control::Continuity(_, ContinuityMessage::BurstEnd { last }) => Some(*last),
            _ => None,
        });
        for control in messages {
            match control {
                Control::Floor(message) => self.on_floor(from, message, last_voice, now, out),
                Control::Continuity(_, ContinuityMessage::KeepAlive(alive)) if agent => {
                    self.on_keep_alive(from, &alive, now, out);
                }
                Control::Nack(nack) => self.repair(from, &nack, now, out),
                _ => {}
            }
            self.carry_out(now, out);
        }
        Ok(())
    }

    fn on_floor(
        &mut self,
        from: LegId,
        message: FloorMessage,
        last_voice: Option<u16>,
        now: Instant,
        out: &mut impl Downlink,
    ) {
        match last_voice.filter(|_| message.kind == Kind::Release) {
            Some(last_voice) => self.with_uplink(from, now, out, |_, uplink, _| {
                let due = uplink.release.as_ref().map_or(now + RELEASE_WAITS, |first| first.due);
                uplink.release = Some(EarlyRelease { message, last_voice, due });
            }),
            None => {
                if message.kind == Kind::Release {
                    self.flush_uplink(from, now, out);
                }
                self.arbiter.on_message(from, &message, now);
            }
        }
    }

    fn on_keep_alive(
        &mut self,
        from: LegId,
        alive: &KeepAlive,
        now: Instant,
        out: &mut impl Downlink,
    ) {
        let listening = self.listening(from);
        let answer = ContinuityMessage::KeepAliveAnswer {
            echo: alive.sent_at,
            by_mbms: listening.is_some(),
            progress: self.streams.progress(now),
        };
        if alive.roster != self.streams.version() {
            self.send_roster(from, out);
        }
        self.answer(from, Content::Extension, &answer.to_bytes(self.source), out);
        self.arbiter.on_standing(from, alive.standing, alive.floor_sequence, now);
        match self.bearers.iter_mut().find(|bearer| Some(bearer.tmgi) == listening) {
            Some(bearer) => bearer.on_loss_report(alive.loss, now),
            None => self.send_maps(from, out),
        }
    }

    /// Forwards whatever of a participant's voice waits behind a gap.
    pub(super) fn flush_uplink(&mut self, from: LegId, now: Instant, out: &mut impl Downlink) {
        if self.waiting.contains(&from) {
            self.with_uplink(from, now, out, |call, uplink, out| {
                uplink.sequencer.flush(now, &mut |voice| _ = call.forward(from, voice, now, out));
            });
        }
    }

    pub(super) fn uplink_deadline(&self) -> Option<Instant> {
        earliest(self.waiting.iter().map(|leg| self.legs.get(leg)?.uplink.as_ref()?.deadline()))
    }

    pub(super) fn on_uplink_timer(&mut self, now: Instant, out: &mut impl Downlink) {
        for from in self.waiting.clone() {
            self.with_uplink(from, now, out, |call, uplink, out| {
                uplink
                    .sequencer
                    .on_timer(now, &mut |voice| _ = call.forward(from, voice, now, out));
            });
        }
    }

    /// Lends `work` a participant's uplink, and then lets a waiting Release through if it can go.
    fn with_uplink<D: Downlink>(
        &mut self,
        from: LegId,
        now: Instant,
        out: &mut D,
        work: impl FnOnce(&mut Self, &mut Uplink, &mut D),
    ) {
        self.waiting.retain(|&leg| leg != from);
        let Some(leg) = self.legs.get_mut(&from) else { return };
        let mut uplink = leg.uplink.take().unwrap_or_else(|| {
            let agent = leg.joiner.continuity;
            let sequencer = if agent { Sequencer::from_zero() } else { Sequencer::default() };
            Box::new(Uplink { sequencer, release: None })
        });
        work(self, &mut uplink, out);

        let Uplink { sequencer, release } = &mut *uplink;
        if let Some(release) = release.take_if(|r| r.due <= now || !sequencer.awaits(r.last_voice))
        {
            let mut forward = |voice: Rtp<'_>| _ = self.forward(from, voice, now, out);
            sequencer.skip_past(release.last_voice, now, &mut forward);
            self.arbiter.on_message(from, &release.message, now);
            self.carry_out(now, out);
        }
        if uplink.deadline().is_some() {
            self.waiting.push(from);
        }
        if let Some(leg) = self.legs.get_mut(&from) {
            leg.uplink = Some(uplink);
        }
    }
}
