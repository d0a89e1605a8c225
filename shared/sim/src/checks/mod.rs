//! The promises that must hold whatever users and networks do. They are judged from outside the
//! machines: by packets, by events, and by what the server's API would show.

mod floor;
mod voice;

use std::time::Duration;

use mcptt_proto::server::Call;
use mcptt_proto::ue::Event;

use self::floor::FloorCheck;
use self::voice::VoiceCheck;
use crate::network::{Cargo, Parcel, Way, floor_message};
use crate::{Frame, Link, Setup, Ue};

#[derive(Debug)]
pub(crate) struct Checks {
    floor: Vec<FloorCheck>,
    voice: VoiceCheck,
    names: Vec<String>,
    /// The first promise that was broken.
    pub(crate) broken: Option<String>,
}

impl Checks {
    pub(crate) fn new(setup: &Setup) -> Self {
        Self {
            floor: setup.users.iter().map(|_| FloorCheck::default()).collect(),
            voice: VoiceCheck::new(setup),
            names: setup.users.iter().map(|user| user.joiner.user.to_string()).collect(),
            broken: None,
        }
    }

    pub(crate) fn require(&mut self, holds: bool, otherwise: impl FnOnce() -> String) {
        if !holds && self.broken.is_none() {
            self.broken = Some(otherwise());
        }
    }

    fn judge(&mut self, ue: usize, verdict: Result<(), String>) {
        if let Err(what) = verdict {
            self.broken.get_or_insert(format!("{} {what}", self.names[ue]));
        }
    }

    pub(crate) fn on_server_start(&mut self) {
        self.voice.on_server_start();
    }

    pub(crate) fn on_start(&mut self, ue: usize) {
        self.voice.on_start(ue);
    }

    pub(crate) fn on_stop(&mut self, ue: usize) {
        self.floor[ue] = FloorCheck::default();
    }

    pub(crate) fn on_press(&mut self, ue: usize, now: Duration) {
        self.floor[ue].on_press(now);
    }

    pub(crate) fn on_link(&mut self, ue: usize, way: Way, link: &Link) {
        self.voice.on_link(ue, matches!(way, Way::Up(_) | Way::Down), link);
    }

    pub(crate) fn on_ue_sent(&mut self, ue: usize, packet: &[u8], now: Duration) {
        self.floor[ue].on_sent(packet, now);
    }

    pub(crate) fn on_server_sent(&mut self, packet: &[u8], now: Duration) {
        if let Err((talker, what)) = self.voice.on_server_sent(packet, now) {
            self.judge(talker, Err(what));
        }
    }

    pub(crate) fn on_arrival(&mut self, parcel: &Parcel, now: Duration) {
        if let Cargo::Packet(way, packet) = &parcel.cargo {
            let kind = floor_message(packet).map(|message| message.kind);
            self.floor[parcel.ue].on_arrival(*way, kind, parcel.number, now);
        }
    }

    /// The latest arrival has had all its effects.
    pub(crate) fn on_handled(&mut self) {
        self.floor.iter_mut().for_each(FloorCheck::on_handled);
    }

    pub(crate) fn on_event(&mut self, ue: usize, event: &Event) {
        let verdict = self.floor[ue].on_event(event);
        self.judge(ue, verdict);
    }

    pub(crate) fn on_heard(&mut self, ue: usize, frame: Option<Frame>) {
        let verdict = self.voice.on_heard(ue, frame);
        self.judge(ue, verdict);
    }

    pub(crate) fn on_time(&mut self, call: &Call, ues: &[Ue], now: Duration) {
        for ue in 0..ues.len() {
            let mut holders = call.talkers().map(|(leg, _)| leg).chain(call.queue());
            let held = holders.any(|leg| leg.0 as usize == ue);
            let verdict = self.floor[ue].on_time(held, now);
            self.judge(ue, verdict);
        }
    }

    /// Checks that each agent has heard all that it is owed. Returns how many frames that was.
    pub(crate) fn audit_voice(&mut self) -> usize {
        let mut total = 0;
        for ue in 0..self.names.len() {
            let verdict = self.voice.audit(ue).map(|owed| total += owed);
            self.judge(ue, verdict);
        }
        total
    }

    pub(crate) fn is_voice_complete(&self) -> bool {
        (0..self.names.len()).all(|ue| self.voice.audit(ue).is_ok())
    }
}
