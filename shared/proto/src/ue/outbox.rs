//! The user's voice on its way out. It is kept here until the floor permits it (rule 2).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Ssrc;
use crate::deadline::ms;
use crate::sequencer::Sequencer;
use crate::wire::rtp::Rtp;

/// Packets kept before the grant: 20 s of single frames.
const CAPACITY: usize = 1000;
/// A backlog leaves at ten times the speed of speech. All at once it would overflow socket
/// buffers; at this pace a full one is still gone within T3.
const PACE: Duration = ms(2);
/// So many may leave together, which also makes up for a timer that fires late.
const BURST: u32 = 16;

#[derive(Debug)]
struct Voice {
    marker: bool,
    timestamp: u32,
    payload: Vec<u8>,
}

#[derive(Debug, Default)]
struct Backlog {
    voice: VecDeque<Voice>,
    dropped: u32,
}

impl Backlog {
    fn push(&mut self, Rtp { marker, timestamp, payload, .. }: Rtp<'_>) {
        if self.voice.len() < CAPACITY {
            self.voice.push_back(Voice { marker, timestamp, payload: payload.to_vec() });
        } else {
            self.dropped = self.dropped.saturating_add(1);
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Outbox {
    sequencer: Sequencer,
    backlog: Backlog,
    /// It runs on from burst to burst, so the server can put even a burst's first packets in order.
    sequence: u16,
    in_burst: bool,
    /// When the packets sent so far would have left at an even pace.
    paced_until: Option<Instant>,
}

impl Outbox {
    /// Returns `true` for the first packet of a burst that finds no room.
    pub(super) fn accept(&mut self, rtp: Rtp<'_>, now: Instant) -> bool {
        let had_room = self.backlog.dropped == 0;
        self.sequencer.push(rtp, now, &mut |voice| self.backlog.push(voice));
        had_room && self.backlog.dropped > 0
    }

    /// No more voice comes in this burst.
    pub(super) fn close(&mut self, now: Instant) {
        self.sequencer.flush(now, &mut |voice| self.backlog.push(voice));
        self.sequencer.restart();
        self.backlog.dropped = 0;
    }

    pub(super) fn discard(&mut self) {
        self.backlog.voice.clear();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.backlog.voice.is_empty()
    }

    /// The next packet, if its time has come.
    pub(super) fn next(&mut self, ssrc: Ssrc, payload_type: u8, now: Instant) -> Option<Vec<u8>> {
        let paced_until = self.paced_until.map_or(now, |until| until.max(now));
        let voice = self.backlog.voice.pop_front_if(|_| paced_until <= now + PACE * BURST)?;
        self.paced_until = Some(paced_until + PACE);
        Some(self.number(&voice, ssrc, payload_type))
    }

    pub(super) fn take_all(&mut self, ssrc: Ssrc, payload_type: u8) -> Vec<Vec<u8>> {
        let backlog = std::mem::take(&mut self.backlog.voice);
        backlog.iter().map(|voice| self.number(voice, ssrc, payload_type)).collect()
    }

    /// The sequence number of the next packet.
    pub(super) fn spoken(&self) -> u16 {
        self.sequence
    }

    pub(super) fn count_from_zero(&mut self) {
        self.sequence = 0;
    }

    fn number(&mut self, voice: &Voice, ssrc: Ssrc, payload_type: u8) -> Vec<u8> {
        let (sequence, marker) = (self.sequence, voice.marker || !self.in_burst);
        (self.sequence, self.in_burst) = (sequence.wrapping_add(1), true);
        let (timestamp, payload) = (voice.timestamp, &voice.payload);
        Rtp { marker, payload_type, sequence, timestamp, ssrc, payload }.to_bytes()
    }

    /// The burst is over. Returns the sequence number of the last packet ever sent, if any was.
    pub(super) fn end_burst(&mut self) -> Option<u16> {
        self.in_burst = false;
        self.paced_until.map(|_| self.sequence.wrapping_sub(1))
    }

    pub(super) fn on_timer(&mut self, now: Instant) {
        self.sequencer.on_timer(now, &mut |voice| self.backlog.push(voice));
    }

    pub(super) fn deadline(&self, permitted: bool) -> Option<Instant> {
        let paced = self.paced_until.filter(|_| permitted && !self.is_empty());
        let next = paced.map(|until| until.checked_sub(PACE * BURST).unwrap_or(until));
        crate::deadline::earliest([next, self.sequencer.deadline()])
    }
}
