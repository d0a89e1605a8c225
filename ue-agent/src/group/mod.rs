//! One task for each group. It owns the group's call: its dialog, its sockets and its `Session`.

mod dialog;
mod direct;
mod fallback;
mod media;
mod ownership;
mod press;
mod protection;
mod report;
mod setup;
mod transactions;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use mcptt_net::interface::Changes;
use mcptt_net::sip::Incoming;
use mcptt_net::sip::cluster::Owner;
use mcptt_net::telemetry::Reason;
use mcptt_proto::delivery::Channel;
use mcptt_proto::terms::Urgency;
use mcptt_proto::ue::{FloorState, Frames, Path};
use mcptt_proto::{GroupId, Tmgi};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};
use tracing::Instrument;

use self::dialog::Call;
use self::direct::Direct;
use self::fallback::Fallback;
use self::ownership::Ownership;
use self::press::Held;
pub(crate) use self::press::Wish;
use self::setup::Setup;
use self::transactions::{Purpose, Transactions};
use crate::context::{BurstRecorder, Context, Link, lock};
use crate::receive::{Reading, ready_if};
use crate::signalling::{PARTING, answer_to};
use crate::stations::Seat;
use crate::{ControlError, GroupStatus, PressResult};

/// Commands that may wait for the task, and the part of that room which packets may not take.
const COMMAND_QUEUE: usize = 2048;
const RESERVED: usize = 1024;

#[derive(Debug)]
pub(crate) enum Command {
    Press(Wish, oneshot::Sender<PressResult>),
    Release,
    /// A packet from `rtp_in`.
    Voice(Vec<u8>),
    /// A packet of a WAV file; the reply says whether it was taken.
    Talk(Vec<u8>, oneshot::Sender<bool>),
    CancelUrgency(oneshot::Sender<Result<(), ControlError>>),
    Status(oneshot::Sender<GroupStatus>),
    /// Answered when no INVITE of ours is under way.
    Settle(oneshot::Sender<()>),
    Request(Box<Incoming>),
    /// A datagram for this group from a general purpose subchannel.
    Map(Vec<u8>),
    BearerAnnounced,
    BearerLost(Tmgi),
    /// A node says who owns the group now, or that it no longer knows.
    Owner(Option<Owner>),
    Leave,
}

#[derive(Debug, Clone)]
pub(crate) struct GroupHandle {
    pub(crate) id: GroupId,
    commands: mpsc::Sender<Command>,
}

impl GroupHandle {
    pub(crate) fn spawn(context: &Arc<Context>, id: GroupId) -> Self {
        let (commands, inbox) = mpsc::channel(COMMAND_QUEUE);
        let span = tracing::info_span!("call", user = %context.user, group = %id);
        let (station, seat) = context.any_station();
        let group = Box::new(Group {
            context: station,
            seat,
            ownership: Ownership::default(),
            id: id.clone(),
            recorder: lock(&context.recorder).clone(),
            setup: Setup::default(),
            call: None,
            direct: None,
            fallback: Fallback::default(),
            last_wish: None,
            transactions: Transactions::default(),
            held: None,
            pressers: Vec::new(),
            settlers: Vec::new(),
            totals: Totals::default(),
            format_checked: false,
        });
        tokio::spawn(group.run(inbox).instrument(span));
        Self { id, commands }
    }

    /// Queues a command without waiting. It is dropped if the task has ended.
    pub(crate) fn tell(&self, command: Command) {
        if let Err(mpsc::error::TrySendError::Full(command)) = self.commands.try_send(command)
            && matches!(command, Command::Release | Command::Leave)
        {
            let commands = self.commands.clone();
            tokio::spawn(async move { commands.send(command).await.is_ok() });
        }
    }

    /// Queues a packet, unless a flood of them would crowd out the commands.
    pub(crate) fn offer(&self, packet: Command) -> Result<(), Reason> {
        if self.commands.capacity() <= RESERVED {
            return Err(Reason::OverLimit);
        }
        self.commands.try_send(packet).map_err(|_| Reason::NotPermitted)
    }

