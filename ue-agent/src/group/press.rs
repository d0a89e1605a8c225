//! A press that needs signalling first: a call to be set up, or made urgent. Its voice is kept.

use std::time::Duration;

use mcptt_net::sip::Method;
use mcptt_net::telemetry::{Port, Reason};
use mcptt_proto::amr;
use mcptt_proto::body::Body;
use mcptt_proto::terms::{Packing, Urgency, VoiceFormat};
use mcptt_proto::ue::{Press, PressAnswer};
use mcptt_proto::wire::Dropped;
use mcptt_proto::wire::floor::DenyCause;
use mcptt_proto::wire::rtp::Rtp;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Group;
use super::dialog::with_urgency;
use super::transactions::Purpose;
use crate::config::Key;
use crate::signalling::{Failure, Outcome, PATIENCE};
use crate::{AgentEvent, ControlError, PressResult};

/// The longest that a press waits for signalling.
pub(super) const HOLD_LIMIT: Duration = Duration::from_secs(7);
/// Packets kept meanwhile: all of that time, at 20 ms each.
const MAX_HELD_PACKETS: usize = 400;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Wish {
    /// `None` when arriving voice keys the agent.
    pub(crate) press: Option<Press>,
    pub(crate) broadcast: bool,
}

impl Wish {
    pub(super) fn urgency(self) -> Urgency {
        self.press.map(|press| press.urgency).unwrap_or_default()
    }
}

pub(super) struct Held {
    pub(super) wish: Wish,
    voice: Vec<Vec<u8>>,
    give_up: Instant,
    /// When to try again after our re-INVITE crossed the server's.
    retry_at: Option<Instant>,
}

impl Held {
    fn new(wish: Wish) -> Self {
        Self { wish, voice: Vec::new(), give_up: Instant::now() + HOLD_LIMIT, retry_at: None }
    }

    pub(super) fn deadline(&self) -> Instant {
        self.retry_at.map_or(self.give_up, |retry_at| retry_at.min(self.give_up))
    }
}

impl Group {
    pub(super) fn on_press(&mut self, wish: Wish, reply: oneshot::Sender<PressResult>) {
        self.pressers.retain(|presser| !presser.is_closed());
        self.pressers.push(reply);
        self.last_wish = Some(wish);
        if self.call.is_none() {
            let has_other_ways = self.can_go_off_network() || self.context.is_in_a_cluster();
            if self.context.link().is_none() && !has_other_ways {
                return self.fail_press(&Failure::local(self.why_no_call()));
            }
            // The user is waiting, so a retry that was put off happens now.
            self.setup.retry_at = None;
        }
        self.held.get_or_insert_with(|| Held::new(wish)).wish = wish;
    }

    pub(super) fn on_release(&mut self) {
        self.last_wish = None;
        if self.held.is_some() {
            self.abandon_own_call();
            self.fail_press(&Failure::local("PTT was released before the server answered"));
        }
        if let Some(call) = &mut self.call {
            call.media.session.release(std::time::Instant::now());
        }
        if let Some(direct) = &mut self.direct {
            direct.participant.release(std::time::Instant::now());
        }
    }

    /// Keeps a press, and what has been said and not sent, for the call that takes this one's place.
    pub(super) fn hold_running_press(&mut self) {
        let Some(session) = self.call.as_mut().map(|call| &mut call.media.session) else { return };
        if session.is_pressed() && self.held.is_none() {
            let wish = self.last_wish.unwrap_or(Wish { press: None, broadcast: false });
            self.held = Some(Held {
                voice: session.take_unsent(std::time::Instant::now()),
                ..Held::new(wish)
            });
        }
    }

    /// PTT is down, and floor control has the press.
    pub(super) fn is_live(&self) -> bool {
        match &self.direct {
            Some(direct) => direct.participant.is_pressed(),
            None => self.call.as_ref().is_some_and(|call| call.media.session.is_pressed()),
        }
    }

    pub(super) fn on_voice(&mut self, packet: Vec<u8>) {
        let may_start_call = self.context.config.audio.key == Key::Voice
            && self.call.is_none()
            && self.direct.is_none()
            && self.setup.prearranged
            && self.setup.retry_at.is_none();
        if may_start_call && self.held.is_none() && Rtp::parse(&packet).is_ok() {
            self.held = Some(Held::new(Wish { press: None, broadcast: false }));
        }
        // Someone who already has the floor goes on talking during an upgrade.
        let is_live = self.is_live();
        match self.held.as_mut().filter(|_| !is_live) {
            Some(held) if held.voice.len() < MAX_HELD_PACKETS => held.voice.push(packet),
            Some(_) => self.context.drops.count(Port::RtpIn, Reason::OverLimit),
            None => _ = self.speak(&packet),
        }
    }

    /// Says whether the packet was taken.
    pub(super) fn speak(&mut self, packet: &[u8]) -> bool {
        let now = std::time::Instant::now();
        let (format, taken) = match (&mut self.direct, &mut self.call) {
            (Some(direct), _) => (Some(direct.format), direct.participant.speak(packet, now)),
            (None, Some(call)) => (Some(call.media.format), call.media.session.speak(packet, now)),
            (None, None) => (None, Err(Dropped::NotPermitted)),
        };
        format.into_iter().for_each(|format| self.check_format(packet, format));
        taken.inspect_err(|&dropped| self.context.drops.count(Port::RtpIn, dropped.into())).is_ok()
    }

