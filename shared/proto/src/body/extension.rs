//! Our own SDP attribute, `a=continuity`, which a client that knows only the standard ignores.
//!
//! ```text
//! a=continuity:1
//! a=continuity:1 token=00000000000004d2 source=7 start=12,10:250 hears=both heartbeat repair replay
//! a=continuity:1 source=7
//! ```
//!
//! The first is an agent's and the second the server's, both on a call's floor line. The third
//! names the SSRC of the beacons on an announced general purpose subchannel.

use std::collections::BTreeMap;
use std::fmt;

use sdp_types::Media;

use super::{BodyError, sdp, value};
use crate::Ssrc;
use crate::terms::{Continuity, Hears, Position};

const NAME: &str = "continuity";
const VERSION: &str = "1";

/// What one side of a call says about keep-alive, heartbeat, replay, repair and FEC.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Extension {
    /// It knows only the standard, or another version of the extension.
    #[default]
    Absent,
    /// An agent supports the extension.
    Supported,
    /// The server's terms.
    Terms(Continuity),
}

impl Extension {
    pub(super) fn read(media: &Media) -> Result<Self, BodyError> {
        let Some(found) = parameters(media) else { return Ok(Self::Absent) };
        let Some(token) = found.get("token") else { return Ok(Self::Supported) };
        let text = |name: &str| found.get(name).copied().unwrap_or_default();
        let hears = [Hears::Overriding, Hears::Overridden, Hears::Both]
            .into_iter()
            .find(|&hears| text("hears").eq_ignore_ascii_case(hears_name(hears)));
        Ok(Self::Terms(Continuity {
            token: u64::from_str_radix(token, 16)
                .map_err(|_| BodyError::invalid("continuity token", token))?,
            source: Ssrc(value("continuity source", text("source"))?),
            start: parse_position(text("start"))
                .ok_or_else(|| BodyError::invalid("continuity start", text("start")))?,
            hears: hears.unwrap_or_default(),
            unstoppable: found.contains_key("unstoppable"),
            heartbeat: found.contains_key("heartbeat"),
            repair: found.contains_key("repair"),
            replay: found.contains_key("replay"),
        }))
    }

    pub(super) fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Absent {
            return Ok(());
        }
        write!(f, "a={NAME}:{VERSION}")?;
        if let Self::Terms(terms) = self {
            write!(f, " token={:016x} source={}", terms.token, terms.source.0)?;
            write!(f, " start={} hears={}", PositionText(&terms.start), hears_name(terms.hears))?;
            let flags = [
                (terms.unstoppable, " unstoppable"),
                (terms.heartbeat, " heartbeat"),
                (terms.repair, " repair"),
                (terms.replay, " replay"),
            ];
            flags.iter().filter(|(set, _)| *set).try_for_each(|(_, flag)| f.write_str(flag))?;
        }
        f.write_str("\r\n")
    }
}

fn parameters(media: &Media) -> Option<BTreeMap<String, &str>> {
    sdp::values(&media.attributes, NAME).find_map(|value| {
        let mut words = value.split_whitespace();
        (words.next() == Some(VERSION)).then(|| words.map(sdp::parameter).collect())
    })
}

fn hears_name(hears: Hears) -> &'static str {
    match hears {
        Hears::Overriding => "overriding",
        Hears::Overridden => "overridden",
        Hears::Both => "both",
    }
}

pub(super) fn read_beacon(media: &Media) -> Result<Option<Ssrc>, BodyError> {
    let source = parameters(media).and_then(|found| found.get("source").copied());
    source.map(|text| value("continuity source", text).map(Ssrc)).transpose()
}

pub(super) fn write_beacon(f: &mut fmt::Formatter<'_>, Ssrc(source): Ssrc) -> fmt::Result {
    write!(f, "a={NAME}:{VERSION} source={source}\r\n")
}

/// Writes a position: the next stream, then `,stream:packet` for each open one.
pub(super) struct PositionText<'a>(pub(super) &'a Position);

impl fmt::Display for PositionText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.next_stream.0)?;
        let mut open = self.0.open.iter().take(Position::MAX_OPEN);
        open.try_for_each(|(Ssrc(stream), packet)| write!(f, ",{stream}:{packet}"))
    }
}

pub(super) fn parse_position(text: &str) -> Option<Position> {
    let mut items = text.split(',');
    let next_stream = Ssrc(items.next()?.parse().ok()?);
    let stream = |item: &str| {
        let (stream, packet) = item.split_once(':')?;
        Some((Ssrc(stream.parse().ok()?), packet.parse().ok()?))
    };
    let open = items.by_ref().take(Position::MAX_OPEN).map(stream).collect::<Option<_>>()?;
    items.next().is_none().then_some(Position { next_stream, open })
}
