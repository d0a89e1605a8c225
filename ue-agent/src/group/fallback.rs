//! Takes a group off-network when the server is lost, and back between two bursts when it returns.

use std::time::Duration;

use tokio::time::Instant;

use super::Group;
use super::direct::Direct;
use crate::AgentEvent;

/// A link that is made again sooner than this, as after a change of address, was not lost.
const GRACE: Duration = Duration::from_millis(500);
/// How long those who have the server again wait for the rest, so that a crew goes back together.
const WAIT_FOR_CREW: Duration = Duration::from_secs(3);

/// When the group changes over, if nothing else does first.
#[derive(Default)]
pub(super) struct Fallback {
    leave_at: Option<Instant>,
    return_at: Option<Instant>,
}

impl Fallback {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.leave_at.or(self.return_at.filter(|due| Instant::now() < *due))
    }
}

impl Group {
    pub(super) fn can_go_off_network(&self) -> bool {
        self.context.crews.contains_key(&self.id)
    }

    pub(super) fn advance_fallback(&mut self, now: Instant) {
        if !self.can_go_off_network() {
            return;
        }
        let (has_link, has_server) =
            (self.context.link.borrow().is_ok(), !self.context.config.server.is_empty());
        let Fallback { leave_at, return_at } = &mut self.fallback;
        let Some(direct) = &mut self.direct else {
            *leave_at = (!has_link).then(|| leave_at.unwrap_or(now + GRACE));
            // A user who presses is not kept waiting.
            if leave_at.take_if(|due| *due <= now || !has_server || self.held.is_some()).is_some() {
                self.go_off_network(now);
            }
            return;
        };
        // Until it goes back, it is in both calls and hears both.
        let is_ready = has_link && (self.call.is_some() || self.setup.prearranged);
        *return_at = is_ready.then(|| return_at.unwrap_or(now + WAIT_FOR_CREW));
        let participant = &mut direct.participant;
        participant.set_awaits_server(has_server && !is_ready, now.into_std());
        let is_time = |due: &mut Instant| *due <= now || !participant.someone_awaits_server();
        if participant.is_between_bursts() && return_at.take_if(is_time).is_some() {
            self.end_direct();
            tracing::info!("back on the network");
            self.context.emit(AgentEvent::OnNetwork { group: self.id.clone() });
        }
    }

    fn go_off_network(&mut self, now: Instant) {
        let reason = self.context.link.borrow().as_ref().err().cloned().unwrap_or_default();
        self.hold_running_press();
        self.hang_up("the server is out of reach");
        self.direct = self.context.crews.get(&self.id).map(|crew| Box::new(Direct::new(crew, now)));
        tracing::info!(reason, "off-network");
        self.context.emit(AgentEvent::OffNetwork { group: self.id.clone(), reason });
    }

    pub(super) fn end_direct(&mut self) {
        let Some(direct) = &mut self.direct else { return };
        direct.participant.leave(std::time::Instant::now());
        self.totals.frames += direct.participant.frames();
        self.flush_direct();
        self.direct = None;
    }
}