    fn check_format(&mut self, packet: &[u8], VoiceFormat { payload_type, packing }: VoiceFormat) {
        if !self.format_checked
            && let Ok(rtp) = Rtp::parse(packet)
            && rtp.payload_type != payload_type
        {
            self.format_checked = true;
            tracing::warn!(
                "RTP on rtp_in has payload type {}, and is dropped: this group uses {payload_type}",
                rtp.payload_type
            );
        }
        if !self.format_checked
            && let Ok(rtp) = Rtp::parse(packet)
            && !amr::inspect(rtp.payload, packing).is_ok_and(|contents| contents.exact)
        {
            self.format_checked = true;
            let (ours, likely) = match packing {
                Packing::BandwidthEfficient => ("bandwidth-efficient", "octet-aligned"),
                Packing::OctetAligned => ("octet-aligned", "bandwidth-efficient"),
            };
            tracing::warn!(
                "a payload on rtp_in is not {ours} AMR-WB, which this group uses; most likely \
                 the application sends {likely} AMR-WB, so change that or the group's packing"
            );
        }
    }

    /// Takes a held press one step further.
    pub(super) fn advance_press(&mut self, now: Instant) {
        let Some(held) = &mut self.held else { return };
        held.retry_at.take_if(|retry_at| *retry_at <= now);
        let (urgency, may_send) = (held.wish.urgency(), held.retry_at.is_none());
        if held.give_up <= now {
            self.held = None;
            self.abandon_own_call();
            self.context.emit(AgentEvent::Timeout { group: self.id.clone() });
            return self
                .answer_pressers(&PressResult { answer: PressAnswer::Timeout, detail: None });
        }
        let (press, now) = (held.wish.press.into_iter(), now.into_std());
        match (&mut self.direct, &mut self.call) {
            (Some(direct), _) => match direct.air.problem() {
                // It would be granted the floor, and nobody would hear it.
                Some(problem) => return self.fail_press(&Failure::local(problem)),
                None => press.for_each(|press| direct.participant.press(press, now)),
            },
            (None, Some(call)) if urgency <= call.raised => {
                press.for_each(|press| call.media.session.press(press, now));
            }
            (None, call) => {
                if call.is_some() && may_send && !self.is_reinviting() {
                    self.reinvite(urgency, Purpose::Upgrade(urgency));
                }
                return;
            }
        }
        for packet in self.held.take().into_iter().flat_map(|held| held.voice) {
            self.speak(&packet);
        }
    }

    /// CANCELs the INVITE that a press has sent.
    fn abandon_own_call(&mut self) {
        let is_own = |purpose: &Purpose| matches!(purpose, Purpose::Invite(a) if a.prearranged);
        if self.transactions.any(is_own) {
            self.transactions.abandon(is_own);
            self.route_dialog(None);
        }
    }

    fn reinvite(&mut self, wanted: Urgency, purpose: Purpose) {
        let mut info = self.info_on_group();
        let (Some(call), Some(link)) = (&mut self.call, self.context.link()) else { return };
        let request = with_urgency(call.request(Method::Invite), &mut info, call.urgency, wanted);
        let request = request.carrying(&Body::of(&call.sdp).with(&info));
        self.send(&link, request, purpose, PATIENCE);
    }

    pub(super) fn on_upgrade_outcome(&mut self, urgency: Urgency, epoch: u64, outcome: Outcome) {
        match (self.on_dialog_outcome(epoch, outcome), &mut self.call, &mut self.held) {
            (Ok(_), Some(call), _) => {
                call.raised = urgency;
                let urgency = urgency.max(call.urgency);
                self.set_urgency(urgency);
            }
            (Err(Failure { status: None | Some(481 | 491 | 500), .. }), _, Some(held)) => {
                held.retry_at =
                    Some(Instant::now() + Duration::from_millis(fastrand::u64(50..250)));
            }
            (Err(failure), _, Some(_)) => self.fail_press(&failure),
            _ => {}
        }
    }

    pub(super) fn cancel_urgency(&mut self, reply: oneshot::Sender<Result<(), ControlError>>) {
        if let Some(direct) = &mut self.direct {
            direct.participant.cancel_urgency(std::time::Instant::now());
            return drop(reply.send(Ok(())));
        }
        let result = match (&self.call, self.context.link()) {
            (None, _) | (_, None) => Err(ControlError::NoCall(self.id.clone())),
            _ if self.is_reinviting() => {
                Err(ControlError::Refused("another change is under way; try again".to_owned()))
            }
            (Some(call), _) if call.urgency == Urgency::Normal => Ok(()),
            _ => return self.reinvite(Urgency::Normal, Purpose::Downgrade(reply)),
        };
        let _ = reply.send(result);
    }

    pub(super) fn on_downgrade_outcome(
        &mut self,
        epoch: u64,
        outcome: Outcome,
    ) -> Result<(), ControlError> {
        self.on_dialog_outcome(epoch, outcome).map_err(|f| ControlError::Refused(f.to_string()))?;
        self.set_urgency(Urgency::Normal);
        Ok(())
    }

    /// Ends any press that still waits for its answer.
    pub(super) fn fail_press(&mut self, failure: &Failure) {
        if self.held.take().is_none() && self.pressers.is_empty() {
            return;
        }
        // 480: nobody else in the group could be reached.
        let alone = failure.status == Some(480);
        let cause = if alone { DenyCause::OnlyOneParticipant } else { DenyCause::Other };
        let detail = failure.to_string();
        self.context.emit(AgentEvent::Denied {
            group: self.id.clone(),
            cause,
            detail: detail.clone(),
        });
        self.answer_pressers(&PressResult {
            answer: PressAnswer::Denied { cause },
            detail: Some(detail),
        });
    }

    pub(super) fn answer_pressers(&mut self, result: &PressResult) {
        for presser in self.pressers.drain(..) {
            let _ = presser.send(result.clone());
        }
    }
}
