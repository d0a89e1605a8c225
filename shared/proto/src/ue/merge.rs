//! The merge buffer: makes one ordered stream for each talker, with no duplicates, out of both
//! channels, replays, repairs and parity. A packet that is in order never waits.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Frames;
use super::floor::END_OF_MEDIA;
use super::stream::{Origin, Ready, Stream, WINDOW};
use crate::deadline::{earliest, ms};
use crate::terms::{Continuity, Hears, Position};
use crate::wire::Dropped;
use crate::wire::continuity::Roster;
use crate::wire::rtp::Rtp;
use crate::{Ssrc, UserId};

const MAX_STREAMS: usize = Position::MAX_OPEN;
/// An SSRC this little before the call's next stream is a late copy, and not a stranger.
const PAST_STREAMS: i32 = 4096;
/// A finished stream is remembered this long, for copies that are still on their way.
const REMEMBER: Duration = ms(2000);

#[derive(Debug)]
pub(super) enum Merged {
    Voice { stream: Ssrc, talker: Option<UserId>, ready: Ready },
    Ended(Ssrc),
}

#[derive(Debug)]
pub(super) struct Merge {
    user: UserId,
    hears: Hears,
    /// The first stream not yet heard of. `None` with a server that does not number its streams.
    next_stream: Option<Ssrc>,
    /// Oldest first.
    streams: VecDeque<Stream>,
    frames: Frames,
}

impl Merge {
    pub(super) fn new(user: UserId, terms: Option<&Continuity>, now: Instant) -> Self {
        let open = terms.iter().flat_map(|terms| &terms.start.open).take(MAX_STREAMS);
        Self {
            user,
            hears: terms.map_or(Hears::Both, |terms| terms.hears),
            next_stream: terms.map(|terms| terms.start.next_stream),
            streams: open.map(|&(ssrc, first)| Stream::new(ssrc, Some(0), first, now)).collect(),
            frames: Frames::default(),
        }
    }

    pub(super) fn frames(&self) -> Frames {
        self.frames
    }

