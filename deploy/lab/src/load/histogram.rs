//! Percentiles of many durations, in little memory and in a form that processes can add up.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The leading bits of a count of microseconds that are kept. A percentile is at most 1.6 % high.
const PRECISION: u32 = 7;

/// Counts by the greatest number of microseconds in their bucket.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Histogram(BTreeMap<u64, u64>);

/// In milliseconds.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct Percentiles {
    pub count: u64,
    pub p50: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
}

impl Histogram {
    pub(crate) fn record(&mut self, time: Duration) {
        let micros = u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        let dropped_bits = (u64::BITS - micros.leading_zeros()).saturating_sub(PRECISION);
        *self.0.entry(micros | ((1 << dropped_bits) - 1)).or_default() += 1;
    }

    pub(crate) fn percentiles(&self) -> Percentiles {
        let count = self.0.values().sum::<u64>();
        let at = |percent: u64| {
            let (rank, mut below) = ((count * percent).div_ceil(100), 0);
            let reached = self.0.iter().find(|&(_, &more)| {
                below += more;
                below >= rank
            });
            reached.map_or(0.0, |(&micros, _)| micros as f64 / 1e3)
        };
        Percentiles { count, p50: at(50), p95: at(95), p99: at(99), max: at(100) }
    }
}

impl AddAssign for Histogram {
    fn add_assign(&mut self, other: Self) {
        for (bucket, count) in other.0 {
            *self.0.entry(bucket).or_default() += count;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_of_two_halves_are_never_low_and_hardly_high() {
        let [mut even, mut odd] = <[Histogram; 2]>::default();
        for ms in 1..=1000 {
            if ms % 2 == 0 { &mut even } else { &mut odd }.record(Duration::from_millis(ms));
        }
        even += serde_json::from_str(&serde_json::to_string(&odd).unwrap()).unwrap();
        let Percentiles { count, p50, p95, p99, max } = even.percentiles();
        assert_eq!(count, 1000);
        for (found, exact) in [(p50, 500.0), (p95, 950.0), (p99, 990.0), (max, 1000.0)] {
            assert!((exact..exact * 1.016).contains(&found), "{found} for {exact}");
        }
    }
}
