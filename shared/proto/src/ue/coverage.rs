//! Which of the announced bearers reach this UE, judged by their general purpose subchannels.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::deadline::{earliest, expired, ms};
use crate::wire::continuity::ContinuityMessage;
use crate::wire::subchannel::SubchannelMessage;
use crate::wire::{Control, Dropped};
use crate::{Ssrc, Tmgi};

/// Eight beacons, or four of a standard server's Maps. A call notices a dead bearer much sooner.
const SILENT: Duration = ms(2100);
/// A silent bearer is joined afresh this often. A router may take 10 s to honour each join.
const REJOIN: Duration = ms(20_000);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CoverageEvent {
    Heard(Tmgi),
    Lost(Tmgi),
    /// Drop the membership and join again: a switch on the way may have forgotten it.
    Rejoin(Tmgi),
}

#[derive(Debug)]
struct Bearer {
    /// The SSRC of its beacons. `None` from a server that sends none: then any Map counts.
    beacon: Option<Ssrc>,
    /// Set while it is heard.
    lost_at: Option<Instant>,
    /// Set while it is not.
    rejoin_at: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Coverage {
    bearers: BTreeMap<Tmgi, Bearer>,
    events: VecDeque<CoverageEvent>,
}

impl Coverage {
    /// A bearer is announced, or announced again, and its general purpose subchannel joined.
    pub fn announce(&mut self, tmgi: Tmgi, beacon: Option<Ssrc>, now: Instant) {
        let fresh = Bearer { beacon, lost_at: None, rejoin_at: Some(now + REJOIN) };
        self.bearers.entry(tmgi).or_insert(fresh).beacon = beacon;
    }

    pub fn cancel(&mut self, tmgi: Tmgi) {
        self.bearers.remove(&tmgi);
    }

    pub fn is_heard(&self, tmgi: Tmgi) -> bool {
        self.bearers.get(&tmgi).is_some_and(|bearer| bearer.lost_at.is_some())
    }

    /// For a Map, returns its group's URI: that group's session is to have the datagram.
    pub fn on_datagram(
        &mut self,
        tmgi: Tmgi,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Option<String>, Dropped> {
        let bearer = self.bearers.get_mut(&tmgi).ok_or(Dropped::Foreign)?;
        let (mut proof, mut mapped) = (false, None);
        for control in Control::parse_all(datagram)? {
            match control {
                Control::Continuity(source, ContinuityMessage::Beacon { tmgi: named }) => {
                    proof |= named == tmgi && bearer.beacon == Some(source);
                }
                Control::Subchannel(_, SubchannelMessage::Map { group, tmgi: named, .. }) => {
                    proof |= named == tmgi && bearer.beacon.is_none();
                    mapped = Some(group);
                }
                _ => {}
            }
        }
        if !proof && mapped.is_none() {
            return Err(Dropped::Foreign);
        }
        if proof && bearer.lost_at.replace(now + SILENT).is_none() {
            bearer.rejoin_at = None;
            self.events.push_back(CoverageEvent::Heard(tmgi));
        }
        Ok(mapped.filter(|_| bearer.lost_at.is_some()))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.bearers.values().flat_map(|bearer| [bearer.lost_at, bearer.rejoin_at]))
    }

    pub fn on_timer(&mut self, now: Instant) {
        for (&tmgi, bearer) in &mut self.bearers {
            let lost = expired(&mut bearer.lost_at, now);
            if lost {
                self.events.push_back(CoverageEvent::Lost(tmgi));
            }
            if lost || expired(&mut bearer.rejoin_at, now) {
                bearer.rejoin_at = Some(now + REJOIN);
                self.events.push_back(CoverageEvent::Rejoin(tmgi));
            }
        }
    }

    pub fn poll(&mut self) -> Option<CoverageEvent> {
        self.events.pop_front()
    }
}
