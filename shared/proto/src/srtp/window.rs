//! Remembers which packets of each SSRC have been seen, in bounded memory, so none passes twice.

use std::collections::BTreeMap;

use crate::Ssrc;
use crate::wire::Dropped;

/// The call's latest streams that are remembered packet by packet. Of earlier ones nothing passes.
const RECENT_STREAMS: usize = 32;
/// An SSRC up to this far after the call's source is one of its streams.
const SERIES: u32 = 1 << 24;
/// SSRCs outside that series can never be forgotten, so a key serves only this many.
const OTHER_SOURCES: usize = 1024;

#[derive(Debug, Clone, Copy)]
struct Window {
    highest: u64,
    /// Bit n is set if the packet n before the highest has come.
    seen: u128,
}

#[derive(Debug)]
pub(super) struct Windows {
    series: Option<Ssrc>,
    /// By distance from the call's source.
    streams: BTreeMap<u32, Window>,
    /// Streams nearer than this have been forgotten.
    forgotten: u32,
    others: BTreeMap<u32, Window>,
}

impl Windows {
    pub(super) fn new(series: Option<Ssrc>) -> Self {
        Self { series, streams: BTreeMap::new(), forgotten: 0, others: BTreeMap::new() }
    }

    fn stream(&self, ssrc: Ssrc) -> Option<u32> {
        Some(ssrc.0.wrapping_sub(self.series?.0)).filter(|&distance| distance < SERIES)
    }

    fn highest(&self, ssrc: Ssrc) -> Option<u64> {
        let window = self.stream(ssrc).map_or(self.others.get(&ssrc.0), |at| self.streams.get(&at));
        window.map(|window| window.highest)
    }

    /// The first index after all that are used which ends in this sequence number.
    pub(super) fn next_index(&self, ssrc: Ssrc, sequence: u16) -> u64 {
        let from = self.highest(ssrc).map_or(0, |highest| highest + 1);
        from + u64::from(sequence.wrapping_sub(from as u16))
    }

    /// The indices that a packet may have, the likelier first.
    pub(super) fn guesses(&self, ssrc: Ssrc, sequence: u16) -> [u64; 2] {
        let ahead = self.next_index(ssrc, sequence);
        let Some(behind) = ahead.checked_sub(1 << 16) else { return [ahead, ahead + (1 << 16)] };
        let is_near = self.highest(ssrc).is_some_and(|highest| ahead - highest < 1 << 15);
        if is_near { [ahead, behind] } else { [behind, ahead] }
    }

    /// Notes a packet, unless it may have come before. Returns whether it is the newest.
    pub(super) fn admit(&mut self, ssrc: Ssrc, index: u64) -> Result<bool, Dropped> {
        let fresh = Window { highest: index, seen: 0 };
        let window = match self.stream(ssrc) {
            Some(at) if at < self.forgotten => return Err(Dropped::Unauthenticated),
            Some(at) => self.streams.entry(at).or_insert(fresh),
            None if self.others.len() < OTHER_SOURCES => self.others.entry(ssrc.0).or_insert(fresh),
            None => self.others.get_mut(&ssrc.0).ok_or(Dropped::Unauthenticated)?,
        };
        let shift = |distance: u64| u32::try_from(distance).unwrap_or(u32::MAX);
        if index > window.highest {
            window.seen = window.seen.checked_shl(shift(index - window.highest)).unwrap_or(0);
            window.highest = index;
        }
        let bit = 1u128.checked_shl(shift(window.highest - index));
        window.seen |= bit.filter(|bit| window.seen & bit == 0).ok_or(Dropped::Unauthenticated)?;
        let is_newest = index == window.highest;
        if self.streams.len() > RECENT_STREAMS {
            self.forgotten = self.streams.pop_first().map_or(self.forgotten, |(at, _)| at + 1);
        }
        Ok(is_newest)
    }
}
