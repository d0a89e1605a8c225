//! One UE's part in one call, for as long as its SIP session lasts. This file has the way in and
//! the way out; `talk.rs` drives the floor and the user's voice, and `listen.rs` the downlink.

mod listen;
mod talk;

use std::collections::VecDeque;
use std::time::Instant;

use super::floor::Participant;
use super::keep_alive::KeepAliveTimer;
use super::mender::Mender;
use super::merge::Merge;
use super::outbox::Outbox;
use super::playout::Playout;
use super::switch::Switch;
use super::{Event, SessionStatus, SwitchSettings};
use crate::deadline::earliest;
use crate::delivery::{Channel, Port, Status, Traffic, route};
use crate::terms::{Continuity, Position, VoiceFormat};
use crate::wire::subchannel::Subchannel;
use crate::{Domain, GroupId, Ssrc, Tmgi, UserId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SessionSettings {
    pub domain: Domain,
    pub group: GroupId,
    pub user: UserId,
    pub voice: VoiceFormat,
    /// The server's terms for our extensions. `None` makes this a standard client.
    pub continuity: Option<Continuity>,
    /// A fresh random number.
    pub ssrc: Ssrc,
    /// The server's `mc_floor_ssrc`.
    pub floor_ssrc: Option<Ssrc>,
    /// Arriving voice stands in for the PTT button, as in a radio gateway.
    pub keyed_by_voice: bool,
    pub switching: SwitchSettings,
}

/// Where a datagram came in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Unicast,
    /// Either port of the subchannel that was joined for this bearer.
    Subchannel(Tmgi),
    GeneralPurpose,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    /// To the server, by unicast.
    Send {
        port: Port,
        packet: Vec<u8>,
    },
    /// RTP for the application. `stream` names the burst.
    Play {
        stream: Ssrc,
        talker: Option<UserId>,
        packet: Vec<u8>,
    },
    BurstEnded {
        stream: Ssrc,
    },
    /// It replaces any subchannel that was joined for this bearer.
    Join {
        tmgi: Tmgi,
        subchannel: Subchannel,
    },
    Leave {
        tmgi: Tmgi,
    },
    /// A listening report for this call, to go by SIP in the order given. One that fails needs no
    /// retry: keep-alives show that the server disagrees, and it is made again.
    Report {
        tmgi: Tmgi,
        listening: bool,
        position: Option<Position>,
    },
    Event(Event),
    /// Keep-alives go unanswered. The server may have restarted, which only SIP can tell.
    ServerSilent,
}

/// After each input, the driver reads [`Self::poll`] dry and sleeps until [`Self::deadline`].
#[derive(Debug)]
pub struct Session {
    settings: SessionSettings,
    floor: Participant,
    outbox: Outbox,
    /// While arriving voice keys the session: when its burst counts as over.
    voice_ends: Option<Instant>,
    switch: Switch,
    switches: u64,
    /// The bearer of the latest report, and the answers since in which the server has disagreed.
    reported: Option<(Tmgi, u8)>,
    merge: Merge,
    mender: Mender,
    playout: Playout,
    keep_alive: KeepAliveTimer,
    /// The version of the roster that we have, and of the latest that we have heard of.
    roster: u32,
    latest_roster: u32,
    reported_loss: u8,
    /// When a pause in unicast voice is long enough to check that the server can still reach us.
    probe_at: Option<Instant>,
    talkers: Vec<UserId>,
    /// The time of the latest input.
    now: Instant,
    outputs: VecDeque<Output>,
}

impl Session {
    pub fn new(settings: SessionSettings, now: Instant) -> Self {
        let terms = settings.continuity.as_ref();
        Self {
            floor: Participant::new(&settings),
            outbox: Outbox::default(),
            voice_ends: None,
            switch: Switch::new(settings.switching, terms.is_some_and(|terms| terms.heartbeat)),
            switches: 0,
            reported: None,
            merge: Merge::new(settings.user.clone(), terms, now),
            mender: Mender::default(),
            playout: Playout::default(),
            keep_alive: KeepAliveTimer::new(now),
            roster: 0,
            latest_roster: 0,
            reported_loss: 0,
            probe_at: None,
            talkers: Vec::new(),
            now,
            outputs: VecDeque::new(),
            settings,
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.floor.deadline(),
            self.outbox.deadline(self.floor.permits_voice()),
            self.voice_ends,
            self.switch.deadline(),
            self.merge.deadline(self.patience(), self.has_repair()),
            self.settings.continuity.as_ref().map(|_| self.keep_alive.deadline()),
            self.probe_at,
        ])
    }

    /// The driver reads its sockets dry first, or its own lateness would look like silence.
    pub fn on_timer(&mut self, now: Instant) {
        self.now = now;
        self.on_talk_timer();
        self.settle_talk();
        self.settle_listening();
        self.on_listen_timer();
    }

    pub fn status(&self) -> SessionStatus {
        SessionStatus {
            channel: self.channel(),
            floor: self.floor.state(),
            talkers: self.talkers.clone(),
            switches: self.switches,
            frames: self.merge.frames(),
            bearer: self.switch.active(),
            not_mbms: self.switch.why_not_mbms(self.now),
        }
    }

    fn channel(&self) -> Channel {
        if self.switch.active().is_some() { Channel::Mbms } else { Channel::Unicast }
    }

    /// Rule 1 decides whether this goes up at all.
    fn send(&mut self, traffic: Traffic, port: Port, packet: Vec<u8>) {
        let status = match self.floor.permits_voice() {
            true => Status::Transmitting,
            false => Status::Receiving(self.channel()),
        };
        if route(status, traffic) == Some(Channel::Unicast) {
            self.outputs.push_back(Output::Send { port, packet });
        }
    }

    fn set_talkers(&mut self, talkers: Vec<UserId>) {
        if talkers != self.talkers {
            self.talkers.clone_from(&talkers);
            self.outputs.push_back(Output::Event(Event::Talkers { talkers }));
        }
    }
}
