//! Chooses a session's channel: make before break, and believe only what arrives.

use std::time::{Duration, Instant};

use super::SwitchReason;
use super::watch::Watch;
use crate::Tmgi;
use crate::deadline::{earliest, ms};
use crate::wire::subchannel::Subchannel;

/// After this long on a bearer, its earlier failures are forgiven.
const HEALTHY: Duration = ms(60_000);
/// An unmapped subchannel is left this much later, for packets still in the radio's queue.
const LINGER: Duration = ms(1000);
/// A subchannel that has gone silent is left after this, and joined afresh at the next Map. That
/// mends a membership which a switch on the way has forgotten.
const FORGOTTEN: Duration = ms(2000);
/// The same for one that has never delivered, where a router may just be slow to honour the join.
const NEVER_HONOURED: Duration = ms(20_000);
/// The most bearers that one call is followed on.
const MAX_BEARERS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SwitchSettings {
    /// The shortest silence that is taken for a dead bearer. Measured loss and spread add to it.
    pub min_silence: Duration,
    /// A slower bearer is not used: with the uplink and the codec it would pass 300 ms.
    pub max_delay: Duration,
    /// The wait before returning to a bearer that has failed. It doubles with each failure.
    pub hold: Duration,
    pub max_hold: Duration,
}

impl Default for SwitchSettings {
    fn default() -> Self {
        Self { min_silence: ms(85), max_delay: ms(250), hold: ms(3000), max_hold: ms(60_000) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Move {
    Join(Tmgi, Subchannel),
    Leave(Tmgi),
    ToMbms(Tmgi, SwitchReason),
    ToUnicast(Tmgi, SwitchReason),
}

/// A subchannel that has been joined.
#[derive(Debug)]
struct Candidate {
    tmgi: Tmgi,
    subchannel: Subchannel,
    watch: Watch,
    joined: Instant,
    unmapped: Option<Instant>,
}

#[derive(Debug)]
struct Hold {
    tmgi: Tmgi,
    length: Duration,
    until: Instant,
    reason: SwitchReason,
}

#[derive(Debug)]
pub(super) struct Switch {
    settings: SwitchSettings,
    /// Without heartbeats, silence means nothing, and the switch is the standard's.
    heartbeat: bool,
    candidates: Vec<Candidate>,
    holds: Vec<Hold>,
    /// The bearer that is listened on, and since when.
    active: Option<(Tmgi, Instant)>,
    moves: Vec<Move>,
}

impl Switch {
    pub(super) fn new(settings: SwitchSettings, heartbeat: bool) -> Self {
        let (candidates, holds, moves) = (Vec::new(), Vec::new(), Vec::new());
        Self { settings, heartbeat, candidates, holds, active: None, moves }
    }

    pub(super) fn active(&self) -> Option<Tmgi> {
        self.active.map(|(tmgi, _)| tmgi)
    }

    /// The subchannel that voice is expected on: the active one, or one that was just unmapped.
    pub(super) fn carrier(&self) -> Option<&Watch> {
        let carries = |c: &&Candidate| Some(c.tmgi) == self.active() || c.unmapped.is_some();
        self.candidates.iter().find(carries).map(|candidate| &candidate.watch)
    }

    pub(super) fn is_following(&self) -> bool {
        !self.candidates.is_empty()
    }

    pub(super) fn watch_mut(&mut self, tmgi: Tmgi) -> Option<&mut Watch> {
        self.candidates.iter_mut().find(|c| c.tmgi == tmgi).map(|candidate| &mut candidate.watch)
    }

    pub(super) fn on_map(&mut self, tmgi: Tmgi, subchannel: Subchannel, now: Instant) {
        let same = |c: &&mut Candidate| c.tmgi == tmgi && c.subchannel == subchannel;
        if let Some(known) = self.candidates.iter_mut().find(same) {
            known.unmapped = None;
            return;
        }
        self.fall_back(tmgi, SwitchReason::Unmapped, now);
        self.candidates.retain(|candidate| candidate.tmgi != tmgi);
        if self.candidates.len() < MAX_BEARERS {
            let watch = Watch::new(self.settings);
            self.candidates.push(Candidate {
                tmgi,
                subchannel,
                watch,
                joined: now,
                unmapped: None,
            });
            self.moves.push(Move::Join(tmgi, subchannel));
        }
    }

    pub(super) fn on_unmap(&mut self, tmgi: Tmgi, now: Instant) {
        self.fall_back(tmgi, SwitchReason::Unmapped, now);
        if let Some(candidate) = self.candidates.iter_mut().find(|c| c.tmgi == tmgi) {
            candidate.unmapped.get_or_insert(now);
            candidate.watch.distrust();
        }
    }

    pub(super) fn on_bearer_lost(&mut self, tmgi: Tmgi, now: Instant) {
        self.fall_back(tmgi, SwitchReason::NoCoverage, now);
        self.leave_if(|candidate| candidate.tmgi == tmgi);
    }

    /// Decides afresh, after a packet or at the deadline. Returns what has to be done.
    pub(super) fn review(&mut self, now: Instant) -> Vec<Move> {
        let active =
            self.candidates.iter().find(|c| Some(c.tmgi) == self.active() && self.heartbeat);
        if let Some((tmgi, reason)) = active.and_then(|c| Some((c.tmgi, c.watch.fault(now)?))) {
            self.fall_back(tmgi, reason, now);
        }
        let (heartbeat, active) = (self.heartbeat, self.active());
        self.leave_if(|c| {
            Some(c.tmgi) != active && c.leaves_at(heartbeat).is_some_and(|at| at <= now)
        });

        let ready = |c: &&Candidate| {
            let proved = !heartbeat || c.watch.is_proved(now);
            c.unmapped.is_none() && proved && self.hold(c.tmgi).is_none_or(|hold| hold.until <= now)
        };
        if let (None, Some(candidate)) = (active, self.candidates.iter().find(ready)) {
            let reason = if heartbeat { SwitchReason::Proved } else { SwitchReason::Mapped };
            self.active = Some((candidate.tmgi, now));
            self.moves.push(Move::ToMbms(candidate.tmgi, reason));
        }
        std::mem::take(&mut self.moves)
    }

    /// A return needs no timer: it is decided when a heartbeat or a Map comes.
    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest(self.candidates.iter().map(|c| match Some(c.tmgi) == self.active() {
            true => c.watch.deadline().filter(|_| self.heartbeat),
            false => c.leaves_at(self.heartbeat),
        }))
    }

    /// Why the session is on unicast, for its user.
    pub(super) fn why_not_mbms(&self, now: Instant) -> Option<String> {
        if self.active.is_some() {
            return None;
        }
        let Some(Candidate { tmgi, watch, .. }) =
            self.candidates.iter().find(|c| c.unmapped.is_none())
        else {
            return Some("the group is not on any bearer that is heard here".to_owned());
        };
        let held = self.hold(*tmgi).filter(|hold| now < hold.until);
        Some(match (watch.too_slow(now), watch.fault(now), held) {
            (Some(delay), ..) => format!(
                "bearer {tmgi} is too slow: a delay of {} ms, where {} ms is the limit",
                delay.as_millis(),
                self.settings.max_delay.as_millis(),
            ),
            (_, Some(SwitchReason::Loss), _) => format!("bearer {tmgi} loses too many packets"),
            (_, Some(_), _) if self.heartbeat => format!("nothing arrives on bearer {tmgi}"),
            (.., Some(hold)) => {
                let failure = match hold.reason {
                    SwitchReason::Loss => "lost too many packets",
                    SwitchReason::TooSlow => "was too slow",
                    _ => "went silent",
                };
                format!("bearer {tmgi} {failure}, and is left alone for {:?}", hold.length)
            }
            _ => format!("bearer {tmgi} has yet to prove itself"),
        })
    }

    fn hold(&self, tmgi: Tmgi) -> Option<&Hold> {
        self.holds.iter().find(|hold| hold.tmgi == tmgi)
    }

    fn fall_back(&mut self, tmgi: Tmgi, reason: SwitchReason, now: Instant) {
        let Some((_, since)) = self.active.take_if(|(active, _)| *active == tmgi) else { return };
        self.moves.push(Move::ToUnicast(tmgi, reason));
        if reason == SwitchReason::Unmapped {
            return;
        }
        let earlier = self.hold(tmgi).filter(|_| now < since + HEALTHY);
        let length = earlier.map_or(self.settings.hold, |hold| hold.length.saturating_mul(2));
        let length = length.min(self.settings.max_hold);
        self.holds.retain(|hold| hold.tmgi != tmgi);
        self.holds.truncate(MAX_BEARERS - 1);
        self.holds.insert(0, Hold { tmgi, length, until: now + length, reason });
    }

    fn leave_if(&mut self, leaves: impl Fn(&Candidate) -> bool) {
        let left = self.candidates.extract_if(.., |candidate| leaves(candidate));
        self.moves.extend(left.map(|candidate| Move::Leave(candidate.tmgi)));
    }
}

impl Candidate {
    fn leaves_at(&self, heartbeat: bool) -> Option<Instant> {
        let silent =
            self.watch.last_heard().map_or(self.joined + NEVER_HONOURED, |at| at + FORGOTTEN);
        self.unmapped.map(|at| at + LINGER).or(heartbeat.then_some(silent))
    }
}
