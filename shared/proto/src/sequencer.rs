//! Makes one clean stream of a talker's RTP: in order, each packet once, on one timeline, whatever
//! the network does to it and however often the source restarts.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use crate::Ssrc;
use crate::deadline::ms;
use crate::wire::rtp::{FRAME_TICKS, Rtp, TICKS_PER_MS};

/// How long packets wait behind a gap. Every listener hears this wait, so it is short.
const WAIT: Duration = ms(50);
/// A jump further ahead than this is an outage or a restart, and nothing is waited for.
const REACH: u16 = 100;
/// How many packets are remembered, to know a second copy from a restarted source.
const MEMORY: usize = 256;
/// A copy that comes later than this is a source playing the same thing again.
const COPY_WINDOW: Duration = ms(1000);
/// A step in the timestamp beyond this is a restart, and not a pause.
const LONGEST_PAUSE: u32 = 10_000 * TICKS_PER_MS;

#[derive(Debug)]
struct Seen {
    sequence: u16,
    /// `None` for a packet that was given up on.
    digest: Option<u64>,
    at: Instant,
}

#[derive(Debug)]
struct Held {
    sequence: u16,
    packet: Vec<u8>,
    since: Instant,
}

#[derive(Debug, Clone, Copy)]
struct Last {
    ssrc: Ssrc,
    source_timestamp: u32,
    timestamp: u32,
    at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Sequencer {
    expected: Option<u16>,
    /// The packet that the present run of numbers began with, and when.
    began: Option<(Ssrc, u16, Instant)>,
    seen: VecDeque<Seen>,
    held: Vec<Held>,
    last: Option<Last>,
}

impl Sequencer {
    /// For a source that is known to count from 0.
    pub(crate) fn from_zero() -> Self {
        Self { expected: Some(0), ..Self::default() }
    }

    /// Takes a packet, and gives `emit` whatever is now in order, with its timestamp mended.
    pub(crate) fn push(&mut self, rtp: Rtp<'_>, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        let ahead = rtp.sequence.wrapping_sub(self.expected.unwrap_or(rtp.sequence));
        if (1..=REACH).contains(&ahead) {
            if self.held.iter().all(|held| held.sequence != rtp.sequence) {
                self.held.push(Held { sequence: rtp.sequence, packet: rtp.to_bytes(), since: now });
            }
            return;
        }
        if self.expected != Some(rtp.sequence) {
            if self.is_stale(&rtp, now) {
                return;
            }
            self.flush(now, emit);
            self.began = Some((rtp.ssrc, rtp.sequence, now));
        }
        self.pass(rtp, now, emit);
        self.pass_held(now, emit);
    }

    /// Stops waiting, and gives up everything that is held.
    pub(crate) fn flush(&mut self, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        while !self.held.is_empty() {
            self.skip(now, emit);
        }
    }

    /// Takes whatever comes next as a beginning. The timeline goes on.
    pub(crate) fn restart(&mut self) {
        (self.expected, self.began) = (None, None);
        self.seen.clear();
    }

    /// Stops waiting for the packets up to `last`, which end a burst.
    pub(crate) fn skip_past(&mut self, last: u16, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        while self.awaits(last) {
            self.skip(now, emit);
        }
    }

