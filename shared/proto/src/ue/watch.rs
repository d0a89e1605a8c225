//! Measures one subchannel by what arrives on it: its usual spacing, its loss and its delay.

use std::time::{Duration, Instant};

use super::peaks::Peaks;
use super::{SwitchReason, SwitchSettings};
use crate::Ssrc;
use crate::deadline::{earliest, ms};

/// How long a subchannel must deliver well before it is believed.
const PROOF: Duration = ms(500);
/// Unevenness up to this is the host's scheduling, which the least silence already allows for.
const NOISE: Duration = ms(15);
/// Late heartbeats must keep coming for this long. One stall delays several at once.
const SLOW_FOR: Duration = ms(300);
/// Late heartbeats further apart than this are not of one episode.
const SLOW_APART: Duration = ms(1500);

/// Lasting loss is `LOSSY` of the last `WINDOW` packets. Of 100, 30 % loss reaches 18 in 998 cases
/// of 1,000, and 5 % loss in two of a million.
const WINDOW: u32 = 100;
const LOSSY: u32 = 18;
/// Each packet's weight in the average loss.
const WEIGHT: f32 = 1.0 / 128.0;
const MAX_SERIES: usize = 16;

/// A numbered series of packets on the subchannel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Series {
    Heartbeats,
    Voice(Ssrc),
    Parity(Ssrc),
}

#[derive(Debug)]
struct Tracker {
    series: Series,
    highest: u16,
    /// Bit n is set if the packet n before the highest has come.
    seen: u64,
}

#[derive(Debug)]
pub(super) struct Watch {
    settings: SwitchSettings,
    trackers: Vec<Tracker>,
    last: Option<(Series, Instant)>,
    /// The spacing that the latest heartbeat promised.
    promised: Duration,
    /// The first heartbeat's arrival less its time of sending, which later ones are measured from.
    first_transit: Option<u32>,
    /// The shortest transit, negated.
    quickest: Peaks,
    /// How much later than the quickest a packet has lately come: batching and jitter.
    spread: Peaks,
    delay: Peaks,
    /// The first and the latest heartbeat of an episode of lateness, and the worst delay in it.
    slow: Option<(Instant, Instant, Duration)>,
    /// A bit for each of the latest packets, set if it is lost; and how many packets that covers.
    fates: u128,
    counted: u32,
    lossy_since: Option<Instant>,
    loss: f32,
    /// `loss` when last no packet was missing that reordering could still explain.
    settled_loss: f32,
    last_skip: Option<Instant>,
    /// Since when it has delivered well, and the heartbeats in that time.
    healthy: Option<(Instant, u8)>,
}

impl Watch {
    pub(super) fn new(settings: SwitchSettings) -> Self {
        Self {
            settings,
            trackers: Vec::new(),
            last: None,
            promised: ms(100),
            first_transit: None,
            quickest: Peaks::default(),
            spread: Peaks::default(),
            delay: Peaks::default(),
            slow: None,
            fates: 0,
            counted: 0,
            lossy_since: None,
            loss: 0.0,
            settled_loss: 0.0,
            last_skip: None,
            healthy: None,
        }
    }

    /// Returns whether the packet is the newest of its series. A second copy proves nothing.
    pub(super) fn on_packet(&mut self, series: Series, number: u16, now: Instant) -> bool {
        let tracker = self.trackers.iter_mut().find(|tracker| tracker.series == series);
        let step = tracker.map(|tracker| tracker.note(number));
        if step == Some(None) {
            return false;
        }
        let step = step.flatten();
        if let (Some(1), Series::Voice(_), Some((previous, at))) = (step, series, self.last)
            && !matches!(previous, Series::Heartbeats)
        {
            // The server would have filled any gap longer than this with a heartbeat.
            self.spread.note((now - at).as_millis() as i64 - 30, now);
        }
        // What an outage swallowed says nothing of the loss before or after it.
        let resumed = self.silent_at().is_none_or(|silent| silent < now);
        if resumed {
            self.trackers.clear();
            self.healthy = None;
        }
        match step.filter(|_| !resumed) {
            Some(step) => self.weigh(step, now),
            None => self.track(series, number),
        }
        self.last = Some((series, now));
        self.healthy.get_or_insert((now, 0));
        step.is_none_or(|step| step > 0)
    }

    /// `transit` is our clock less the server's at sending; `delay` the true one, if it is known.
    pub(super) fn on_heartbeat(
        &mut self,
        next_due: Option<Duration>,
        transit: u32,
        delay: Option<Duration>,
        now: Instant,
    ) {
        self.promised = next_due.unwrap_or(self.promised);
        let first = *self.first_transit.get_or_insert(transit);
        let transit = i64::from(transit.wrapping_sub(first).cast_signed());
        self.quickest.note(-transit, now);
        let lateness = transit + self.quickest.highest();
        self.spread.note(lateness, now);
        let delay = delay.unwrap_or(ms(lateness.unsigned_abs()));
        self.delay.note(delay.as_millis() as i64, now);
        if delay > self.settings.max_delay {
            let episode = self.slow.filter(|&(_, latest, _)| now < latest + SLOW_APART);
            let (first, _, worst) = episode.unwrap_or((now, now, delay));
            (self.slow, self.healthy) = (Some((first, now, worst.max(delay))), None);
        } else if let Some((_, beats)) = &mut self.healthy {
            *beats = beats.saturating_add(1);
        }
    }

