//! The task of one call. It owns the sockets, the SIP dialogs and the machines that decide.

mod addresses;
mod command;
mod downlink;
pub(crate) mod enquiry;
mod handover;
mod invitations;
mod keys;
mod legs;
mod metering;
mod negotiation;
mod pace;
mod review;
mod session;
mod view;
mod voice_cost;

use std::collections::{BTreeMap, HashMap};
use std::future::ready;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use mcptt_net::sip::{self, Outgoing, Request, Response};
use mcptt_net::telemetry;
use mcptt_net::udp::Received;
use mcptt_proto::delivery::Port;
use mcptt_proto::server::{Call, CallEvent, CallSettings, LegId};
use mcptt_proto::terms::{Urgency, VoiceFormat};
use mcptt_proto::wire::{Dropped, MAX_DATAGRAM};
use mcptt_proto::{Ssrc, Tmgi, UserId};
use tokio::sync::mpsc;
use tokio::time::{sleep_until, timeout};

pub(crate) use self::command::{CallHandle, Command, Invitee, Join};
use self::downlink::Sockets;
use self::handover::Handover;
use self::invitations::{Invitation, Origination};
use self::legs::Leg;
use self::metering::is_floor_request;
pub(crate) use self::negotiation::{Proposal, agree_format};
use self::pace::Pace;
use self::review::Review;
pub(crate) use self::view::CallView;
use self::voice_cost::VoiceCost;
use crate::bearer::{self, BearerHandle};
use crate::cluster::Ownership;
use crate::config::CallKind;
use crate::directory::Group;
use crate::events::{Departure, Event};
use crate::services::{Services, random};
use crate::signalling::Notice;

/// The most voice packets read in one go, so that a flood cannot keep the floor waiting.
const VOICE_BACKLOG: usize = 64;
/// Calls that start together make their first checkpoints of usage at random within this time,
/// and so stay apart.
const CHECKPOINT_SPREAD_MS: u64 = 10_000;
/// Nobody can answer a broadcast, so it ends soon after its talker does.
const BROADCAST_HANG_TIME: Duration = Duration::from_secs(2);
/// How long the task outlives its call, so that a server that is stopping gets its BYEs out.
const BYE_WAIT: Duration = Duration::from_secs(1);

/// The end of a SIP transaction. A dialog is named by its Call-ID, as its user may have another by now.
#[derive(Debug)]
enum Outcome {
    /// The ACK to our 2xx.
    Acknowledged {
        user: UserId,
        call_id: String,
        ack: Result<Request, sip::Error>,
    },
    Invited {
        user: UserId,
        call_id: String,
        answer: Result<Response, sip::Error>,
    },
    /// The answer to our re-INVITE or UPDATE.
    Refreshed {
        user: UserId,
        call_id: String,
        answer: Result<Response, sip::Error>,
    },
    /// The caller may have cancelled, or an invitation was withdrawn.
    Withdrawn,
}

#[derive(Debug)]
struct CallTask {
    services: Arc<Services>,
    handle: CallHandle,
    group: Arc<Group>,
    /// It stays as it was at the start, since every participant has negotiated it.
    voice: VoiceFormat,
    source: Ssrc,
    call: Call,
    sockets: Sockets,
    /// The latest packet from a participant, in secure mode.
    decrypted: Vec<u8>,
    legs: BTreeMap<LegId, Leg>,
    leg_of: HashMap<UserId, LegId>,
    bearers: HashMap<Tmgi, BearerHandle>,
    /// Who may talk in a broadcast call.
    broadcaster: Option<UserId>,
    /// Who started a prearranged call.
    originator: Option<UserId>,
    /// Its INVITE, until someone else is in the call.
    origination: Option<Origination>,
    /// Those whom its INVITE has just named, and who have not been sent theirs yet.
    first_invitees: Vec<Invitee>,
    invitations: HashMap<UserId, Invitation>,
    /// Those who came while the server was past its capacity.
    postponed: BTreeMap<UserId, Invitee>,
    /// The urgency that participants are to know of, and who last changed it.
    urgency: Urgency,
    declared_by: Option<UserId>,
    outcomes: FuturesUnordered<BoxFuture<'static, Outcome>>,
    review: Review,
    first_checkpoint: Option<Instant>,
    pace: Pace,
    voice_cost: VoiceCost,
    /// Someone has been in the call.
    started: bool,
    ending: bool,
    /// What its participants are told when it ends.
    farewell: Departure,
    /// In a cluster.
    ownership: Option<Ownership>,
    handover: Handover,
}