    pub(crate) async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, ControlError> {
        let (reply, answer) = oneshot::channel();
        let _ = self.commands.send(command(reply)).await;
        answer.await.map_err(|_| ControlError::Gone(self.id.clone()))
    }

    pub(crate) async fn status(&self) -> Result<GroupStatus, ControlError> {
        self.ask(Command::Status).await
    }

    pub(crate) async fn ended(&self) {
        self.commands.closed().await;
    }
}

/// The counts of the sessions that have ended, and the number of all sessions.
#[derive(Default)]
struct Totals {
    sessions: u64,
    switches: u64,
    frames: Frames,
}

struct Group {
    /// The registration with the group's server.
    context: Arc<Context>,
    seat: Seat,
    ownership: Ownership,
    id: GroupId,
    recorder: Option<BurstRecorder>,
    setup: Setup,
    call: Option<Call>,
    /// The off-network call. While there is one, it takes the presses.
    direct: Option<Box<Direct>>,
    fallback: Fallback,
    transactions: Transactions,
    /// A press that waits for signalling.
    held: Option<Held>,
    last_wish: Option<Wish>,
    /// Those who wait for the answer to a press.
    pressers: Vec<oneshot::Sender<PressResult>>,
    settlers: Vec<oneshot::Sender<()>>,
    totals: Totals,
    /// The warning about the format of `rtp_in` has been given.
    format_checked: bool,
}

type Links = watch::Receiver<Result<Link, String>>;

/// Waits for a change, says whether it was of the link, and gives both sources back.
async fn news(mut link: Links, mut changes: Changes) -> (bool, Links, Changes) {
    let is_link = tokio::select! {
        Ok(()) = link.changed() => true,
        () = changes.next() => false,
    };
    (is_link, link, changes)
}

impl Group {
    async fn run(mut self: Box<Self>, mut inbox: mpsc::Receiver<Command>) {
        // These outlive a turn of the loop: setting them up again would be much of a packet's cost.
        let mut news = pin!(news(self.context.link.subscribe(), Changes::subscribe()));
        let mut timer = pin!(sleep_until(Instant::now()));
        let mut watched = self.context.clone();
        loop {
            self.advance();
            if !Arc::ptr_eq(&watched, &self.context) {
                watched = self.context.clone();
                news.set(self::news(watched.link.subscribe(), Changes::subscribe()));
                continue;
            }
            let deadline = self.deadline();
            // One that is merely early is left to fire.
            if let Some(due) = deadline.filter(|due| *due < timer.deadline() || timer.is_elapsed())
            {
                timer.as_mut().reset(due);
            }
            let (transactions, call, direct) =
                (&mut self.transactions, &mut self.call, &mut self.direct);
            let mut read = |cx: &mut std::task::Context| {
                let reading = &mut Reading::WhenReady(cx);
                call.as_mut().is_some_and(|call| call.media.read(&self.context, reading))
                    | direct.as_mut().is_some_and(|direct| direct.read(&self.context, reading))
            };
            tokio::select! {
                // A request in a dialog must not overtake the response that made the dialog.
                biased;
                (sent, outcome) = poll_fn(|cx| transactions.poll(cx)) => self.on_outcome(sent, outcome),
                (is_link, link, changes) = &mut news => {
                    news.set(self::news(link, changes));
                    if is_link { self.on_link() } else { self.on_interfaces() }
                }
                Some(owner) = async { Some(self.ownership.search.as_mut()?.await) } => self.on_search_outcome(owner),
                command = inbox.recv() => {
                    // A stream of commands must not starve the sockets.
                    poll_fn(|cx| Poll::Ready(read(cx))).await;
                    self.flush();
                    match command {
                        None | Some(Command::Leave) => break,
                        Some(command) => self.on_command(command),
                    }
                }
                () = poll_fn(|cx| ready_if(read(cx))) => {}
                () = &mut timer, if deadline.is_some() => {}
            }
        }
        self.on_release();
        self.flush();
        self.end_direct();
        let bye = self.hang_up("left the group");
        // The end of the task shows that the recorder has been let go of.
        drop(self);
        if let Some(bye) = bye {
            let _ = answer_to(bye, PARTING).await;
        }
    }

