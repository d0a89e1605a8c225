//! The uplink of a session: the user's presses and voice, as far as the floor permits them.

use std::time::Instant;

use super::{Output, Session};
use crate::deadline::expired;
use crate::delivery::{Port, Traffic};
use crate::ue::floor::Action;
use crate::ue::{Event, Press, VOICE_HANG};
use crate::wire::Dropped;
use crate::wire::continuity::ContinuityMessage;
use crate::wire::floor::Kind;
use crate::wire::rtp::Rtp;

impl Session {
    /// An event with the answer follows within 7 s.
    pub fn press(&mut self, press: Press, now: Instant) {
        self.now = now;
        self.floor.press(press, now);
        self.settle_talk();
    }

    pub fn release(&mut self, now: Instant) {
        self.now = now;
        self.floor.release(now);
        self.settle_talk();
    }

    pub fn is_pressed(&self) -> bool {
        self.floor.is_pressed()
    }

    /// Takes out what the user has said that has not been sent, so that another call can send it.
    pub fn take_unsent(&mut self, now: Instant) -> Vec<Vec<u8>> {
        self.outbox.close(now);
        self.outbox.take_all(self.settings.ssrc, self.settings.voice.payload_type)
    }

    /// An RTP packet from the application.
    pub fn speak(&mut self, datagram: &[u8], now: Instant) -> Result<(), Dropped> {
        self.now = now;
        let rtp = Rtp::parse(datagram)?;
        if rtp.payload_type != self.settings.voice.payload_type {
            return Err(Dropped::Malformed);
        }
        rtp.check_voice(self.settings.voice.packing)?;
        let by_button = self.voice_ends.is_none() && self.floor.is_pressed();
        if self.settings.keyed_by_voice && !by_button {
            let begins = self.voice_ends.replace(now + VOICE_HANG).is_none();
            match begins {
                true if self.is_unstoppable() => self.floor.set_keyed(true, now),
                // The server would not take voice without a grant, so it has to be asked for.
                true => self.floor.press(Press::default(), now),
                false => {}
            }
        }
        let accepted = self.floor.accepts_voice();
        if accepted && self.outbox.accept(rtp, now) {
            self.outputs.push_back(Output::Event(Event::BufferFull));
        }
        self.settle_talk();
        if accepted { Ok(()) } else { Err(Dropped::NotPermitted) }
    }

    pub(super) fn on_talk_timer(&mut self) {
        self.floor.on_timer(self.now);
        self.outbox.on_timer(self.now);
        if expired(&mut self.voice_ends, self.now) {
            match self.is_unstoppable() {
                true => self.floor.set_keyed(false, self.now),
                false => self.floor.release(self.now),
            }
        }
    }

    /// Moves voice as the floor now stands, and passes on what the floor participant has to say.
    pub(super) fn settle_talk(&mut self) {
        let now = self.now;
        if !self.floor.accepts_voice() {
            self.outbox.close(now);
        }
        if self.floor.permits_voice() {
            let ssrc = self.floor.granted_stream().unwrap_or(self.settings.ssrc);
            while let Some(packet) = self.outbox.next(ssrc, self.settings.voice.payload_type, now) {
                self.send(Traffic::VoiceUp, Port::Voice, packet);
            }
            if self.outbox.is_empty() {
                self.floor.on_voice_sent(now);
            }
        } else if !self.floor.accepts_voice() {
            self.outbox.discard();
        }
        let actions = self.floor.take_actions();
        for action in actions {
            match action {
                Action::Tell(event) => self.outputs.push_back(Output::Event(event)),
                Action::Send(message) => {
                    let mut packet = message.to_bytes();
                    if message.kind == Kind::Release {
                        packet.extend(self.burst_end().unwrap_or_default());
                    }
                    self.send(Traffic::FloorUp, Port::Floor, packet);
                }
            }
        }
        if self.settings.continuity.is_none() {
            self.set_talkers(self.floor.talkers());
        }
        self.review_rest();
    }

    fn burst_end(&mut self) -> Option<Vec<u8>> {
        let last = self.outbox.end_burst().filter(|_| self.settings.continuity.is_some())?;
        Some(ContinuityMessage::BurstEnd { last }.to_bytes(self.settings.ssrc))
    }

    fn is_unstoppable(&self) -> bool {
        self.settings.continuity.as_ref().is_some_and(|terms| terms.unstoppable)
    }
}
