//! Moves a call's listeners between unicast and its subchannels, as they report and the pools lend.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::deliver::Content;
use super::recipients::Recipient;
use super::{Call, CallEvent};
use crate::deadline::ms;
use crate::delivery::Channel;
use crate::server::subchannel::{BearerUse, Context};
use crate::server::{Demand, Downlink, LegId};
use crate::terms::Position;
use crate::wire::subchannel::Subchannel;
use crate::{Ssrc, Tmgi};

/// A subchannel is kept this long with too few listeners, so that one UE at the edge of coverage
/// does not make all the others switch.
const LINGER: Duration = ms(3000);
/// Each bearer's parity streams take their SSRCs from a range this large, below the call's own.
const PARITY_RANGE: u32 = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the call is not on that bearer")]
pub struct NotMapped;

impl Call {
    /// A participant hears a bearer's general purpose subchannel, or no longer does.
    pub fn set_coverage(
        &mut self,
        leg: LegId,
        tmgi: Tmgi,
        covered: bool,
        now: Instant,
        out: &mut impl Downlink,
    ) {
        if !self.legs.contains_key(&leg) {
            return;
        }
        let in_coverage = &mut self.bearer_mut(tmgi).in_coverage;
        _ = if covered { in_coverage.insert(leg) } else { in_coverage.remove(&leg) };
        if covered {
            self.send_maps(leg, out);
        } else if self.listening(leg) == Some(tmgi) {
            self.report_not_listening(leg, None, now, out);
        }
        self.review_wait_for_map(leg, now);
        self.review_demand(now);
    }

    /// A participant gets this call on a bearer: unicast voice, Taken and Idle stop.
    pub fn report_listening(
        &mut self,
        leg: LegId,
        tmgi: Tmgi,
        now: Instant,
    ) -> Result<(), NotMapped> {
        self.subchannels().find(|&(mapped, ..)| mapped == tmgi).ok_or(NotMapped)?;
        self.move_to(leg, Some(tmgi), now);
        Ok(())
    }

    /// A participant falls back. It gets what it has missed since `position`, and the floor's state.
    pub fn report_not_listening(
        &mut self,
        leg: LegId,
        position: Option<&Position>,
        now: Instant,
        out: &mut impl Downlink,
    ) {
        if self.listening(leg).is_none() && position.is_none() {
            return;
        }
        self.move_to(leg, None, now);
        self.send_roster(leg, out);
        if let Some(position) = position {
            self.replay(leg, position, now, out);
        }
        self.arbiter.tell_state(leg);
        self.carry_out(now, out);
    }

    /// A bearer's pool lends this call the subchannel with this voice address.
    pub fn lend(&mut self, tmgi: Tmgi, voice: SocketAddr, now: Instant, out: &mut impl Downlink) {
        self.bearer_mut(tmgi).map(Subchannel::at(voice), now);
        let in_coverage: Vec<_> = self.bearer_mut(tmgi).in_coverage.iter().copied().collect();
        for leg in in_coverage {
            self.send_maps(leg, out);
        }
        self.on_bearer_timers(now, out);
    }

    /// A bearer's pool wants its subchannel back. Unicast starts with the very next packet.
    pub fn recall(&mut self, tmgi: Tmgi, now: Instant, out: &mut impl Downlink) {
        let (call, bearers) = self.context();
        let Some(bearer) = bearers.iter_mut().find(|bearer| bearer.tmgi == tmgi) else {
            return self.events.push_back(CallEvent::Returned { tmgi });
        };
        let Some(unmap) = bearer.unmap(&call, now, out) else {
            if !bearer.is_unmapping() {
                self.events.push_back(CallEvent::Returned { tmgi });
            }
            return;
        };
        for leg in bearer.listeners.clone() {
            // An Unmap names no bearer, so by unicast it goes only to those who are on this one.
            self.answer(leg, Content::Extension, &unmap, out);
            self.report_not_listening(leg, None, now, out);
        }
    }

    /// Each subchannel that the call is on: its bearer, its voice address and its listeners.
    pub fn subchannels(&self) -> impl Iterator<Item = (Tmgi, SocketAddr, usize)> {
        let mapped = |b: &BearerUse| Some((b.tmgi, b.subchannel()?.voice(), b.listeners.len()));
        self.bearers.iter().filter_map(mapped)
    }

