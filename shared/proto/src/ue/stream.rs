//! One talk burst at a listener: what has been played, what waits, and what is still missing.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Frames;
use crate::deadline::ms;
use crate::delivery::Channel;
use crate::terms::Hears;
use crate::wire::continuity::Role;
use crate::wire::nack::Nack;
use crate::{Ssrc, UserId};

/// The most packets that are held, or asked for, at once.
pub(super) const WINDOW: u32 = 1024;
/// A packet that holds nothing up is waited for as long as the server keeps it.
const HISTORY: Duration = ms(5000);

/// How a packet came.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Direct(Channel),
    Repair,
    Parity,
}

#[derive(Debug)]
struct Missing {
    since: Instant,
    ask_at: Instant,
    asked: u32,
}

/// A packet that is now in order, and how many before it were lost.
#[derive(Debug)]
pub(super) struct Ready {
    pub(super) packet: Vec<u8>,
    pub(super) lost_before: u16,
}

/// Packets are known by their index: the sequence number less `base`.
#[derive(Debug)]
pub(super) struct Stream {
    pub(super) ssrc: Ssrc,
    /// 0 from our server. From another, the first sequence number that comes.
    pub(super) base: Option<u16>,
    pub(super) talker: Option<UserId>,
    pub(super) roles: Vec<(u16, Role)>,
    /// Its voice waits for the roster, because the talker decides if and how it is played.
    pub(super) unnamed_since: Option<Instant>,
    /// It is the user's own voice, come back on the subchannel.
    pub(super) own: bool,
    pub(super) ended: bool,
    pub(super) started: bool,
    /// When it last had a packet, or ended.
    pub(super) touched: Instant,
    /// The end has been passed on to the listener.
    pub(super) closed: bool,
    next: u32,
    /// How many packets are known to have been sent.
    known: u32,
    lost_run: u16,
    held: BTreeMap<u32, (Vec<u8>, Origin)>,
    missing: BTreeMap<u32, Missing>,
}

impl Stream {
    pub(super) fn new(ssrc: Ssrc, base: Option<u16>, first: u16, now: Instant) -> Self {
        Self {
            ssrc,
            base,
            talker: None,
            roles: Vec::new(),
            unnamed_since: base.map(|_| now),
            own: false,
            ended: false,
            started: false,
            touched: now,
            closed: false,
            next: first.into(),
            known: first.into(),
            lost_run: 0,
            held: BTreeMap::new(),
            missing: BTreeMap::new(),
        }
    }

    pub(super) fn next(&self) -> u32 {
        self.next
    }

    pub(super) fn is_within_reach(&self, index: u32) -> bool {
        index < self.known + WINDOW
    }

    pub(super) fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.held.len() > WINDOW as usize
    }

    /// Whether everything known to have been sent has been played or given up.
    pub(super) fn is_drained(&self) -> bool {
        self.own || self.next >= self.known
    }

    pub(super) fn lacks(&self, index: u32) -> bool {
        !self.own && index >= self.next && !self.held.contains_key(&index)
    }

    /// At least `count` packets have been sent. Those that have not come are asked for at `ask_at`.
    pub(super) fn expect(&mut self, count: u32, ask_at: Instant, now: Instant) {
        if !self.own {
            for index in self.known.max(count.saturating_sub(WINDOW))..count {
                self.missing.insert(index, Missing { since: now, ask_at, asked: 0 });
            }
        }
        self.known = self.known.max(count);
        while self.missing.len() > WINDOW as usize {
            self.missing.pop_first();
        }
    }

    /// `false` for a packet that is already here, or whose turn has passed.
    pub(super) fn insert(
        &mut self,
        index: u32,
        packet: &[u8],
        mut origin: Origin,
        now: Instant,
    ) -> bool {
        if !self.lacks(index) {
            return false;
        }
        let asked = self.missing.remove(&index).is_some_and(|missing| missing.asked > 0);
        if asked && origin != Origin::Parity {
            origin = Origin::Repair;
        }
        (self.known, self.touched) = (self.known.max(index + 1), now);
        self.held.insert(index, (packet.to_vec(), origin));
        true
    }

    pub(super) fn disown(&mut self) {
        self.own = true;
        self.held.clear();
        self.missing.clear();
    }

    /// When the wait for the next packet ends. `patience` applies if the wait holds voice up.
    pub(super) fn gives_up(&self, patience: Duration, blocks_others: bool) -> Option<Instant> {
        let wait = if blocks_others || self.is_holding() { patience } else { HISTORY };
        self.missing.get(&self.next).map(|missing| missing.since + wait)
    }

    /// The next packet to play. Whatever has been waited for long enough is counted as lost.
    pub(super) fn pop(
        &mut self,
        hears: Hears,
        (patience, blocks_others): (Duration, bool),
        frames: &mut Frames,
        now: Instant,
    ) -> Option<Ready> {
        while !self.is_drained() {
            let waits = self.gives_up(patience, blocks_others).is_some_and(|at| now < at);
            if waits && !self.is_overfull() {
                return None;
            }
            let index = self.next;
            (self.next, self.started) = (index + 1, true);
            self.missing.remove(&index);
            let held = self.held.remove(&index);
            let role = self.roles.iter().rfind(|&&(from, _)| u32::from(from) <= index);
            if role.is_some_and(|&(_, role)| !hears.includes(role)) {
                continue;
            }
            let Some((packet, origin)) = held else {
                (frames.lost, self.lost_run) = (frames.lost + 1, self.lost_run.wrapping_add(1));
                continue;
            };
            *match origin {
                Origin::Direct(Channel::Unicast) => &mut frames.unicast,
                Origin::Direct(_) => &mut frames.mbms,
                Origin::Repair | Origin::Parity => &mut frames.recovered,
            } += 1;
            frames.recovered_by_fec += u64::from(origin == Origin::Parity);
            return Some(Ready { packet, lost_before: std::mem::take(&mut self.lost_run) });
        }
        None
    }

    pub(super) fn next_ask(&self) -> Option<Instant> {
        self.missing.values().map(|missing| missing.ask_at).min()
    }

    /// The packets to ask for now. Each is asked for again after `again`, and then ever less often.
    pub(super) fn ask(&mut self, again: Duration, now: Instant) -> Vec<u16> {
        let due = self.missing.iter_mut().filter(|(_, missing)| missing.ask_at <= now);
        let ask = |(index, missing): (&u32, &mut Missing)| {
            missing.asked += 1;
            missing.ask_at = now + again * (1 + missing.asked / 6);
            *index as u16
        };
        due.take(Nack::MAX_MISSING).map(ask).collect()
    }
}
