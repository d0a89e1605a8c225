//! One UE's floor: presses are answered, releases take effect, and stale messages end no grant.

use std::time::Duration;

use mcptt_proto::ue::{Event, FloorState};
use mcptt_proto::wire::floor::Kind;
use mcptt_proto::wire::is_control;

use crate::network::{Way, floor_message};
use crate::{ms, secs};

const ANSWERED_WITHIN: Duration = secs(7);
/// A Release has taken effect by now, or has been repeated for as long as it ever is.
const RELEASED_WITHIN: Duration = ms(2300);
const REPEATS_FOR: Duration = secs(2);
/// The longest that the server makes a Release wait for the voice before it.
const HANDLING: Duration = ms(100);

/// The time since a UE sent a Release, while it has asked for nothing.
#[derive(Debug)]
struct LettingGo {
    first_sent: Duration,
    last_sent: Duration,
    arrived: Option<Duration>,
    /// An announcement ended the wait by coincidence, or an old Request came after the Release.
    /// Rule 3 leaves these to the unwanted Granted, which the final agreement checks.
    confused: bool,
}

#[derive(Debug, Default)]
pub(super) struct FloorCheck {
    pressed_at: Option<Duration>,
    letting_go: Option<LettingGo>,
    /// The floor message that the session is handling, and its place in the order of sending.
    handling: Option<(Kind, u64)>,
    /// The place of the Granted under which it has permission.
    grant: Option<u64>,
}

impl FloorCheck {
    pub(super) fn on_press(&mut self, now: Duration) {
        self.pressed_at.get_or_insert(now);
    }

    pub(super) fn on_sent(&mut self, packet: &[u8], now: Duration) {
        match floor_message(packet).map(|message| message.kind) {
            Some(Kind::Release) => {
                let first =
                    LettingGo { first_sent: now, last_sent: now, arrived: None, confused: false };
                self.letting_go.get_or_insert(first).last_sent = now;
            }
            Some(Kind::Request) => self.letting_go = None,
            // A gateway asks with its voice.
            _ if !is_control(packet) => self.letting_go = None,
            _ => {}
        }
    }

    pub(super) fn on_arrival(&mut self, way: Way, kind: Option<Kind>, number: u64, now: Duration) {
        self.handling = kind.map(|kind| (kind, number));
        let Some(letting_go) = &mut self.letting_go else { return };
        match (way, kind) {
            (Way::Up(_), Some(Kind::Release)) => _ = letting_go.arrived.get_or_insert(now),
            (Way::Up(_), Some(Kind::Request)) => {
                letting_go.confused |= letting_go.arrived.is_some()
            }
            (_, Some(Kind::Taken | Kind::Idle | Kind::ReleaseMultiTalker)) => {
                letting_go.confused |= letting_go.arrived.is_none();
            }
            _ => {}
        }
    }

    pub(super) fn on_handled(&mut self) {
        self.handling = None;
    }

    pub(super) fn on_event(&mut self, event: &Event) -> Result<(), String> {
        if event.answer().is_some() {
            self.pressed_at = None;
        }
        let Event::Floor { state } = event else { return Ok(()) };
        let new_grant = self.handling.filter(|_| *state == FloorState::HasPermission);
        match (
            std::mem::replace(&mut self.grant, new_grant.map(|(_, number)| number)),
            self.handling,
        ) {
            (Some(grant), Some((kind @ (Kind::Taken | Kind::Idle), number))) if number < grant => {
                Err(format!("lost its grant to a {kind:?} that was sent before it"))
            }
            _ => Ok(()),
        }
    }

    /// `held` is whether the server has this UE as a talker, or in its queue.
    pub(super) fn on_time(&mut self, held: bool, now: Duration) -> Result<(), String> {
        if let Some(at) = self.pressed_at.filter(|&at| at + ANSWERED_WITHIN < now) {
            return Err(format!("has had no answer to its press at {at:?}"));
        }
        let Some(letting_go) = self.letting_go.take_if(|l| l.first_sent + RELEASED_WITHIN < now)
        else {
            return Ok(());
        };
        let excused = match letting_go.arrived {
            Some(arrived) => now <= arrived + HANDLING,
            None => letting_go.first_sent + REPEATS_FOR <= letting_go.last_sent,
        };
        if held && !excused && !letting_go.confused {
            let at = letting_go.first_sent;
            return Err(format!(
                "keeps the floor, or a place in the queue, that it let go of at {at:?}"
            ));
        }
        Ok(())
    }
}
