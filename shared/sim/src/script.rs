//! The words in which a test tells its story. A broken check panics, with the ladder.

use std::time::Duration;

use mcptt_proto::server::{Call, Joiner, LegId};
use mcptt_proto::terms::Urgency;
use mcptt_proto::ue::{Event, FloorState, Path, Press, PressAnswer};
use mcptt_proto::wire::floor::{FloorMessage, Kind};
use mcptt_proto::wire::is_control;
use mcptt_proto::{Priority, Ssrc};

use crate::ladder::Rung;
use crate::network::{Way, floor_message};
use crate::{Setup, Sim, Ue, User, ms, secs};

/// Long enough for a few messages to go back and forth on a LAN.
const MOMENT: Duration = ms(20);

impl Setup {
    /// Starts the call, and runs it until those with coverage are on MBMS.
    pub fn start(self) -> Sim {
        let mut sim = Sim::new(self, true);
        sim.run_for(secs(1));
        sim.exchange();
        sim
    }
}

impl Sim {
    pub fn call(users: impl IntoIterator<Item = impl Into<User>>) -> Self {
        Setup::of(users).start()
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.advance(duration);
        if let Some(broken) = &self.checks.broken {
            panic!("{}\n{broken}", self.ladder.render(&self.ues, false));
        }
    }

    /// Presses, and returns the answer if it comes at once.
    pub fn press(&mut self, name: &str) -> Option<PressAnswer> {
        self.press_with(name, Press::default())
    }

    pub fn press_at(&mut self, name: &str, priority: u8) -> Option<PressAnswer> {
        self.press_with(name, Press { priority: Some(Priority(priority)), ..Press::default() })
    }

    fn press_with(&mut self, name: &str, press: Press) -> Option<PressAnswer> {
        let index = self.index(name);
        let before = self.ues[index].events.len();
        self.push_button(index, press);
        self.run_for(MOMENT);
        self.ues[index].events[before..].iter().find_map(|(_, event)| event.answer())
    }

    /// Presses and starts speaking, at the same instant.
    pub fn talk(&mut self, name: &str) -> Option<PressAnswer> {
        self.speak(name);
        self.press(name)
    }

    /// Stops speaking and lets go.
    pub fn release(&mut self, name: &str) {
        self.let_go(self.index(name));
        self.run_for(MOMENT);
    }

    /// The microphone gives a frame every 20 ms from now on, whether or not PTT is down.
    pub fn speak(&mut self, name: &str) {
        self.set_microphone(self.index(name), true);
    }

    pub fn hush(&mut self, name: &str) {
        self.set_microphone(self.index(name), false);
    }

    /// The next floor message of this kind to or from this UE is lost.
    pub fn drop_next(&mut self, name: &str, kind: Kind) {
        self.network.doomed.push((self.index(name), kind));
    }

    /// Hands a UE a datagram, as if it had come that way.
    pub fn inject(&mut self, name: &str, path: Path, datagram: &[u8]) {
        self.act(self.index(name), |session, now| _ = session.on_datagram(path, datagram, now));
    }

    /// Sends a datagram to the server from a UE's address, past its session.
    pub fn send_raw(&mut self, name: &str, port: mcptt_proto::delivery::Port, datagram: &[u8]) {
        self.send(self.index(name), Way::Up(port), &datagram.into());
        self.run_for(MOMENT);
    }

    pub fn crash(&mut self, name: &str) {
        self.stop_ue(self.index(name));
    }

    pub fn leave(&mut self, name: &str) {
        self.hang_up(self.index(name));
        self.run_for(MOMENT);
    }

    pub fn join(&mut self, name: &str) {
        self.start_ue(self.index(name));
        self.run_for(MOMENT);
    }

    /// The directory changes a participant's rights.
    pub fn change(&mut self, name: &str, change: impl FnOnce(&mut Joiner)) {
        let index = self.index(name);
        change(&mut self.ues[index].user.joiner);
        let joiner = self.ues[index].user.joiner.clone();
        self.serve(|call, now, out| call.update(LegId(index as u32), joiner, now, out));
        self.run_for(MOMENT);
    }

    /// As `POST /v1/calls/{group}/revoke`.
    pub fn revoke(&mut self) {
        self.ladder.note(self.time, None, || "the operator revokes".to_owned());
        self.serve(|call, now, out| call.revoke(now, out));
    }

    /// The server starts to shut down.
    pub fn close(&mut self) {
        self.serve(|call, now, out| call.close(now, out));
    }

    pub fn declare(&mut self, name: &str, urgency: Urgency) {
        self.declare_by(self.index(name), urgency);
    }

    pub fn suspend(&mut self, cell: usize, suspended: bool) {
        self.ladder.note(self.time, None, || format!("bearer {cell} suspended: {suspended}"));
        let (tmgi, subchannel) = (self.bearers[cell].tmgi, [self.bearers[cell].subchannel]);
        self.lend(tmgi, |pool| pool.offer(if suspended { &[] } else { &subchannel }));
    }

    pub fn time(&self) -> Duration {
        self.time
    }

    pub fn server(&self) -> &Call {
        &self.call
    }

    /// Whom the server has as talkers.
    pub fn talkers(&self) -> Vec<&str> {
        self.call.talkers().map(|(leg, _)| self.ues[leg.0 as usize].name()).collect()
    }