    /// What it has delivered so far proves nothing any more.
    pub(super) fn distrust(&mut self) {
        self.healthy = None;
    }

    fn track(&mut self, series: Series, highest: u16) {
        if self.trackers.len() == MAX_SERIES {
            let oldest = self.trackers.iter().position(|t| t.series != Series::Heartbeats);
            self.trackers.remove(oldest.unwrap_or(0));
        }
        self.trackers.push(Tracker { series, highest, seen: u64::MAX });
    }

    /// `step` is how far the packet moved its series on. One that comes late is lost no more.
    fn weigh(&mut self, step: i16, now: Instant) {
        if self.last_skip.is_none_or(|skip| skip + self.reordering() <= now) {
            self.settled_loss = self.loss;
        }
        let lost = if step > 0 {
            let step = u32::from(step.unsigned_abs()).min(WINDOW);
            self.fates = (self.fates << step | ((1 << step) - 2)) & ((1 << WINDOW) - 1);
            self.counted = (self.counted + step).min(WINDOW);
            (step - 1) as f32
        } else {
            self.fates &= self.fates.wrapping_sub(1);
            -1.0
        };
        if lost > 0.0 {
            self.last_skip = Some(now);
        }
        self.loss = (self.loss * (1.0 - WEIGHT) + lost * WEIGHT).clamp(0.0, 1.0);
        self.lossy_since =
            (self.fates.count_ones() >= LOSSY).then(|| self.lossy_since.unwrap_or(now));
        if self.lossy_since.is_some() {
            self.healthy = None;
        }
    }

    /// How long a packet may lag behind one that was sent after it.
    pub(super) fn reordering(&self) -> Duration {
        self.spread.usual().min(self.settings.max_delay) + ms(10)
    }

    pub(super) fn delay(&self) -> Duration {
        self.delay.usual().min(self.settings.max_delay)
    }

    pub(super) fn loss_percent(&self) -> u8 {
        (self.settled_loss * 100.0).round() as u8
    }

    pub(super) fn last_heard(&self) -> Option<Instant> {
        self.last.map(|(_, at)| at)
    }

    /// When the silence will be too long to be chance. It allows for two heartbeats or three frames
    /// lost in a row, for more on a bearer that loses packets, and for the spread.
    fn silent_at(&self) -> Option<Instant> {
        let usual = self.settings.min_silence.max(self.promised * 17 / 5);
        let for_loss = usual.mul_f32((self.settled_loss * 20.0).min(0.6));
        let spread = self.spread.usual().min(self.settings.max_delay).saturating_sub(NOISE);
        Some(self.last_heard()? + usual + for_loss + spread * 3 / 2)
    }

    fn lossy_at(&self) -> Option<Instant> {
        Some(self.lossy_since? + self.reordering())
    }

    /// The worst delay of a bearer that is too slow at present.
    pub(super) fn too_slow(&self, now: Instant) -> Option<Duration> {
        let lasting = self.slow.filter(|&(first, latest, _)| first + SLOW_FOR <= latest);
        lasting.filter(|&(_, latest, _)| now < latest + SLOW_APART).map(|(.., worst)| worst)
    }

    /// Why the subchannel cannot be relied on.
    pub(super) fn fault(&self, now: Instant) -> Option<SwitchReason> {
        if self.too_slow(now).is_some() {
            Some(SwitchReason::TooSlow)
        } else if self.silent_at().is_none_or(|at| at <= now) {
            Some(SwitchReason::Silence)
        } else {
            self.lossy_at().filter(|&at| at <= now).map(|_| SwitchReason::Loss)
        }
    }

    /// When a fault appears, unless a packet comes first.
    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest([self.silent_at(), self.lossy_at()])
    }

    pub(super) fn is_proved(&self, now: Instant) -> bool {
        let long_enough = (self.healthy.zip(self.last_heard()))
            .is_some_and(|((since, beats), last)| since + PROOF <= last && beats >= 2);
        long_enough && self.fates.count_ones() * 10 <= self.counted && self.fault(now).is_none()
    }
}

impl Tracker {
    /// How far a packet is ahead of the highest before it. `None` for a second copy.
    fn note(&mut self, number: u16) -> Option<i16> {
        let step = number.wrapping_sub(self.highest).cast_signed();
        let distance = u32::from(step.unsigned_abs());
        if step > 0 {
            self.seen = self.seen.checked_shl(distance).unwrap_or(0) | 1;
            self.highest = number;
            return Some(step);
        }
        let bit = 1u64.checked_shl(distance).filter(|bit| self.seen & bit == 0)?;
        self.seen |= bit;
        Some(step)
    }
}
