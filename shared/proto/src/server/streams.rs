//! A call's voice as the listeners get it: one stream for each burst, numbered by the server, and
//! a short history of its packets.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::deadline::{ms, wire_clock};
use crate::terms::Position;
use crate::wire::continuity::{Burst, Progress, Role, Roster};
use crate::wire::rtp::{Rtp, TICKS_PER_MS};
use crate::{Ssrc, UserId};

/// How long a packet can be had again.
const HISTORY: Duration = ms(5000);
/// The most packets kept: that long, with every talker that a call can have.
const HISTORY_PACKETS: usize = 2400;
/// A stream ends here, before its sequence number can wrap.
const LAST_SEQUENCE: u16 = 65_000;
/// Finished bursts in the roster. It is from them that a listener learns what it has missed.
const FINISHED_BURSTS: usize = 12;
const FINISHED_FOR: Duration = ms(60_000);
/// The bytes that a roster's bursts may take, if dropping finished ones can achieve that.
const ROSTER_BYTES: usize = 1200;
/// Changes of role that are remembered for one burst.
const ROLE_CHANGES: usize = 4;

#[derive(Debug)]
struct Stream {
    burst: Burst,
    /// Moves the talker's timestamps onto the call's clock.
    timestamp_offset: Option<u32>,
    ended_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Sent {
    pub(super) stream: Ssrc,
    pub(super) sequence: u16,
    pub(super) role: Role,
    pub(super) packet: Vec<u8>,
    /// Listeners on MBMS that have asked for it since it last went on the subchannels.
    pub(super) asked: u8,
    /// When it last went on the subchannels as a repair.
    pub(super) resent_at: Option<Instant>,
    at: Instant,
}

#[derive(Debug)]
pub(super) struct Streams {
    origin: Instant,
    version: u32,
    next_stream: Ssrc,
    streams: Vec<Stream>,
    history: VecDeque<Sent>,
}

impl Streams {
    pub(super) fn new(first: Ssrc, now: Instant) -> Self {
        let (streams, history) = (Vec::new(), VecDeque::new());
        Self { origin: now, version: 1, next_stream: first, streams, history }
    }

    /// Follows the arbiter's talkers. Returns whether anything changed.
    pub(super) fn follow<'a>(
        &mut self,
        talkers: impl Iterator<Item = (Ssrc, &'a UserId, Role)> + Clone,
        now: Instant,
    ) -> bool {
        let mut changed = false;
        for stream in self.streams.iter_mut().filter(|stream| !stream.burst.ended) {
            if talkers.clone().all(|(running, ..)| running != stream.burst.stream) {
                (stream.burst.ended, stream.ended_at, changed) = (true, Some(now), true);
            }
        }
        for (ssrc, talker, role) in talkers {
            let known = self.streams.iter().position(|stream| stream.burst.stream == ssrc);
            let at = known.unwrap_or_else(|| self.open(ssrc, talker));
            let burst = &mut self.streams[at].burst;
            changed |= known.is_none() || role != latest_role(burst);
            if role != latest_role(burst) {
                if burst.roles.len() == ROLE_CHANGES {
                    burst.roles.remove(0);
                }
                burst.roles.push((burst.sent, role));
            }
        }
        if changed {
            self.version = self.version.wrapping_add(1);
            self.forget_old_bursts(now);
        }
        changed
    }

    fn open(&mut self, stream: Ssrc, talker: &UserId) -> usize {
        let burst =
            Burst { stream, talker: talker.clone(), sent: 0, ended: false, roles: Vec::new() };
        self.streams.push(Stream { burst, timestamp_offset: None, ended_at: None });
        if stream.since(self.next_stream) >= 0 {
            self.next_stream = stream.next();
        }
        self.streams.len() - 1
    }