/// Binds a call's sockets. Gives its handle, and its task for the caller to spawn on the media
/// threads and send a [`Command::Join`].
pub(crate) fn open(
    services: Arc<Services>,
    group: Arc<Group>,
    broadcaster: Option<UserId>,
    ownership: Option<Ownership>,
) -> io::Result<(CallHandle, impl Future<Output = ()>)> {
    let (commands, inbox) = mpsc::unbounded_channel();
    let handle = CallHandle {
        group: group.settings.group.clone(),
        name: format!("call-{:012x}", random() >> 16).into(),
        commands,
        services: services.clone(),
    };
    let source = Ssrc(random() as u32);
    let sockets = Sockets::bind(services.clone(), source)?;
    let now = Instant::now();
    // A prearranged call has waited for its members before it got here.
    let expects =
        ownership.as_ref().filter(|_| group.kind == CallKind::Chat).map_or(0, Ownership::expects);
    let task = CallTask {
        handover: Handover::expecting(expects, now),
        ownership,
        farewell: Departure::CallEnded,
        sockets,
        services,
        handle: handle.clone(),
        voice: group.settings.voice,
        source,
        call: Call::new(settings(&group, broadcaster.is_some()), source, now),
        group,
        decrypted: Vec::new(),
        legs: BTreeMap::new(),
        leg_of: HashMap::new(),
        bearers: HashMap::new(),
        broadcaster,
        originator: None,
        origination: None,
        first_invitees: Vec::new(),
        invitations: HashMap::new(),
        postponed: BTreeMap::new(),
        urgency: Urgency::Normal,
        declared_by: None,
        outcomes: FuturesUnordered::new(),
        review: Review::after_a_round(now),
        first_checkpoint: Some(now + Duration::from_millis(random() % CHECKPOINT_SPREAD_MS)),
        pace: Pace::default(),
        voice_cost: VoiceCost::default(),
        started: false,
        ending: false,
    };
    Ok((handle, task.run(inbox)))
}

fn settings(group: &Group, broadcast: bool) -> CallSettings {
    let mut settings = group.settings.clone();
    if broadcast {
        (settings.floor.broadcast, settings.floor.hang_time) = (true, Some(BROADCAST_HANG_TIME));
    }
    settings
}

enum Wake {
    Voice(io::Result<Received>),
    Floor(io::Result<Received>),
    Timer,
    Review,
    Command(Command),
    Outcome(Outcome),
}

