//! Works lost packets out from the parity that follows them on the subchannel.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::Ssrc;
use crate::deadline::ms;
use crate::wire::fec::Parity;

/// Enough for a whole block from each of several talkers.
const RECENT_PACKETS: usize = 128;
const RECENT_PARITY: usize = 32;
/// Parity that was seen within this time is expected to come again.
const IN_USE: Duration = ms(20_000);

#[derive(Debug, Default)]
pub(super) struct Mender {
    packets: VecDeque<(Ssrc, u16, Vec<u8>)>,
    parity: VecDeque<Parity>,
    /// The largest block lately seen, and when parity last came.
    in_use: Option<(u8, Instant)>,
}

impl Mender {
    pub(super) fn on_voice(&mut self, stream: Ssrc, sequence: u16, packet: &[u8]) {
        let full = self.packets.len() == RECENT_PACKETS;
        let mut copy = self.packets.pop_front_if(|_| full).map(|old| old.2).unwrap_or_default();
        packet.clone_into(&mut copy);
        self.packets.push_back((stream, sequence, copy));
    }

    pub(super) fn on_parity(&mut self, parity: Parity, now: Instant) {
        let largest = self.in_use.map_or(0, |(largest, _)| largest).max(parity.block.packets);
        self.in_use = Some((largest, now));
        if self.parity.len() == RECENT_PARITY {
            self.parity.pop_front();
        }
        if !self.parity.iter().any(|kept| (kept.block, kept.index) == (parity.block, parity.index))
        {
            self.parity.push_back(parity);
        }
    }

    /// How long after a loss its parity may still come.
    pub(super) fn wait(&self, now: Instant) -> Duration {
        let in_use = self.in_use.filter(|&(_, seen)| now < seen + IN_USE);
        in_use.map_or(Duration::ZERO, |(block, _)| ms(20) * u32::from(block))
    }

    /// The packets that can now be worked out, in blocks of which the listener `lacks` something.
    pub(super) fn mend(&mut self, lacks: impl Fn(Ssrc, u16) -> bool) -> Vec<Vec<u8>> {
        self.parity.retain(|p| p.block.sequences().any(|sequence| lacks(p.block.stream, sequence)));
        let mut blocks: Vec<_> = self.parity.iter().map(|parity| parity.block).collect();
        blocks.dedup();
        let mut mended = Vec::new();
        for block in blocks {
            let find = |sequence: u16| {
                let kept = self.packets.iter().rfind(|p| (p.0, p.1) == (block.stream, sequence));
                kept.map(|(.., packet)| &packet[..])
            };
            let packets: Vec<_> = block.sequences().map(find).collect();
            let parity: Vec<_> =
                self.parity.iter().filter(|parity| parity.block == block).collect();
            if packets.iter().flatten().count() + parity.len() >= packets.len() {
                mended.extend(block.recover(&packets, &parity).unwrap_or_default());
                self.parity.retain(|parity| parity.block != block);
            }
        }
        mended
    }
}