    /// Whatever this packet shows to be missing is asked for at `ask_at`.
    pub(super) fn on_voice(
        &mut self,
        (rtp, packet): (&Rtp<'_>, &[u8]),
        origin: Origin,
        ask_at: Instant,
        now: Instant,
    ) -> Result<(), Dropped> {
        let numbered = self.next_stream.is_some();
        let Some(stream) = self.admit(rtp.ssrc, now)? else {
            self.frames.duplicate += 1;
            return Ok(());
        };
        let mut index = rtp.sequence.wrapping_sub(*stream.base.get_or_insert(rtp.sequence)).into();
        if !numbered {
            // Another server's numbers start anywhere, wrap, and may jump.
            let step = (index as u16).wrapping_sub(stream.next() as u16).cast_signed();
            if u32::from(step.unsigned_abs()) >= WINDOW {
                stream.base = Some(rtp.sequence.wrapping_sub(stream.next() as u16));
                index = stream.next();
            } else if let Some(extended) = stream.next().checked_add_signed(step.into()) {
                index = extended;
            } else {
                return Ok(());
            }
        }
        if !stream.is_within_reach(index) {
            return Err(Dropped::Foreign);
        }
        stream.expect(index, ask_at, now);
        if stream.own {
            stream.touched = now;
        } else if !stream.insert(index, packet, origin, now) {
            self.frames.duplicate += 1;
        }
        Ok(())
    }

    /// The server says that it has sent this many packets of a stream.
    pub(super) fn on_count(&mut self, ssrc: Ssrc, sent: u16, ask_at: Instant, now: Instant) {
        if let Ok(Some(stream)) = self.admit(ssrc, now) {
            stream.expect(sent.into(), ask_at, now);
        }
    }

    pub(super) fn on_roster(&mut self, roster: &Roster, ask_at: Instant, now: Instant) {
        let unseen =
            |merge: &Self, ssrc: Ssrc| merge.next_stream.is_some_and(|n| ssrc.since(n) >= 0);
        for burst in &roster.bursts {
            if unseen(self, burst.stream) {
                self.open(burst.stream, now);
            }
        }
        if unseen(self, roster.next_stream) {
            self.next_stream = Some(roster.next_stream);
        }
        for stream in self.streams.iter_mut().filter(|s| s.ssrc.since(roster.next_stream) < 0) {
            let burst = roster.bursts.iter().find(|burst| burst.stream == stream.ssrc);
            stream.unnamed_since = None;
            if !stream.ended && burst.is_none_or(|burst| burst.ended) {
                (stream.ended, stream.touched) = (true, now);
            }
            let Some(burst) = burst else { continue };
            if burst.talker == self.user {
                stream.disown();
            }
            (stream.talker, stream.roles) = (Some(burst.talker.clone()), burst.roles.clone());
            stream.expect(burst.sent.into(), ask_at, now);
        }
    }

    /// The roster has changed unseen, perhaps with the talkers' roles. Voice waits for the new one.
    pub(super) fn await_roster(&mut self, now: Instant) {
        for stream in self.streams.iter_mut().filter(|stream| !stream.ended) {
            stream.unnamed_since.get_or_insert(now);
        }
    }

    /// A standard server names a stream's talker in its Taken, or its Granted.
    pub(super) fn name(&mut self, ssrc: Ssrc, talker: UserId, now: Instant) {
        let own = talker == self.user;
        if let Ok(Some(stream)) = self.admit(ssrc, now) {
            (stream.talker, stream.touched) = (Some(talker), now);
            if own {
                stream.disown();
            }
        }
    }

    /// The stream with this SSRC, which is opened if it is new. `None` if it is long finished.
    fn admit(&mut self, ssrc: Ssrc, now: Instant) -> Result<Option<&mut Stream>, Dropped> {
        if let Some(at) = self.streams.iter().rposition(|stream| stream.ssrc == ssrc) {
            return Ok(self.streams.get_mut(at));
        }
        match self.next_stream.map(|next| (next, ssrc.since(next))) {
            None => self.open(ssrc, now),
            Some((_, ahead)) if (-PAST_STREAMS..0).contains(&ahead) => return Ok(None),
            Some((next, ahead)) if (0..MAX_STREAMS as i32 / 2).contains(&ahead) => {
                let skipped = std::iter::successors(Some(next), |ssrc| Some(ssrc.next()));
                skipped.take(ahead as usize + 1).for_each(|ssrc| self.open(ssrc, now));
            }
            Some(_) => return Err(Dropped::Foreign),
        }
        Ok(self.streams.back_mut())
    }

    fn open(&mut self, ssrc: Ssrc, now: Instant) {
        if self.streams.len() == MAX_STREAMS {
            let spare = self.streams.iter().position(|stream| stream.closed || !stream.started);
            self.streams.remove(spare.unwrap_or(0));
        }
        self.next_stream = self.next_stream.map(|_| ssrc.next());
        self.streams.push_back(Stream::new(ssrc, self.next_stream.map(|_| 0), 0, now));
    }

    /// Passes on all that is in order. Voice waits for a missing packet no longer than `patience`.
    pub(super) fn advance(&mut self, patience: Duration, now: Instant, out: &mut Vec<Merged>) {
        let numbered = self.next_stream.is_some();
        let mut unfinished = false;
        for at in 0..self.streams.len() {
            let blocks_others = self.blocks_others(at);
            let stream = &mut self.streams[at];
            stream.ended |= !numbered && stream.touched + END_OF_MEDIA <= now;
            let overfull = stream.is_overfull();
            stream.unnamed_since.take_if(|since| *since + patience <= now || overfull);
            // A burst does not begin before the one that preceded it has been heard to its end.
            let waits =
                unfinished && !stream.started && !overfull || stream.unnamed_since.is_some();
            let wait = (patience, blocks_others);
            while !waits && let Some(ready) = stream.pop(self.hears, wait, &mut self.frames, now) {
                out.push(Merged::Voice {
                    stream: stream.ssrc,
                    talker: stream.talker.clone(),
                    ready,
                });
            }
            unfinished |= stream.ended && !stream.is_drained();
            if stream.ended && stream.is_drained() && !std::mem::replace(&mut stream.closed, true) {
                out.push(Merged::Ended(stream.ssrc));
            }
        }
        self.streams.retain(|s| !(s.closed && s.is_drained() && s.touched + REMEMBER <= now));
    }

    fn blocks_others(&self, at: usize) -> bool {
        let waiting = |later: &Stream| !later.started && later.is_holding();
        self.streams[at].ended && self.streams.range(at + 1..).any(waiting)
    }

    pub(super) fn deadline(&self, patience: Duration, repair: bool) -> Option<Instant> {
        let mut unfinished = false;
        earliest(self.streams.iter().enumerate().flat_map(|(at, stream)| {
            let waits = unfinished && !stream.started || stream.unnamed_since.is_some();
            unfinished |= stream.ended && !stream.is_drained();
            [
                stream.unnamed_since.map(|since| since + patience),
                stream.gives_up(patience, self.blocks_others(at)).filter(|_| !waits),
                stream.next_ask().filter(|_| repair),
                (self.next_stream.is_none() && !stream.ended)
                    .then(|| stream.touched + END_OF_MEDIA),
            ]
        }))
    }

    /// For each stream, the packets to ask for now.
    pub(super) fn ask(&mut self, again: Duration, now: Instant) -> Vec<(Ssrc, Vec<u16>)> {
        let asked = self.streams.iter_mut().map(|stream| (stream.ssrc, stream.ask(again, now)));
        asked.filter(|(_, missing)| !missing.is_empty()).collect()
    }

    pub(super) fn lacks(&self, ssrc: Ssrc, sequence: u16) -> bool {
        self.streams.iter().any(|stream| stream.ssrc == ssrc && stream.lacks(sequence.into()))
    }

    /// Whether an SSRC is one of this call's streams, which it opens if need be.
    pub(super) fn knows(&mut self, ssrc: Ssrc, now: Instant) -> bool {
        self.admit(ssrc, now).is_ok()
    }

    pub(super) fn has_gaps(&self) -> bool {
        self.streams.iter().any(|stream| stream.next_ask().is_some())
    }

    pub(super) fn needs_roster(&self) -> bool {
        self.streams.iter().any(|stream| stream.unnamed_since.is_some())
    }

    /// Where a replay is to start.
    pub(super) fn position(&self) -> Option<Position> {
        let open = self.streams.iter().filter(|stream| !stream.own && !stream.closed);
        let open = open.map(|stream| (stream.ssrc, stream.next() as u16)).collect();
        Some(Position { next_stream: self.next_stream?, open })
    }
}
