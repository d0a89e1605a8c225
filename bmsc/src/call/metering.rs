//! Counts what a call sends: for each session's usage record, for its bearers, and for the metrics.
//!
//! A subchannel has one running total, and a listener notes it when it comes and when it goes.
//! So a packet costs the same however many listen.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcptt_proto::delivery::Port;
use mcptt_proto::server::{Call, LegId};
use mcptt_proto::wire::{fec, is_control};
use mcptt_proto::{GroupId, Tmgi, UserId};

use crate::events::Departure;
use crate::metrics::{Amount, FloorOutcome, Traffic};
use crate::services::Services;
use crate::usage::{ChannelUsage, Record, Timestamp};

/// A histogram takes a lock, so only one voice packet in this many is timed.
const VOICE_SAMPLING: u32 = 64;
const RTCP_APP: u8 = 204;

#[derive(Debug)]
struct Account {
    /// Its times and amounts are as of `since`.
    record: Record,
    since: Instant,
    /// The bearer that it listens on, and that subchannel's total at `since`.
    listening: Option<(Tmgi, Amount)>,
}

#[derive(Debug)]
struct Carrier {
    tmgi: Tmgi,
    traffic: Arc<Traffic>,
    /// All that this call has sent on its subchannel there.
    total: Amount,
    /// Those who would otherwise get each voice packet by unicast.
    listeners: u64,
}

#[derive(Debug)]
pub(super) struct Meter {
    services: Arc<Services>,
    /// By [`LegId`].
    accounts: Vec<Option<Box<Account>>>,
    /// What each has been sent by unicast. It lies apart, since every copy adds to it.
    unicast: Vec<Amount>,
    carriers: Vec<Carrier>,
    next_checkpoint: Instant,
    /// When the Floor Request that is being handled was read.
    requested: Option<Instant>,
    voice_packets: u32,
}

impl Meter {
    pub(super) fn new(services: Arc<Services>) -> Self {
        let (accounts, unicast, carriers, requested, voice_packets) = Default::default();
        let next_checkpoint = Instant::now() + services.ledger.checkpoint_interval();
        Self { services, accounts, unicast, carriers, next_checkpoint, requested, voice_packets }
    }

    pub(super) fn add_bearer(&mut self, tmgi: Tmgi, traffic: Arc<Traffic>) {
        match self.carriers.iter_mut().find(|carrier| carrier.tmgi == tmgi) {
            Some(carrier) => carrier.traffic = traffic,
            None => {
                let (total, listeners) = Default::default();
                self.carriers.push(Carrier { tmgi, traffic, total, listeners });
            }
        }
    }

    pub(super) fn open(
        &mut self,
        leg: LegId,
        group: &GroupId,
        user: &UserId,
        session: &str,
        continues: Option<String>,
    ) {
        let (start, unused) = (Timestamp::now(), ChannelUsage::default());
        let record = Record {
            id: self.services.ledger.next_id(start),
            user: user.clone(),
            group: group.clone(),
            session: session.to_owned(),
            start,
            end: None,
            reason: None,
            switches: 0,
            unicast: unused,
            mbms: unused,
            node: self.services.node(),
            continues,
        };
        self.services.ledger.note([record.clone()]);
        let at = leg.0 as usize;
        self.accounts.resize_with(self.accounts.len().max(at + 1), || None);
        self.unicast.resize(self.accounts.len(), Amount::default());
        self.unicast[at] = Amount::default();
        self.accounts[at] = Some(Account { record, since: Instant::now(), listening: None }.into());
    }

    pub(super) fn close(&mut self, leg: LegId, reason: Departure) {
        let Some(mut account) = self.accounts.get_mut(leg.0 as usize).and_then(Option::take) else {
            return;
        };
        account.catch_up(self.unicast[leg.0 as usize], &self.carriers, Instant::now());
        self.services.ledger.note([account.record.ended(reason)]);
    }

    pub(super) fn close_all(&mut self, reason: Departure) {
        (0..self.accounts.len() as u32).for_each(|at| self.close(LegId(at), reason));
    }

    /// A participant may have moved: to this bearer, or with `None` to unicast.
    pub(super) fn moved(&mut self, leg: LegId, to: Option<Tmgi>) {
        let Some(Some(account)) = self.accounts.get_mut(leg.0 as usize) else { return };
        account.catch_up(self.unicast[leg.0 as usize], &self.carriers, Instant::now());
        if account.listening.is_some() != to.is_some() {
            account.record.switches += 1;
            self.services.metrics.switched(to.is_some());
        }
        account.listening = to.map(|tmgi| (tmgi, total(&self.carriers, tmgi)));
    }

    pub(super) fn switches(&self, leg: LegId) -> u64 {
        let account = self.accounts.get(leg.0 as usize).and_then(Option::as_ref);
        account.map_or(0, |account| account.record.switches)
    }

