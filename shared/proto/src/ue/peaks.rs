//! The high points of a measurement, such that what recurs counts and a single stall does not.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::deadline::ms;

const PERIOD: Duration = ms(500);
const PERIODS: usize = 32;
/// Of this many periods, the highest is taken for an accident.
const ACCIDENT_EVERY: usize = 5;

/// In milliseconds.
#[derive(Debug, Default)]
pub(super) struct Peaks {
    /// The highest value of each of the latest periods, the newest last.
    peaks: VecDeque<i64>,
    period_ends: Option<Instant>,
    usual: i64,
}

impl Peaks {
    pub(super) fn note(&mut self, value: i64, now: Instant) {
        if self.period_ends.is_none_or(|end| end <= now) {
            self.period_ends = Some(now + PERIOD);
            let full = self.peaks.len() == PERIODS;
            self.peaks.pop_front_if(|_| full);
        } else if self.peaks.pop_back_if(|peak| *peak < value).is_none() {
            return;
        }
        self.peaks.push_back(value);
        let mut sorted: Vec<i64> = self.peaks.iter().copied().collect();
        sorted.sort_unstable();
        self.usual = sorted[sorted.len() - 1 - sorted.len() / ACCIDENT_EVERY];
    }

    pub(super) fn highest(&self) -> i64 {
        self.peaks.iter().copied().max().unwrap_or(0)
    }

    /// What one period in five reaches.
    pub(super) fn usual(&self) -> Duration {
        ms(self.usual.max(0).unsigned_abs())
    }
}