    pub fn queue(&self) -> Vec<&str> {
        self.call.queue().map(|leg| self.ues[leg.0 as usize].name()).collect()
    }

    pub fn ue(&self, name: &str) -> &Ue {
        &self.ues[self.index(name)]
    }

    pub fn ue_mut(&mut self, name: &str) -> &mut Ue {
        let index = self.index(name);
        &mut self.ues[index]
    }

    pub fn state(&self, name: &str) -> FloorState {
        self.ue(name).status().floor
    }

    pub fn was_told(&self, name: &str, event: &Event) -> bool {
        self.ue(name).events.iter().any(|(_, told)| told == event)
    }

    /// The numbers of a talker's frames at a listener's `rtp_out`.
    pub fn heard(&self, listener: &str, talker: &str) -> Vec<u32> {
        let (frames, talker) =
            (self.ue(listener).heard.iter().map(|h| h.frame), self.index(talker));
        frames.filter(|frame| frame.talker == talker).map(|frame| frame.number).collect()
    }

    /// Whether a listener has heard every frame that a talker spoke, once and in order.
    pub fn heard_all(&self, listener: &str, talker: &str) -> bool {
        let spoken = self.ue(talker).spoken;
        spoken > 0 && self.heard(listener, talker).into_iter().eq(0..spoken)
    }

    /// The floor messages since the last look, as `alice > Request` or `Taken(alice) > mbms`.
    pub fn exchange(&mut self) -> Vec<String> {
        self.timed_exchange().into_iter().map(|(_, line)| line).collect()
    }

    pub fn timed_exchange(&mut self) -> Vec<(Duration, String)> {
        let from = std::mem::replace(&mut self.read, self.ladder.rungs.len());
        self.ladder.exchange(&self.ues, from)
    }

    /// The latest floor message of a kind that anyone sent.
    pub fn last(&self, kind: Kind) -> Option<FloorMessage> {
        self.packets().rev().filter_map(|p| floor_message(p.2)).find(|message| message.kind == kind)
    }

    /// RTP packets that the server has sent to one UE by unicast.
    pub fn voice_by_unicast(&self, name: &str) -> usize {
        let to = (Some(self.index(name)), Way::Down);
        self.packets().filter(|&(ue, way, packet)| (ue, way) == to && !is_control(packet)).count()
    }

    /// Everything that has gone on the subchannels.
    pub fn on_subchannels(&self) -> impl Iterator<Item = &[u8]> {
        self.packets()
            .filter(|packet| matches!(packet.1, Way::Subchannel(..)))
            .map(|packet| packet.2)
    }

    /// Everything that has gone on the general purpose subchannels.
    pub fn on_general_purpose(&self) -> impl Iterator<Item = &[u8]> {
        self.packets().filter(|p| matches!(p.1, Way::GeneralPurpose(_))).map(|packet| packet.2)
    }

    /// IP bytes that have gone on the subchannels.
    pub fn bearer_bytes(&self) -> usize {
        self.bearer_bytes
    }

    /// The way in from a bearer's subchannel, for [`Self::inject`].
    pub fn subchannel(&self, cell: usize) -> Path {
        Path::Subchannel(self.bearers[cell].tmgi)
    }

    /// The SSRC of the server's control messages.
    pub fn source(&self) -> Ssrc {
        self.call.terms(0, Default::default(), false).source
    }

    fn packets(&self) -> impl DoubleEndedIterator<Item = (Option<usize>, Way, &[u8])> {
        self.ladder.rungs.iter().filter_map(|(_, rung)| match rung {
            Rung::Packet { ue, way, packet, .. } => Some((*ue, *way, &packet[..])),
            Rung::Note { .. } => None,
        })
    }

    fn index(&self, name: &str) -> usize {
        self.ues.iter().position(|ue| ue.name() == name).expect("a script names its own users")
    }

    pub(crate) fn push_button(&mut self, index: usize, press: Press) {
        if self.ues[index].session.is_some() {
            self.ladder
                .note(self.time, Some(index), || format!("presses, at {:?}", press.priority));
            self.checks.on_press(index, self.time);
            self.act(index, |session, now| session.press(press, now));
        }
    }

    pub(crate) fn let_go(&mut self, index: usize) {
        self.ladder.note(self.time, Some(index), || "lets go".to_owned());
        self.set_microphone(index, false);
        self.act(index, |session, now| session.release(now));
    }

    pub(crate) fn set_microphone(&mut self, index: usize, on: bool) {
        let now = self.now();
        let ue = &mut self.ues[index];
        ue.microphone = on.then(|| ue.microphone.unwrap_or(now));
        ue.update_deadline();
    }

    pub(crate) fn hang_up(&mut self, index: usize) {
        self.ladder.note(self.time, Some(index), || "leaves".to_owned());
        self.stop_ue(index);
        self.serve(|call, now, out| call.leave(LegId(index as u32), now, out));
    }

    pub(crate) fn declare_by(&mut self, index: usize, urgency: Urgency) {
        self.ladder.note(self.time, Some(index), || format!("declares {urgency:?}"));
        self.serve(|call, now, out| call.declare(LegId(index as u32), urgency, now, out));
    }
}
