//! Voice: never from too many talkers, and each frame to each listener once and in order.

use std::collections::BTreeMap;
use std::time::Duration;

use mcptt_proto::Ssrc;
use mcptt_proto::server::Preempt;
use mcptt_proto::terms::Hears;
use mcptt_proto::wire::continuity::{ContinuityMessage, Role};
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::wire::{Control, is_control};

use crate::{Frame, Link, Setup, secs};

/// On a link that loses or reorders, a hearing rule may take effect this much late.
const ROLE_LAG: Duration = secs(2);

#[derive(Debug)]
struct Stream {
    ssrc: Ssrc,
    sent: u16,
    /// Its first and latest frame, as places in `forwarded`.
    span: Option<(usize, usize)>,
    role: Role,
    role_changed: Option<Duration>,
}

#[derive(Debug)]
struct Forwarded {
    frame: Frame,
    role: Role,
    role_is_new: bool,
    /// A bit for each UE.
    heard_by: u64,
}

#[derive(Debug)]
struct Listener {
    agent: bool,
    hears: Hears,
    /// The first place in `forwarded` that it is owed.
    from: usize,
    /// For each talker, the place of the latest frame that it has heard.
    latest: BTreeMap<usize, usize>,
    /// Its unicast has never been bad enough to defeat a repair.
    dependable: bool,
    /// None of its links has ever lost or reordered.
    perfect: bool,
}

#[derive(Debug)]
pub(super) struct VoiceCheck {
    most_talkers: usize,
    repair: bool,
    streams: Vec<Stream>,
    forwarded: Vec<Forwarded>,
    places: BTreeMap<Frame, usize>,
    listeners: Vec<Listener>,
}

impl VoiceCheck {
    pub(super) fn new(setup: &Setup) -> Self {
        let dual = setup.floor.preempt == Preempt::Override || setup.floor.overridden_is_heard;
        let listener = |user: &crate::User| Listener {
            agent: user.joiner.continuity,
            hears: user.joiner.hears,
            from: 0,
            latest: BTreeMap::new(),
            dependable: true,
            perfect: true,
        };
        Self {
            most_talkers: usize::from(setup.floor.max_talkers) + usize::from(dual),
            repair: setup.delivery.repair,
            streams: Vec::new(),
            forwarded: Vec::new(),
            places: BTreeMap::new(),
            listeners: setup.users.iter().map(listener).collect(),
        }
    }

    pub(super) fn on_server_start(&mut self) {
        self.streams.clear();
    }

    pub(super) fn on_start(&mut self, ue: usize) {
        let listener = &mut self.listeners[ue];
        (listener.from, listener.dependable, listener.perfect) = (self.forwarded.len(), true, true);
        listener.latest.clear();
    }

    pub(super) fn on_link(&mut self, ue: usize, unicast: bool, link: &Link) {
        self.listeners[ue].dependable &= !unicast || link.is_dependable();
        self.listeners[ue].perfect &= link.is_perfect() && link.delay == Link::LAN.delay;
    }

    fn stream(&mut self, ssrc: Ssrc) -> &mut Stream {
        let known = self.streams.iter().rposition(|stream| stream.ssrc == ssrc);
        let fresh = Stream { ssrc, sent: 0, span: None, role: Role::Ordinary, role_changed: None };
        match known {
            Some(at) => &mut self.streams[at],
            None => self.streams.push_mut(fresh),
        }
    }