    /// Hands the ledger every running session as it stands.
    pub(super) fn checkpoint(&mut self, now: Instant) {
        self.next_checkpoint = now + self.services.ledger.checkpoint_interval();
        let accounts = self.accounts.iter_mut().zip(&self.unicast);
        self.services.ledger.note(accounts.filter_map(|(account, &unicast)| {
            let account = account.as_mut()?;
            account.catch_up(unicast, &self.carriers, now);
            Some(account.record.clone())
        }));
    }

    pub(super) fn checkpoint_if_due(&mut self, now: Instant) {
        if self.next_checkpoint <= now {
            self.checkpoint(now);
        }
    }

    /// Follows who listens where, and what has been sent again.
    pub(super) fn follow(&mut self, call: &mut Call) {
        for (tmgi, _, listeners) in call.subchannels() {
            let talkers = call.talkers().filter(|&(leg, _)| call.listening(leg) == Some(tmgi));
            if let Some(carrier) = self.carriers.iter_mut().find(|carrier| carrier.tmgi == tmgi) {
                carrier.listeners = listeners.saturating_sub(talkers.count()) as u64;
            }
        }
        self.services.metrics.resent(call.take_resent());
    }

    pub(super) fn unicast(&mut self, leg: LegId, packet: &[u8]) {
        if let Some(sent) = self.unicast.get_mut(leg.0 as usize) {
            sent.packets += 1;
            sent.bytes += packet.len() as u64;
        }
    }

    pub(super) fn multicast(&mut self, tmgi: Tmgi, on_subchannel: bool, packet: &[u8]) {
        let Some(carrier) = self.carriers.iter_mut().find(|carrier| carrier.tmgi == tmgi) else {
            return;
        };
        carrier.traffic.sent.count(packet, 1);
        if on_subchannel {
            carrier.total.packets += 1;
            carrier.total.bytes += packet.len() as u64;
            let is_parity = packet.get(1).is_some_and(|byte| byte & 0x7f == fec::PAYLOAD_TYPE);
            if !is_control(packet) && !is_parity {
                carrier.traffic.saved.count(packet, carrier.listeners);
            }
        }
    }

    /// A datagram is about to be handled.
    pub(super) fn arrived(&mut self, datagram: &[u8], now: Instant) {
        self.requested = (floor_subtype(datagram) == Some(0)).then_some(now);
    }

    /// The datagram that was read at `arrived` has been handled, or dropped.
    pub(super) fn handled(&mut self, port: Port, was_taken: bool, arrived: Instant) {
        self.requested = None;
        if port == Port::Voice && was_taken {
            if self.voice_packets.is_multiple_of(VOICE_SAMPLING) {
                self.services.metrics.voice_forwarding.observe(arrived.elapsed().as_secs_f64());
            }
            self.voice_packets = self.voice_packets.wrapping_add(1);
        }
    }

    /// A packet has been sent by unicast, and may be the arbiter's answer.
    pub(super) fn answered(&mut self, packet: &[u8]) {
        // TS 24.380 table 8.2.2.1-1.
        let outcome = match floor_subtype(packet) {
            Some(1) => FloorOutcome::Granted,
            Some(3) => FloorOutcome::Denied,
            Some(6) => FloorOutcome::Revoked,
            Some(9) => FloorOutcome::Queued,
            _ => return,
        };
        if packet.get(8..12) == Some(b"MCPT") {
            self.services.metrics.floor(outcome, self.requested.map(|at| at.elapsed()));
        }
    }
}

pub(super) fn is_floor_request(packet: &[u8]) -> bool {
    floor_subtype(packet) == Some(0) && packet.get(8..12) == Some(b"MCPT")
}

/// Without the bit that asks for an acknowledgement.
fn floor_subtype(packet: &[u8]) -> Option<u8> {
    if let [first, RTCP_APP, ..] = packet { Some(first & 0x0f) } else { None }
}

fn total(carriers: &[Carrier], tmgi: Tmgi) -> Amount {
    let carrier = carriers.iter().find(|carrier| carrier.tmgi == tmgi);
    carrier.map(|carrier| carrier.total).unwrap_or_default()
}

impl Account {
    fn catch_up(&mut self, unicast: Amount, carriers: &[Carrier], now: Instant) {
        (self.record.unicast.packets, self.record.unicast.bytes) = (unicast.packets, unicast.bytes);
        let elapsed = now.saturating_duration_since(self.since).as_millis() as u64;
        // The fraction of a millisecond is kept for the next time.
        self.since += Duration::from_millis(elapsed);
        let Some((tmgi, noted)) = &mut self.listening else {
            self.record.unicast.duration_ms += elapsed;
            return;
        };
        let (total, mbms) = (total(carriers, *tmgi), &mut self.record.mbms);
        mbms.duration_ms += elapsed;
        mbms.packets += total.packets - noted.packets;
        mbms.bytes += total.bytes - noted.bytes;
        *noted = total;
    }
}