impl CallTask {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) {
        let (mut voice, mut floor) = ([0; MAX_DATAGRAM], [0; MAX_DATAGRAM]);
        let mut timer = pin!(sleep_until(self.review.due.into()));
        if let Some(first) = inbox.recv().await {
            self.on_command(first, Instant::now());
            self.send_first_invitations().await;
            self.settle();
        }
        while !self.ending {
            // Setting a timer takes a lock, so one that is merely early is left to fire.
            let review_at = self.review.due;
            let due = self.call.deadline().map_or(review_at, |due| due.min(review_at)).into();
            if due < timer.deadline() || timer.is_elapsed() {
                timer.as_mut().reset(due);
            }
            let wake = tokio::select! {
                received = self.sockets.voice.recv(&mut voice) => Wake::Voice(received),
                received = self.sockets.floor.recv(&mut floor) => Wake::Floor(received),
                () = &mut timer => Wake::Timer,
                () = ready(()), if self.review.hurried => Wake::Review,
                Some(command) = inbox.recv() => Wake::Command(command),
                Some(outcome) = self.outcomes.next() => Wake::Outcome(outcome),
            };
            let began = Instant::now();
            match wake {
                Wake::Voice(Ok(received)) => self.voice_cost.begin(received, &voice),
                _ => self.read_voice_dry(&mut voice),
            }
            let now = Instant::now();
            match wake {
                Wake::Voice(Ok(received)) => self.on_datagram(Port::Voice, received, &voice, now),
                Wake::Floor(Ok(received)) => self.on_datagram(Port::Floor, received, &floor, now),
                Wake::Voice(Err(_)) | Wake::Floor(Err(_)) => {}
                Wake::Timer => {
                    if self.call.deadline().is_some_and(|due| due <= now) {
                        self.call.on_timer(now, &mut self.sockets);
                    }
                    if review_at <= now {
                        self.on_review_due(now);
                    }
                }
                Wake::Review => self.on_review_due(now),
                Wake::Command(command) => {
                    // A request may follow hard on the answer that makes its dialog.
                    while let Some(Some(outcome)) = self.outcomes.next().now_or_never() {
                        self.on_outcome(outcome, now);
                    }
                    self.on_command(command, now);
                    self.send_first_invitations().await;
                }
                Wake::Outcome(outcome) => self.on_outcome(outcome, now),
            }
            self.settle();
            self.voice_cost.end(&self.services.metrics);
            self.pace.after_work(began).await;
        }
        let byes = self.close(inbox).await;
        _ = timeout(BYE_WAIT, join_all(byes)).await;
    }

    /// No answer is looked at meanwhile, so that nobody talks before all have been asked.
    async fn send_first_invitations(&mut self) {
        for invitee in std::mem::take(&mut self.first_invitees) {
            let began = Instant::now();
            self.invite(invitee);
            self.pace.after_work(began).await;
        }
    }

    fn on_review_due(&mut self, now: Instant) {
        self.continue_review(now);
        self.invite_postponed();
        match self.first_checkpoint.take_if(|due| *due <= now) {
            Some(_) => self.sockets.meter.checkpoint(now),
            None => self.sockets.meter.checkpoint_if_due(now),
        }
    }

    /// Voice that was sent before a Release, or came before a timer ran out, must go first.
    fn read_voice_dry(&mut self, buffer: &mut [u8]) {
        for _ in 0..VOICE_BACKLOG {
            let Ok(Some(received)) = self.sockets.voice.try_recv(buffer) else { return };
            self.voice_cost.begin(received, buffer);
            self.on_datagram(Port::Voice, received, buffer, Instant::now());
            self.voice_cost.end(&self.services.metrics);
        }
    }

    fn on_datagram(&mut self, port: Port, received: Received, buffer: &[u8], now: Instant) {
        let taken = match received {
            Received::Oversized { .. } => Err(Dropped::Oversized),
            Received::Packet { len, from } => {
                let datagram = &buffer[..len];
                self.sockets.meter.arrived(datagram, now);
                let sender = self.sockets.identify(port, from, datagram, &mut self.decrypted, now);
                sender.and_then(|(leg, packet)| match port {
                    Port::Voice => self.call.on_voice_port(leg, packet, now, &mut self.sockets),
                    Port::Floor if is_floor_request(packet) && self.handover.holds_floor(now) => {
                        Ok(())
                    }
                    Port::Floor => self.call.on_floor_port(leg, packet, now, &mut self.sockets),
                })
            }
        };
        self.sockets.meter.handled(port, taken.is_ok(), now);
        let Err(dropped) = taken else { return };
        self.voice_cost.discard();
        let port =
            if port == Port::Voice { telemetry::Port::Voice } else { telemetry::Port::Floor };
        self.services.metrics.drops.count(port, dropped.into());
    }

    fn on_command(&mut self, command: Command, now: Instant) {
        match command {
            _ if self.ending => command.decline(&self.services),
            Command::Join(join, invitees) => self.on_join(*join, invitees, now),
            Command::Invite(invitee) => self.invite_late(*invitee),
            Command::InDialog(user, request) => {
                self.on_in_dialog(&user, request.0, &request.1, now)
            }
            Command::Report(user, incoming, status) => {
                match self.take_report(&user, &status, now) {
                    Ok(()) => drop(incoming.respond(Response::new(200))),
                    Err(refusal) => self.services.refuse(*incoming, refusal),
                }
            }
            Command::Coverage { user, bearer, covered } => {
                self.on_coverage(&user, bearer, covered, now)
            }
            Command::Registered { user, peer, is_new } => self.on_registered(&user, peer, is_new),
            Command::Dismiss { user, reason } => self.dismiss(&user, reason, now),
            Command::Configure(group) => self.configure(group, now),
            Command::Lend(outlet, address) => {
                let (group, tmgi) = (self.handle.group.clone(), outlet.tmgi);
                self.sockets.add_outlet(*outlet);
                self.call.lend(tmgi, address, now, &mut self.sockets);
                tracing::info!(%group, %tmgi, %address, "mapped");
                self.services.publish(Event::Mapped { group, tmgi, address });
            }
            Command::Recall(tmgi) => {
                self.report_unmapping(|mapped| mapped == tmgi);
                self.call.recall(tmgi, now, &mut self.sockets);
            }
            Command::Revoke => self.call.revoke(now, &mut self.sockets),
            Command::View(reply) if self.started => _ = reply.send(self.view()),
            Command::View(_) => {}
            Command::Checkpoint(done) => {
                self.sockets.meter.checkpoint(now);
                _ = done.send(());
            }
            Command::End => self.ending = true,
            Command::Pause(reply) => self.handover.awaits_pause = Some(reply),
            Command::Moved => (self.ending, self.farewell) = (true, Departure::Moved),
        }
    }

    fn on_outcome(&mut self, outcome: Outcome, now: Instant) {
        match outcome {
            Outcome::Acknowledged { user, call_id, ack } => self.on_ack(&user, &call_id, ack, now),
            Outcome::Invited { user, call_id, answer } => {
                self.on_invited(&user, &call_id, answer, now)
            }
            Outcome::Refreshed { user, call_id, answer } => {
                self.on_refreshed(&user, &call_id, answer, now);
            }
            Outcome::Withdrawn => _ = self.origination.take_if(|waiting| waiting.is_cancelled()),
        }
    }

    /// Acts on what the machines have to tell, and sees whether the call is over.
    fn settle(&mut self) {
        while let Some(event) = self.call.poll_event() {
            let group = self.handle.group.clone();
            match event {
                CallEvent::Talkers => {
                    self.services.publish(Event::Talkers { group, talkers: self.talkers() });
                }
                CallEvent::Switched { leg, channel } => self.note_channel(leg, channel),
                CallEvent::Demand { tmgi, demand } => {
                    let call = self.handle.clone();
                    self.tell_bearer(tmgi, bearer::Command::Demand { call, demand });
                }
                CallEvent::Returned { tmgi } => {
                    self.tell_bearer(tmgi, bearer::Command::Returned(group))
                }
                CallEvent::Inactive => self.ending |= self.started,
            }
        }
        self.sockets.meter.follow(&mut self.call);
        let is_idle = || self.call.talkers().next().is_none() && self.origination.is_none();
        self.handover.review(self.legs.len(), is_idle);
        let awaits_an_answer = self.origination.is_some() && !self.invitations.is_empty();
        let least = if self.originator.is_some() { 2 } else { 1 };
        self.ending |= self.legs.len() < least && !awaits_an_answer;
    }

    fn tell_bearer(&self, tmgi: Tmgi, command: bearer::Command) {
        if let Some(bearer) = self.bearers.get(&tmgi) {
            bearer.send(command);
        }
    }

    fn report_unmapping(&self, concerns: impl Fn(Tmgi) -> bool) {
        for (tmgi, ..) in self.call.subchannels().filter(|&(tmgi, ..)| concerns(tmgi)) {
            let group = self.handle.group.clone();
            tracing::info!(%group, %tmgi, "unmapped");
            self.services.publish(Event::Unmapped { group, tmgi });
        }
    }

    /// Ends the call, and gives the BYEs that are under way.
    async fn close(mut self, mut inbox: mpsc::UnboundedReceiver<Command>) -> Vec<Outgoing> {
        let group = self.handle.group.clone();
        self.report_unmapping(|_| true);
        match self.farewell {
            Departure::Moved => self.call.unmap_all(Instant::now(), &mut self.sockets),
            _ => self.call.close(Instant::now(), &mut self.sockets),
        }
        // Pools know a call by its group, so they must hear of this before the next can start.
        for bearer in self.bearers.values() {
            bearer.send(bearer::Command::CallEnded(group.clone()));
        }
        self.give_up_origination();
        self.sockets.meter.close_all(self.farewell);
        let mut byes = Vec::new();
        for leg in std::mem::take(&mut self.legs).into_values() {
            let began = Instant::now();
            byes.extend(self.see_off(leg, self.farewell));
            self.pace.after_work(began).await;
        }
        if self.started {
            tracing::info!(%group, "call ended");
            self.services.metrics.calls.dec();
            self.services.publish(Event::CallEnded { group: group.clone() });
        }
        // The group's next call may need these very ports.
        drop(self.sockets);
        inbox.close();
        while let Ok(command) = inbox.try_recv() {
            command.decline(&self.services);
        }
        self.services.notify(Notice::CallEnded(group));
        byes
    }
}
