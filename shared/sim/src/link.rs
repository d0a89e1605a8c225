//! One direction of one UE's path, and what it does to packets.

use std::time::Duration;

use fastrand::Rng;

use crate::ms;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Link {
    pub delay: Duration,
    /// Each packet takes up to this much longer, so packets overtake each other.
    pub jitter: Duration,
    /// Packets are held, and delivered together at this interval.
    pub batch: Duration,
    /// The chance that a packet is lost. At 1, the link is dead.
    pub loss: f32,
    /// After a loss, nothing is lost for this long.
    pub loss_spacing: Duration,
    /// The chance that a packet arrives twice.
    pub duplication: f32,
}

impl Link {
    pub const LAN: Self = Self::delayed(ms(1));
    pub const DEAD: Self = Self::lossy(1.0);

    pub const fn delayed(delay: Duration) -> Self {
        let none = Duration::ZERO;
        Self { delay, jitter: none, batch: none, loss: 0.0, loss_spacing: none, duplication: 0.0 }
    }

    pub const fn lossy(loss: f32) -> Self {
        Self { loss, ..Self::LAN }
    }

    /// Whether it delivers every packet, in order.
    pub(crate) fn is_perfect(&self) -> bool {
        self.loss == 0.0 && self.jitter.is_zero()
    }

    /// Whether asking again a few times is sure to get through.
    pub(crate) fn is_dependable(&self) -> bool {
        self.loss == 0.0 || self.loss_spacing >= ms(700)
    }

    /// When the copies of a packet arrive. Times are since the start of the simulation.
    pub(crate) fn carry(
        &self,
        now: Duration,
        last_loss: &mut Option<Duration>,
        rng: &mut Rng,
    ) -> [Option<Duration>; 2] {
        if rng.f32() < self.loss && last_loss.is_none_or(|last| last + self.loss_spacing <= now) {
            *last_loss = Some(now);
            return [None, None];
        }
        let mut leaves = now;
        if !self.batch.is_zero() {
            let batches = now.as_micros().div_ceil(self.batch.as_micros());
            leaves = self.batch * batches as u32;
        }
        let arrival = leaves + self.delay + self.jitter.mul_f32(rng.f32());
        [Some(arrival), (rng.f32() < self.duplication).then(|| arrival + ms(rng.u64(0..150)))]
    }
}