    /// Gives an agent its Maps by unicast, so that it need not wait for their next repeat.
    pub(super) fn send_maps(&mut self, to: LegId, out: &mut impl Downlink) {
        let (call, bearers) = self.context();
        let in_reach = bearers.iter().filter(|bearer| bearer.in_coverage.contains(&to));
        for map in in_reach.filter_map(|bearer| bearer.map_packet(&call)).collect::<Vec<_>>() {
            self.answer(to, Content::Extension, &map, out);
        }
    }

    pub(super) fn on_bearer_timers(&mut self, now: Instant, out: &mut impl Downlink) {
        let (call, bearers) = self.context();
        let mut events = Vec::new();
        for bearer in bearers {
            let tmgi = bearer.tmgi;
            if bearer.on_timer(&call, now, out) {
                events.push(CallEvent::Returned { tmgi });
            }
            if bearer.has_lapsed(now) && bearer.demand.take().is_some() {
                events.push(CallEvent::Demand { tmgi, demand: None });
            }
        }
        self.events.extend(events);
    }

    /// Tells each bearer's pool what the call would gain from it, if that has changed.
    pub(super) fn review_demand(&mut self, now: Instant) {
        let (delivery, urgency) = (&self.settings.delivery, self.arbiter.urgency());
        for bearer in &mut self.bearers {
            let listeners = bearer.in_coverage.len().max(bearer.listeners.len());
            let enough = delivery.mbms && listeners >= delivery.min_listeners.max(1);
            let lingering = !enough && bearer.demand.is_some();
            bearer.lapses = lingering.then(|| bearer.lapses.unwrap_or(now + LINGER));
            let demand = Demand { urgency, in_conversation: self.in_conversation, listeners };
            if (enough || lingering) && bearer.demand.replace(demand) != Some(demand) {
                self.events
                    .push_back(CallEvent::Demand { tmgi: bearer.tmgi, demand: Some(demand) });
            }
        }
    }

    fn move_to(&mut self, id: LegId, bearer: Option<Tmgi>, now: Instant) {
        let Some(leg) = self.legs.get_mut(&id).filter(|leg| leg.listening != bearer) else {
            return;
        };
        let recipient = Recipient::new(id, &leg.joiner);
        match std::mem::replace(&mut leg.listening, bearer) {
            Some(old) => _ = self.bearer_mut(old).listeners.remove(&id),
            None => self.by_unicast.remove(id),
        }
        match bearer {
            Some(new) => _ = self.bearer_mut(new).listeners.insert(id),
            None => self.by_unicast.insert(recipient),
        }
        self.review_wait_for_map(id, now);
        self.review_demand(now);
        let channel = if bearer.is_some() { Channel::Mbms } else { Channel::Unicast };
        self.events.push_back(CallEvent::Switched { leg: id, channel });
    }

    fn review_wait_for_map(&mut self, id: LegId, now: Instant) {
        let waits = |leg: &super::Leg| !leg.joiner.continuity && leg.listening.is_none();
        let waits = self.legs.get(&id).is_some_and(waits);
        for bearer in &mut self.bearers {
            if waits && bearer.in_coverage.contains(&id) {
                bearer.await_map(id, now);
            } else {
                bearer.awaiting_map.remove(&id);
            }
        }
    }

    fn bearer_mut(&mut self, tmgi: Tmgi) -> &mut BearerUse {
        let known = self.bearers.iter().position(|bearer| bearer.tmgi == tmgi);
        let at = known.unwrap_or(self.bearers.len());
        if known.is_none() {
            let below = PARITY_RANGE.wrapping_mul(at as u32 + 1);
            self.bearers.push(BearerUse::new(tmgi, Ssrc(self.source.0.wrapping_sub(below))));
        }
        &mut self.bearers[at]
    }

    fn context(&mut self) -> (Context<'_>, &mut [BearerUse]) {
        let Self { source, group_uri, settings, streams, bearers, standard_clients, epoch, .. } =
            self;
        let (settings, only_agents) = (&settings.delivery, *standard_clients == 0);
        (
            Context { source: *source, group_uri, settings, streams, only_agents, epoch: *epoch },
            bearers,
        )
    }
}
