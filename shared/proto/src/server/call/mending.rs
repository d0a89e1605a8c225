//! Sends voice again from the history: single packets on a NACK, and a replay after a fallback.

use std::time::{Duration, Instant};

use super::Call;
use super::deliver::Content;
use crate::deadline::ms;
use crate::server::{Downlink, LegId};
use crate::terms::Position;
use crate::wire::nack::Nack;

/// When this many listeners on MBMS ask for one packet, it goes once more on the subchannel.
const CROWD: u8 = 8;
/// For this long after that, further requests for it crossed it on the way, and are ignored.
const CROSSING: Duration = ms(40);
/// A participant earns one packet sent again in this time, and can save up `SAVINGS` of them.
const PRICE: Duration = ms(4);
const SAVINGS: u32 = 1200;

/// Voice packets that have been sent again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Resent {
    pub repairs: u64,
    pub replays: u64,
}

/// Keeps one participant from taking more than its share of repairs and replays.
#[derive(Debug)]
pub(super) struct Allowance {
    /// When what it has spent will have been earned back.
    restored: Instant,
}

impl Allowance {
    pub(super) fn full(now: Instant) -> Self {
        Self { restored: now }
    }

    fn spend(&mut self, now: Instant) -> bool {
        let affordable = self.restored < now + PRICE * SAVINGS;
        if affordable {
            self.restored = self.restored.max(now) + PRICE;
        }
        affordable
    }
}

impl Call {
    /// What has been sent again since this was last asked.
    pub fn take_resent(&mut self) -> Resent {
        std::mem::take(&mut self.resent)
    }

    pub(super) fn repair(&mut self, to: LegId, nack: &Nack, now: Instant, out: &mut impl Downlink) {
        let Some(leg) = self.legs.get_mut(&to).filter(|_| self.settings.delivery.repair) else {
            return;
        };
        let bearer = self.bearers.iter().find(|bearer| Some(bearer.tmgi) == leg.listening);
        let subchannel = bearer.and_then(|bearer| Some((bearer.tmgi, bearer.subchannel()?)));
        let mut repairs = Vec::new();
        for sent in self.streams.recent(now) {
            if sent.stream != nack.stream || !nack.missing.contains(&sent.sequence) {
                continue;
            }
            if !leg.allowance.spend(now) {
                break;
            }
            if let Some((tmgi, subchannel)) = subchannel {
                if sent.resent_at.is_some_and(|at| now < at + CROSSING) {
                    continue;
                }
                sent.asked += 1;
                if sent.asked == CROWD {
                    (sent.asked, sent.resent_at) = (0, Some(now));
                    out.subchannel(tmgi, subchannel.voice(), &sent.packet);
                    self.resent.repairs += 1;
                    continue;
                }
            }
            repairs.push((sent.role, sent.packet.clone()));
        }
        self.resent.repairs += repairs.len() as u64;
        for (role, packet) in repairs {
            self.answer(to, Content::Voice(role), &packet, out);
        }
    }

    pub(super) fn replay(
        &mut self,
        to: LegId,
        from: &Position,
        now: Instant,
        out: &mut impl Downlink,
    ) {
        let Some(leg) = self.legs.get_mut(&to).filter(|_| self.settings.delivery.replay) else {
            return;
        };
        let own = self.streams.spoken_by(&leg.joiner.user);
        let missed: Vec<_> = (self.streams.recent(now))
            .filter(|sent| from.awaits(sent.stream, sent.sequence) && !own.contains(&sent.stream))
            .take_while(|_| leg.allowance.spend(now))
            .map(|sent| (sent.role, sent.packet.clone()))
            .collect();
        self.resent.replays += missed.len() as u64;
        for (role, packet) in missed {
            self.answer(to, Content::Voice(role), &packet, out);
        }
    }
}
