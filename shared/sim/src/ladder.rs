//! A record of everything that was sent and said, to be read as a ladder diagram.

use std::fmt::Write;
use std::rc::Rc;
use std::time::Duration;

use mcptt_proto::wire::continuity::ContinuityMessage;
use mcptt_proto::wire::floor::{FloorMessage, Indicator, Kind};
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::wire::subchannel::SubchannelMessage;
use mcptt_proto::wire::{Control, is_control};

use crate::network::{Way, floor_message};
use crate::{Frame, Ue};

#[derive(Debug)]
pub(crate) enum Rung {
    /// `ue` is `None` for multicast.
    Packet {
        ue: Option<usize>,
        way: Way,
        packet: Rc<[u8]>,
        lost_for: Vec<usize>,
    },
    Note {
        ue: Option<usize>,
        text: String,
    },
}

/// It records nothing unless it is `kept`, since a seed that fails can be run again.
#[derive(Debug, Default)]
pub(crate) struct Ladder {
    pub(crate) kept: bool,
    pub(crate) rungs: Vec<(Duration, Rung)>,
}

impl Ladder {
    pub(crate) fn sent(&mut self, at: Duration, ue: Option<usize>, way: Way, packet: &Rc<[u8]>) {
        if self.kept {
            self.rungs
                .push((at, Rung::Packet { ue, way, packet: packet.clone(), lost_for: vec![] }));
        }
    }

    /// The packet that was just sent does not reach, or leave, this UE.
    pub(crate) fn lost(&mut self, ue: usize) {
        if let Some((_, Rung::Packet { lost_for, .. })) = self.rungs.last_mut() {
            lost_for.push(ue);
        }
    }

    pub(crate) fn note(&mut self, at: Duration, ue: Option<usize>, text: impl FnOnce() -> String) {
        if self.kept {
            self.rungs.push((at, Rung::Note { ue, text: text() }));
        }
    }

    /// The floor messages alone, as `alice > Request`, `Granted > alice` or `Idle > mbms`.
    pub(crate) fn exchange(&self, ues: &[Ue], from: usize) -> Vec<(Duration, String)> {
        let line = |(at, rung): &(Duration, Rung)| {
            let Rung::Packet { ue, way, packet, .. } = rung else { return None };
            let (message, name) =
                (brief(&floor_message(packet)?), ue.map_or("mbms", |ue| ues[ue].name()));
            let up = matches!(way, Way::Up(_));
            Some((
                *at,
                if up { format!("{name} > {message}") } else { format!("{message} > {name}") },
            ))
        };
        self.rungs[from..].iter().filter_map(line).collect()
    }

    /// With `all`, the voice, heartbeats and keep-alives that arrive as usual are shown too.
    pub(crate) fn render(&self, ues: &[Ue], all: bool) -> String {
        let name =
            |ue: Option<usize>, otherwise: &'static str| ue.map_or(otherwise, |ue| ues[ue].name());
        let mut out = String::new();
        for (at, rung) in &self.rungs {
            let line = match rung {
                Rung::Note { ue, text } => {
                    format!("{:>8}              {text}", name(*ue, "server"))
                }
                Rung::Packet { ue, way, packet, lost_for } => {
                    let (text, routine) = describe(packet, ues);
                    if routine && !all {
                        continue;
                    }
                    let arrow = match way {
                        Way::Up(_) => "---> server",
                        Way::Down => "<--- server",
                        _ => "<=== server",
                    };
                    let lost: Vec<_> = lost_for.iter().map(|&ue| ues[ue].name()).collect();
                    let fate = if lost.is_empty() {
                        String::new()
                    } else {
                        format!("  LOST for {}", lost.join(", "))
                    };
                    format!("{:>8} {arrow}  {text}{fate}", name(*ue, "mbms"))
                }
            };
            _ = writeln!(out, "{:>8.3} {line}", at.as_secs_f64());
        }
        out
    }
}

fn brief(message: &FloorMessage) -> String {
    let short =
        |uri: Option<&str>| uri.and_then(|uri| uri.split([':', '@']).nth(1)).map(str::to_owned);
    let detail = match message.kind {
        Kind::Taken => short(message.granted_party()),
        Kind::ReleaseMultiTalker => short(message.user()),
        Kind::Deny => Some(format!("{:?}", message.deny_cause())),
        Kind::Revoke => Some(format!("{:?}", message.revoke_cause())),
        Kind::PositionInfo => message.position().map(|position| position.to_string()),
        _ => None,
    };
    let detail = detail.map(|detail| format!("({detail})")).unwrap_or_default();
    let dual = if message.indicator().has(Indicator::DUAL_FLOOR) { " dual" } else { "" };
    format!("{:?}{detail}{dual}", message.kind)
}

/// A packet in a few words, and whether it is of a kind that comes all the time.
fn describe(packet: &[u8], ues: &[Ue]) -> (String, bool) {
    if !is_control(packet) {
        let voice = Rtp::parse(packet).ok().and_then(|rtp| Some((Frame::of(&rtp)?, rtp)));
        let Some((frame, rtp)) = voice else { return ("parity".to_owned(), true) };
        let talker = ues.get(frame.talker).map_or("?", Ue::name);
        let text = format!("voice {talker} {} as {:?} #{}", frame.number, rtp.ssrc, rtp.sequence);
        return (text, !rtp.marker);
    }
    match Control::parse_all(packet).ok().and_then(|messages| messages.into_iter().next()) {
        Some(Control::Floor(message)) => {
            let number = message.sequence().map(|number| format!(" #{number}")).unwrap_or_default();
            (brief(&message) + &number, false)
        }
        Some(Control::Subchannel(_, SubchannelMessage::Map { tmgi, .. })) => {
            (format!("Map {tmgi}"), true)
        }
        Some(Control::Subchannel(_, message)) => (format!("{message:?}"), false),
        Some(Control::Continuity(_, ContinuityMessage::Roster(roster))) => {
            (format!("{roster:?}"), true)
        }
        Some(Control::Continuity(_, message)) => (format!("{message:?}"), true),
        Some(Control::Nack(nack)) => (format!("NACK {:?} {:?}", nack.stream, nack.missing), false),
        None => ("garbage".to_owned(), false),
    }
}