    fn forget_old_bursts(&mut self, now: Instant) {
        self.streams
            .retain(|s| s.ended_at.is_none_or(|at| s.burst.sent > 0 && now < at + FINISHED_FOR));
        let bursts = || self.streams.iter().map(|stream| &stream.burst);
        let mut finished = bursts().filter(|burst| burst.ended).count();
        let mut bytes: usize = bursts().map(Burst::size).sum();
        self.streams.retain(|stream| {
            let keep = !stream.burst.ended || finished <= FINISHED_BURSTS && bytes <= ROSTER_BYTES;
            if !keep {
                (finished, bytes) = (finished - 1, bytes - stream.burst.size());
            }
            keep
        });
    }

    /// Gives a talker's packet its place in `stream`, and keeps it. Once the history is full, the
    /// oldest packet's buffer is used again, so that voice allocates nothing.
    pub(super) fn append(&mut self, ssrc: Ssrc, voice: Rtp<'_>, now: Instant) -> Option<()> {
        let stream = self.streams.iter_mut().find(|stream| stream.burst.stream == ssrc)?;
        let clock = wire_clock(self.origin, now).wrapping_mul(TICKS_PER_MS);
        let offset = *stream.timestamp_offset.get_or_insert(clock.wrapping_sub(voice.timestamp));
        let sequence = stream.burst.sent;
        stream.burst.sent = sequence.checked_add(1)?;

        let full = self.history.len() == HISTORY_PACKETS;
        let oldest = self.history.pop_front_if(|oldest| full || oldest.at + HISTORY < now);
        let mut packet = oldest.map(|oldest| oldest.packet).unwrap_or_default();
        let (marker, timestamp) =
            (voice.marker || sequence == 0, voice.timestamp.wrapping_add(offset));
        Rtp { marker, sequence, timestamp, ssrc, ..voice }.write(&mut packet);
        let role = latest_role(&stream.burst);
        let sent =
            Sent { stream: ssrc, sequence, role, packet, asked: 0, resent_at: None, at: now };
        self.history.push_back(sent);
        Some(())
    }

    /// The packet that was appended last.
    pub(super) fn newest(&self) -> Option<&Sent> {
        self.history.back()
    }

    /// Whether a packet is the last that its stream has a number for.
    pub(super) fn is_last(sent: &Sent) -> bool {
        sent.sequence >= LAST_SEQUENCE
    }

    pub(super) fn find(&self, stream: Ssrc, sequence: u16) -> Option<&Sent> {
        self.history.iter().rfind(|sent| sent.stream == stream && sent.sequence == sequence)
    }

    /// The packets that can still be had again, oldest first.
    pub(super) fn recent(&mut self, now: Instant) -> impl Iterator<Item = &mut Sent> {
        let first = self.history.partition_point(|sent| sent.at + HISTORY < now);
        self.history.range_mut(first..)
    }

    /// The streams that a user has lately talked in.
    pub(super) fn spoken_by(&self, user: &UserId) -> Vec<Ssrc> {
        let own = self.streams.iter().filter(|stream| stream.burst.talker == *user);
        own.map(|stream| stream.burst.stream).collect()
    }

    fn running(&self) -> Vec<(Ssrc, u16)> {
        let running = self.streams.iter().filter(|stream| !stream.burst.ended);
        running.map(|stream| (stream.burst.stream, stream.burst.sent)).collect()
    }

    pub(super) fn version(&self) -> u32 {
        self.version
    }

    pub(super) fn position(&self) -> Position {
        Position { next_stream: self.next_stream, open: self.running() }
    }

    pub(super) fn progress(&self, now: Instant) -> Progress {
        Progress {
            sent_at: wire_clock(self.origin, now),
            roster: self.version,
            sent: self.running(),
        }
    }

    pub(super) fn roster(&self) -> Roster {
        let bursts = self.streams.iter().map(|stream| stream.burst.clone()).collect();
        Roster { version: self.version, next_stream: self.next_stream, bursts }
    }
}

fn latest_role(burst: &Burst) -> Role {
    burst.roles.last().map_or(Role::Ordinary, |&(_, role)| role)
}