    /// An error names the talker that it is about.
    pub(super) fn on_server_sent(
        &mut self,
        packet: &[u8],
        now: Duration,
    ) -> Result<(), (usize, String)> {
        if is_control(packet) {
            self.note_roles(packet, now);
            return Ok(());
        }
        let voice = Rtp::parse(packet).ok().filter(|rtp| rtp.payload_type == 97);
        let Some((rtp, frame)) = voice.and_then(|rtp| Some((rtp, Frame::of(&rtp)?))) else {
            return Ok(());
        };
        let place = self.forwarded.len();
        let stream = self.stream(rtp.ssrc);
        if rtp.sequence < stream.sent {
            return Ok(());
        }
        let previous = stream.span.map(|(_, latest)| latest);
        (stream.sent, stream.span) =
            (rtp.sequence + 1, Some((stream.span.map_or(place, |s| s.0), place)));
        let (role, role_is_new) =
            (stream.role, stream.role_changed.is_some_and(|at| now < at + ROLE_LAG));
        self.forwarded.push(Forwarded { frame, role, role_is_new, heard_by: 0 });
        if self.places.insert(frame, place).is_some() {
            return Err((frame.talker, format!("had frame {} forwarded twice", frame.number)));
        }
        // This stream ran all through the frames since its last one. Who else did, at any of them?
        let running = |at: usize| {
            self.streams.iter().filter(|s| s.span.is_some_and(|(a, b)| a <= at && at <= b)).count()
        };
        match (previous.map_or(place, |latest| latest + 1)..place).map(running).max() {
            Some(talkers) if talkers > self.most_talkers => {
                Err((frame.talker, format!("was one of {talkers} talkers forwarded at once")))
            }
            _ => Ok(()),
        }
    }

    fn note_roles(&mut self, packet: &[u8], now: Duration) {
        if packet[0] != 0x81 || !packet[8..].starts_with(b"BMSC") {
            return;
        }
        for control in Control::parse_all(packet).unwrap_or_default() {
            let Control::Continuity(_, ContinuityMessage::Roster(roster)) = control else {
                continue;
            };
            for burst in roster.bursts {
                let (stream, role) = (self.stream(burst.stream), burst.roles.last().map(|r| r.1));
                if let Some(role) = role.filter(|&role| role != stream.role) {
                    (stream.role, stream.role_changed) = (role, Some(now));
                }
            }
        }
    }

    pub(super) fn on_heard(&mut self, ue: usize, frame: Option<Frame>) -> Result<(), String> {
        let place = frame.and_then(|frame| self.places.get(&frame).copied());
        let place = place.ok_or("heard something that the server never forwarded")?;
        let (listener, forwarded) = (&mut self.listeners[ue], &mut self.forwarded[place]);
        let frame = forwarded.frame;
        forwarded.heard_by |= 1 << (ue % 64);
        if !listener.agent {
            return Ok(());
        }
        let latest = listener.latest.insert(frame.talker, place);
        // Without the roster, voice is played in the end as that of an unknown talker.
        if !listener.dependable {
            return Ok(());
        }
        if latest.is_some_and(|latest| latest >= place) {
            Err(format!("heard {frame:?} twice, or out of order"))
        } else if frame.talker == ue {
            Err(format!("heard its own voice: {frame:?}"))
        } else if !listener.hears.includes(forwarded.role)
            && (listener.perfect || !forwarded.role_is_new)
        {
            Err(format!("heard {frame:?}, of a talker who was {:?}", forwarded.role))
        } else {
            Ok(())
        }
    }

    /// How many frames an agent is owed, if it has heard them all.
    pub(super) fn audit(&self, ue: usize) -> Result<usize, String> {
        let listener = &self.listeners[ue];
        if !listener.agent || !listener.dependable || !self.repair && !listener.perfect {
            return Ok(0);
        }
        let certain =
            |f: &Forwarded| listener.perfect || !f.role_is_new || listener.hears == Hears::Both;
        let owed = self.forwarded[listener.from..].iter();
        let owed =
            owed.filter(|f| f.frame.talker != ue && listener.hears.includes(f.role) && certain(f));
        match owed.clone().find(|forwarded| forwarded.heard_by & 1 << (ue % 64) == 0) {
            Some(missed) => Err(format!("never heard {:?}", missed.frame)),
            None => Ok(owed.count()),
        }
    }
}