    /// Does whatever is due, and sends whatever is ready.
    fn advance(&mut self) {
        let now = Instant::now();
        while let Some(sent) = self.transactions.pop_overdue(now) {
            self.on_outcome(sent, Err(mcptt_net::sip::Error::Timeout));
        }
        if let Some(call) = &mut self.call {
            call.media.run_timers(&self.context, now);
        }
        if let Some(direct) = &mut self.direct {
            direct.run_timers(&self.context, now);
        }
        self.advance_dialog(now);
        self.advance_ownership(now);
        self.advance_fallback(now);
        self.advance_press(now);
        self.advance_setup(now);
        self.flush();
        let is_setting_up = |direct: &Direct| direct.participant.status().call.is_none();
        if !self.is_inviting() && !self.direct.as_deref().is_some_and(is_setting_up) {
            for settler in self.settlers.drain(..) {
                let _ = settler.send(());
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let call = self.call.as_ref();
        [
            self.transactions.deadline(),
            self.setup.retry_at,
            self.fallback.deadline(),
            self.ownership.search_at,
            self.direct.as_deref().and_then(Direct::deadline),
            self.held.as_ref().map(Held::deadline),
            call.and_then(Call::deadline),
            call.and_then(|call| call.media.session.deadline()).map(Instant::from_std),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn on_command(&mut self, command: Command) {
        let now = std::time::Instant::now();
        if let Command::Map(datagram) = &command {
            self.note_map(datagram);
        }
        let media = self.call.as_mut().map(|call| &mut call.media);
        match (command, media) {
            (Command::Owner(Some(owner)), _) => _ = self.on_owner(&owner),
            (Command::Owner(None), _) => self.ownership.is_in_doubt = true,
            (Command::Press(wish, reply), _) => self.on_press(wish, reply),
            (Command::Release, _) => self.on_release(),
            (Command::Voice(packet), _) => self.on_voice(packet),
            (Command::Talk(packet, reply), _) => {
                _ = reply.send(self.is_live() && self.speak(&packet))
            }
            (Command::CancelUrgency(reply), _) => self.cancel_urgency(reply),
            (Command::Status(reply), _) => drop(reply.send(self.status())),
            (Command::Settle(reply), _) => self.settlers.push(reply),
            (Command::Request(incoming), _) => self.on_request(*incoming),
            (Command::Map(datagram), Some(media)) => {
                // A Map that is not for this session is no fault of its sender.
                let _ = media.session.on_datagram(Path::GeneralPurpose, &datagram, now);
            }
            (Command::BearerAnnounced, Some(media)) => media.repair(&self.context),
            (Command::BearerLost(tmgi), Some(media)) => media.session.on_bearer_lost(tmgi, now),
            (Command::Map(_) | Command::BearerAnnounced | Command::BearerLost(_), None)
            | (Command::Leave, _) => {}
        }
    }

    fn on_interfaces(&mut self) {
        self.direct.iter_mut().for_each(|direct| direct.air.repair());
        if let Some(call) = &mut self.call {
            call.media.repair(&self.context);
            call.media.session.keep_alive_now(std::time::Instant::now());
        }
    }

    fn is_inviting(&self) -> bool {
        self.transactions.any(|purpose| matches!(purpose, Purpose::Invite(_)))
    }

    fn status(&self) -> GroupStatus {
        let mut status = GroupStatus {
            id: self.id.clone(),
            session: None,
            reason: None,
            sip_sessions: self.totals.sessions,
            urgency: Urgency::Normal,
            voice: None,
            voice_address: None,
            floor_address: None,
            channel: Channel::Unicast,
            bearer: None,
            not_mbms: None,
            floor: FloorState::default(),
            pressed: self.held.is_some(),
            talkers: Vec::new(),
            participants: None,
            switches: self.totals.switches,
            frames: self.totals.frames,
        };
        match &self.call {
            Some(call) => call.describe(&mut status),
            None => status.reason = Some(self.why_no_call()),
        }
        self.direct.iter().for_each(|direct| direct.describe(&self.context.user, &mut status));
        if self.held.is_some() && status.floor == FloorState::default() {
            status.floor = FloorState::PendingRequest;
        }
        status
    }
}
