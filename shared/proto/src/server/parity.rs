//! Decides how much parity a subchannel carries, and gathers voice packets into blocks for it.

use std::time::{Duration, Instant};

use super::Fec;
use crate::Ssrc;
use crate::deadline::ms;
use crate::wire::fec::Block;

/// A block is closed early when its stream is quiet for this long, so its listeners do not wait.
const QUIET: Duration = ms(35);
/// How long a listener's report of loss counts.
const REPORT_LASTS: Duration = ms(20_000);

#[derive(Debug, Default)]
pub(super) struct Blocks {
    /// The highest loss lately reported, in percent, and when.
    worst: Option<(u8, Instant)>,
    /// Unfinished blocks, each with the time at which it closes.
    open: Vec<(Block, Instant)>,
}

impl Blocks {
    /// Returns whether loss is rising.
    pub(super) fn on_loss_report(&mut self, percent: u8, now: Instant) -> bool {
        let worst = self.loss(now);
        if percent >= worst {
            self.worst = Some((percent, now));
        }
        percent > worst
    }

    fn loss(&self, now: Instant) -> u8 {
        self.worst.filter(|&(_, at)| now < at + REPORT_LASTS).map_or(0, |(percent, _)| percent)
    }

    /// Parity packets for each block. At 5 % random loss, two for four mend 97 % of what is lost.
    pub(super) fn parities(&self, fec: Fec, now: Instant) -> u8 {
        let for_four: u8 = match self.loss(now) {
            0 => 0,
            1 => 1,
            2..=8 => 2,
            _ => 3,
        };
        for_four
            .saturating_mul(fec.block.max(4))
            .div_ceil(4)
            .min(fec.max_parity)
            .max(fec.min_parity)
    }

    /// Notes a voice packet. Returns its block, if that is now full.
    pub(super) fn add(
        &mut self,
        stream: Ssrc,
        first: u16,
        fec: Fec,
        now: Instant,
    ) -> Option<Block> {
        let at = self.open.iter().position(|(block, _)| block.stream == stream);
        let mut block = match at {
            Some(at) => self.open.swap_remove(at).0,
            None => Block { stream, first, packets: 0, parities: self.parities(fec, now) },
        };
        block.packets += 1;
        if block.parities > 0 && block.packets < fec.block {
            self.open.push((block, now + QUIET));
            return None;
        }
        Some(block).filter(|block| block.parities > 0)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.open.iter().map(|&(_, closes)| closes).min()
    }

    /// A block whose stream has gone quiet.
    pub(super) fn take_quiet(&mut self, now: Instant) -> Option<Block> {
        let at = self.open.iter().position(|&(_, closes)| closes <= now)?;
        Some(self.open.swap_remove(at).0)
    }
}
