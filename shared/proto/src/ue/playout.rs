//! Rewrites headers for the application, which sees each talker as one RTP source: the same SSRC
//! in every burst, with sequence numbers and timestamps that run on.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::stream::Ready;
use crate::wire::rtp::{FRAME_TICKS, Rtp};
use crate::{GroupId, Ssrc, UserId};

/// Sources that are remembered. One that is forgotten starts its numbers afresh.
const MAX_SOURCES: usize = 1024;

#[derive(Debug)]
struct Source {
    sequence: u16,
    /// The earliest timestamp that its next burst may have.
    free_from: u32,
}

#[derive(Debug, Clone, Copy)]
struct Burst {
    source: u32,
    timestamp_shift: u32,
}

#[derive(Debug, Default)]
pub(super) struct Playout {
    sources: BTreeMap<u32, Source>,
    bursts: BTreeMap<u32, Burst>,
}

impl Playout {
    pub(super) fn rewrite(
        &mut self,
        group: &GroupId,
        talker: Option<&UserId>,
        ready: &Ready,
    ) -> Option<Vec<u8>> {
        let rtp = Rtp::parse(&ready.packet).ok()?;
        let known = self.bursts.get(&rtp.ssrc.0).copied();
        let burst = known.unwrap_or_else(|| self.begin(group, talker, &rtp));
        let timestamp = rtp.timestamp.wrapping_add(burst.timestamp_shift);
        let fresh = Source { sequence: 0, free_from: 0 };
        let source = self.sources.entry(burst.source).or_insert(fresh);
        // A lost packet leaves a gap in the numbers, so that the application can conceal it.
        let sequence = source.sequence.wrapping_add(ready.lost_before);
        source.sequence = sequence.wrapping_add(1);
        source.free_from = timestamp.wrapping_add(FRAME_TICKS);
        let marker = rtp.marker || known.is_none();
        Some(Rtp { marker, sequence, timestamp, ssrc: Ssrc(burst.source), ..rtp }.to_bytes())
    }

    /// Returns whether any of the burst was played.
    pub(super) fn end(&mut self, stream: Ssrc) -> bool {
        self.bursts.remove(&stream.0).is_some()
    }

    fn begin(&mut self, group: &GroupId, talker: Option<&UserId>, first: &Rtp<'_>) -> Burst {
        if self.sources.len().max(self.bursts.len()) >= MAX_SOURCES {
            self.sources.pop_first();
            self.bursts.pop_first();
        }
        let source = talker.map_or(first.ssrc.0, |talker| {
            let mut hasher = DefaultHasher::new();
            (group, talker).hash(&mut hasher);
            hasher.finish() as u32
        });
        // A backlog sent faster than it was spoken can leave the last burst ending in the future.
        let overlap = self.sources.get(&source).map(|s| s.free_from.wrapping_sub(first.timestamp));
        let timestamp_shift = overlap.filter(|overlap| overlap.cast_signed() > 0).unwrap_or(0);
        let burst = Burst { source, timestamp_shift };
        self.bursts.insert(first.ssrc.0, burst);
        burst
    }
}
