//! A group's off-network call: the traffic between its sockets and its `Participant`.

use std::time::Duration;

use mcptt_proto::UserId;
use mcptt_proto::delivery::Channel;
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::ue::off_network::{Output, Participant};
use mcptt_proto::wire::floor::DenyCause;
use tokio::time::Instant;

use super::Group;
use crate::context::Context;
use crate::off_network::{Air, Crew};
use crate::receive::Reading;
use crate::{AgentEvent, GroupStatus};

/// An agent that is alone joins afresh this often: a switch on the way may have forgotten it.
const REJOIN: Duration = Duration::from_secs(20);

pub(super) struct Direct {
    pub(super) participant: Participant,
    pub(super) air: Air,
    pub(super) format: VoiceFormat,
    rejoin_at: Instant,
}

impl Direct {
    pub(super) fn new(crew: &Crew, now: Instant) -> Self {
        let air = Air::open(crew);
        let participant = Participant::new(crew.fresh_settings(), std::time::Instant::now());
        Self { participant, air, format: crew.settings.voice, rejoin_at: now + REJOIN }
    }

    pub(super) fn read(&mut self, context: &Context, reading: &mut Reading) -> bool {
        self.air.read(reading, &context.drops, |port, packet| {
            self.participant.on_datagram(port, packet, std::time::Instant::now())
        })
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.participant.deadline().map(Instant::from_std)
    }

    /// Reads first, so that a stall of our own never looks like the others' silence.
    pub(super) fn run_timers(&mut self, context: &Context, now: Instant) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.read(context, &mut Reading::Now);
            self.participant.on_timer(std::time::Instant::now());
        }
        if !self.participant.status().participants.is_empty() {
            self.rejoin_at = now + REJOIN;
        } else if self.rejoin_at <= now {
            self.rejoin_at = now + REJOIN;
            self.air.rejoin();
        }
    }

    pub(super) fn describe(&self, user: &UserId, status: &mut GroupStatus) {
        let call = self.participant.status();
        status.session = call.call.map(|call| call.to_string());
        status.reason = self.air.problem().or(call.call.is_none().then(|| "setting up".to_owned()));
        (status.urgency, status.voice) = (call.urgency, Some(self.format));
        (status.channel, status.bearer, status.not_mbms) = (Channel::OffNetwork, None, None);
        (status.floor, status.talkers) = (call.floor, call.talkers.clone());
        status.pressed |= self.participant.is_pressed();
        status.participants = Some(with(user, call.participants.clone()));
        status.frames += self.participant.frames();
    }
}

fn with(user: &UserId, mut others: Vec<UserId>) -> Vec<UserId> {
    others.insert(others.partition_point(|other| other < user), user.clone());
    others
}

impl Group {
    /// Carries out all that the participant has decided.
    pub(super) fn flush_direct(&mut self) {
        while let Some(direct) = &mut self.direct
            && let Some(output) = direct.participant.poll()
        {
            let (context, group) = (&self.context, self.id.clone());
            match output {
                Output::Send { port, packet } => {
                    direct.air.send(direct.participant.source(), port, &packet)
                }
                Output::Play { stream, talker, packet } => {
                    let format = direct.format;
                    self.play(stream, Some(&talker), format, &packet);
                }
                Output::BurstEnded { stream } => self.end_burst(stream),
                Output::Event(event) => self.on_event(event),
                Output::SetupRequired => context.emit(AgentEvent::Denied {
                    group,
                    cause: DenyCause::GroupCallSetupRequired,
                    detail: "setting the call up again, and asking once more".to_owned(),
                }),
                Output::Joined { call } => {
                    tracing::info!(session = call, "joined off-network");
                    context.emit(AgentEvent::Joined { group, session: call.to_string() });
                }
                Output::Urgency(urgency) => context.emit(AgentEvent::Urgency { group, urgency }),
                Output::Participants(others) => {
                    context.emit(AgentEvent::Participants {
                        group,
                        participants: with(&context.user, others),
                    });
                }
            }
        }
    }
}