    pub(crate) fn on_timer(&mut self, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        while self.deadline().is_some_and(|due| due <= now) {
            self.skip(now, emit);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.held.iter().map(|held| held.since + WAIT).min()
    }

    /// Whether the packet with this number may still come.
    pub(crate) fn awaits(&self, sequence: u16) -> bool {
        self.expected.is_some_and(|expected| sequence.wrapping_sub(expected) <= REACH)
    }

    fn is_stale(&self, rtp: &Rtp<'_>, now: Instant) -> bool {
        let digest = digest(rtp);
        let overtaken = self.began.is_some_and(|(ssrc, first, at)| {
            let behind = first.wrapping_sub(rtp.sequence);
            ssrc == rtp.ssrc && (1..=REACH).contains(&behind) && now < at + COPY_WINDOW
        });
        overtaken
            || self.seen.iter().any(|seen| {
                seen.sequence == rtp.sequence
                    && now < seen.at + COPY_WINDOW
                    && seen.digest.is_none_or(|seen| seen == digest)
            })
    }

    fn skip(&mut self, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        self.advance(self.expected.unwrap_or_default(), None, now);
        self.pass_held(now, emit);
    }

    fn pass_held(&mut self, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        while let Some(at) = self.held.iter().position(|h| Some(h.sequence) == self.expected) {
            if let Ok(rtp) = Rtp::parse(&self.held.swap_remove(at).packet) {
                self.pass(rtp, now, emit);
            }
        }
    }

    fn pass(&mut self, rtp: Rtp<'_>, now: Instant, emit: &mut impl FnMut(Rtp<'_>)) {
        self.advance(rtp.sequence, Some(digest(&rtp)), now);
        let timestamp = self.last.map_or(0, |last| {
            let mut step = rtp.timestamp.wrapping_sub(last.source_timestamp);
            if rtp.ssrc != last.ssrc || !(1..=LONGEST_PAUSE).contains(&step) {
                let frames = (now.saturating_duration_since(last.at).as_millis() / 20) as u32;
                step = frames.max(1).wrapping_mul(FRAME_TICKS);
            }
            last.timestamp.wrapping_add(step)
        });
        let source_timestamp = rtp.timestamp;
        self.last = Some(Last { ssrc: rtp.ssrc, source_timestamp, timestamp, at: now });
        emit(Rtp { timestamp, ..rtp });
    }

    fn advance(&mut self, sequence: u16, digest: Option<u64>, at: Instant) {
        if self.seen.len() == MEMORY {
            self.seen.pop_front();
        }
        self.seen.push_back(Seen { sequence, digest, at });
        self.expected = Some(sequence.wrapping_add(1));
    }
}

fn digest(rtp: &Rtp<'_>) -> u64 {
    let mut hasher = DefaultHasher::new();
    (rtp.ssrc, rtp.timestamp, rtp.payload).hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds (SSRC, sequence number, payload) at 20 ms steps. Returns payloads and timestamps.
    fn run(packets: &[(u32, u16, u8)]) -> (Vec<u8>, Vec<u32>) {
        let (mut sequencer, mut now, mut out) = (Sequencer::default(), Instant::now(), Vec::new());
        let mut emit = |rtp: Rtp<'_>| out.push((rtp.payload[0], rtp.timestamp));
        for &(ssrc, sequence, byte) in packets {
            let (ssrc, timestamp) = (Ssrc(ssrc), u32::from(sequence) * 320);
            let rtp = Rtp {
                marker: false,
                payload_type: 97,
                sequence,
                timestamp,
                ssrc,
                payload: &[byte],
            };
            sequencer.push(rtp, now, &mut emit);
            now += ms(20);
            sequencer.on_timer(now, &mut emit);
        }
        sequencer.on_timer(now + WAIT, &mut emit);
        out.into_iter().unzip()
    }

    #[test]
    fn swapped_and_doubled_packets_come_out_once_and_in_order() {
        let (voice, _) = run(&[(1, 5, 0), (1, 7, 2), (1, 6, 1), (1, 6, 1), (1, 8, 3), (1, 5, 0)]);
        assert_eq!(voice, [0, 1, 2, 3]);
    }

    #[test]
    fn a_packet_that_comes_after_its_wait_is_not_played_out_of_order() {
        let (voice, times) = run(&[(1, 0, 0), (1, 2, 2), (1, 3, 3), (1, 4, 4), (1, 1, 1)]);
        assert_eq!((voice, times), (vec![0, 2, 3, 4], vec![0, 640, 960, 1280]));
    }

    #[test]
    fn a_first_packet_that_was_overtaken_is_not_taken_for_a_restart() {
        let (voice, _) = run(&[(1, 6, 1), (1, 5, 0), (1, 6, 1), (1, 7, 2)]);
        assert_eq!(voice, [1, 2]);
    }

    #[test]
    fn voice_goes_on_through_a_wrap_and_through_every_kind_of_restart() {
        let source = [(1, 65535, 0), (1, 0, 1), (1, 1, 2), (1, 0, 3), (2, 1, 4), (2, 30000, 5)];
        let (voice, times) = run(&source);
        assert_eq!(voice, [0, 1, 2, 3, 4, 5]);
        assert_eq!(times, [0, 320, 640, 960, 1280, 1600]);
    }
}
