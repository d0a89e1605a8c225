//! Our own control messages, in RTCP APP packets named `BMSC`. `docs/protocol.md` has the layouts.
//!
//! A reader ignores bytes after the last value that it knows, so each message can grow.

use super::Dropped;
use super::app::{self, App, Reader, put_text};
use super::presence::Presence;
use crate::terms::Hears;
use crate::{Ssrc, Tmgi, UserId};

/// How often a server sends a bearer's beacon.
pub const BEACON_INTERVAL: std::time::Duration = crate::deadline::ms(250);

/// Between a UE's keep-alives. It bounds how long a changed NAT binding, or a lost message, goes unnoticed.
pub const KEEP_ALIVE_INTERVAL: std::time::Duration = crate::deadline::ms(1000);
/// The same while it only listens on a healthy bearer, and so needs nothing by unicast.
pub const KEEP_ALIVE_AT_REST: std::time::Duration = crate::deadline::ms(5000);

pub(super) const NAME: &[u8; 4] = b"BMSC";

/// How far the call has come, so that a listener can tell what it has missed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Progress {
    /// The server's clock, in milliseconds.
    pub sent_at: u32,
    /// The version of the present [`Roster`].
    pub roster: u32,
    /// Each running stream, with the number of its packets sent so far.
    pub sent: Vec<(Ssrc, u16)>,
}

/// Fills a silence on a subchannel: without it, a dead bearer looks like a quiet talker.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Heartbeat {
    /// The service ID of the bearer's TMGI.
    pub service: u32,
    pub number: u16,
    /// Another packet follows within this many milliseconds.
    pub next_due: u16,
    pub progress: Progress,
}

/// A talker's part while one overrides another (rule 4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Ordinary,
    Overriding,
    Overridden,
}

impl Hears {
    /// Whether someone with this hearing rule hears a talker in `role`.
    pub fn includes(self, role: Role) -> bool {
        !matches!(
            (self, role),
            (Self::Overriding, Role::Overridden) | (Self::Overridden, Role::Overriding)
        )
    }
}

/// One talk burst.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Burst {
    pub stream: Ssrc,
    pub talker: UserId,
    pub sent: u16,
    pub ended: bool,
    /// The talker's role from each of these sequence numbers on. Before the first it is ordinary.
    pub roles: Vec<(u16, Role)>,
}

/// The running bursts and the latest finished ones.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Roster {
    pub version: u32,
    /// The stream that the next burst will be.
    pub next_stream: Ssrc,
    pub bursts: Vec<Burst>,
}

/// What a UE believes of its own part in the floor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It neither has the floor nor wants it.
    Listening,
    Granted,
    /// It is asking, queued or letting go: its floor messages speak for it.
    Busy,
}

impl From<u8> for Standing {
    fn from(byte: u8) -> Self {
        match byte {
            0 => Self::Listening,
            1 => Self::Granted,
            _ => Self::Busy,
        }
    }
}

/// From a UE: keeps its NAT bindings open, and lets the server correct what it believes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeepAlive {
    pub token: u64,
    /// The UE's clock, in milliseconds.
    pub sent_at: u32,
    /// The version of the roster that it has.
    pub roster: u32,
    /// The sequence number of its latest Floor Request or Release.
    pub floor_sequence: u16,
    pub standing: Standing,
    /// Loss on the subchannel that it listens to, in percent.
    pub loss: u8,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ContinuityMessage {
    Heartbeat(Heartbeat),
    Roster(Roster),
    KeepAlive(KeepAlive),
    /// `echo` is the keep-alive's `sent_at`.
    KeepAliveAnswer {
        echo: u32,
        by_mbms: bool,
        progress: Progress,
    },
    /// Goes before a Floor Release, which may overtake voice: the last RTP sequence number sent.
    BurstEnd {
        last: u16,
    },
    /// Shows that a bearer's general purpose subchannel works while no group is mapped.
    Beacon {
        tmgi: Tmgi,
    },
    /// Off-network.
    Presence(Presence),
    /// In a cluster it follows each Map and heartbeat, and tells a group's later owner from an earlier.
    Epoch(u64),
}

impl ContinuityMessage {
    pub(super) fn parse(app: &App<'_>) -> Result<Option<Self>, Dropped> {
        if !matches!(app.subtype, 0..=6 | 8) {
            return Ok(None);
        }
        Self::read(app.subtype, &mut Reader(app.data)).map(Some).ok_or(Dropped::Malformed)
    }

    fn read(subtype: u8, r: &mut Reader<'_>) -> Option<Self> {
        Some(match subtype {
            0 => Self::Heartbeat(Heartbeat {
                service: r.u32()?,
                number: r.u16()?,
                next_due: r.u16()?,
                progress: Progress::read(r)?,
            }),
            1 => Self::Roster(Roster {
                version: r.u32()?,
                next_stream: r.ssrc()?,
                bursts: r.list(Burst::read)?,
            }),
            2 => Self::KeepAlive(KeepAlive {
                token: u64::from_be_bytes(r.array()?),
                sent_at: r.u32()?,
                roster: r.u32()?,
                floor_sequence: r.u16()?,
                standing: r.u8()?.into(),
                loss: r.u8()?,
            }),
            3 => Self::KeepAliveAnswer {
                echo: r.u32()?,
                by_mbms: r.u8()? != 0,
                progress: Progress::read(r)?,
            },
            4 => Self::BurstEnd { last: r.u16()? },
            5 => Self::Beacon { tmgi: Tmgi::from_bytes(&r.list(Reader::u8)?).ok()? },
            6 => Self::Presence(Presence::read(r)?),
            _ => Self::Epoch(u64::from_be_bytes(r.array()?)),
        })
    }

    pub fn to_bytes(&self, ssrc: Ssrc) -> Vec<u8> {
        let packet =
            |subtype: u8, fill: &dyn Fn(&mut Vec<u8>)| app::packet(subtype, Some(ssrc), NAME, fill);
        match self {
            Self::Heartbeat(heartbeat) => packet(0, &|out| {
                out.extend(heartbeat.service.to_be_bytes());
                out.extend(heartbeat.number.to_be_bytes());
                out.extend(heartbeat.next_due.to_be_bytes());
                heartbeat.progress.write(out);
            }),
            Self::Roster(roster) => packet(1, &|out| {
                out.extend(roster.version.to_be_bytes());
                out.extend(roster.next_stream.0.to_be_bytes());
                out.push(roster.bursts.len() as u8);
                roster.bursts.iter().for_each(|burst| burst.write(out));
            }),
            Self::KeepAlive(alive) => packet(2, &|out| {
                out.extend(alive.token.to_be_bytes());
                out.extend(alive.sent_at.to_be_bytes());
                out.extend(alive.roster.to_be_bytes());
                out.extend(alive.floor_sequence.to_be_bytes());
                out.extend([alive.standing as u8, alive.loss]);
            }),
            Self::KeepAliveAnswer { echo, by_mbms, progress } => packet(3, &|out| {
                out.extend(echo.to_be_bytes());
                out.push((*by_mbms).into());
                progress.write(out);
            }),
            Self::BurstEnd { last } => packet(4, &|out| out.extend(last.to_be_bytes())),
            Self::Epoch(epoch) => packet(8, &|out| out.extend(epoch.to_be_bytes())),
            Self::Presence(presence) => packet(6, &|out| presence.write(out)),
            Self::Beacon { tmgi } => packet(5, &|out| {
                let bytes = tmgi.to_bytes();
                out.push(bytes.len() as u8);
                out.extend(bytes);
            }),
        }
    }
}

impl Progress {
    fn read(r: &mut Reader<'_>) -> Option<Self> {
        let (sent_at, roster) = (r.u32()?, r.u32()?);
        Some(Self { sent_at, roster, sent: r.list(|r| Some((r.ssrc()?, r.u16()?)))? })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.sent_at.to_be_bytes());
        out.extend(self.roster.to_be_bytes());
        out.push(self.sent.len() as u8);
        for (stream, sent) in &self.sent {
            out.extend(stream.0.to_be_bytes());
            out.extend(sent.to_be_bytes());
        }
    }
}

impl Burst {
    /// Bytes on the wire.
    pub(crate) fn size(&self) -> usize {
        9 + self.talker.as_str().len() + 3 * self.roles.len()
    }

    fn read(r: &mut Reader<'_>) -> Option<Self> {
        let roles = [Role::Ordinary, Role::Overriding, Role::Overridden];
        Some(Self {
            stream: r.ssrc()?,
            sent: r.u16()?,
            ended: r.u8()? != 0,
            talker: r.text()?.parse().ok()?,
            roles: r.list(|r| Some((r.u16()?, *roles.get(usize::from(r.u8()?))?)))?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.stream.0.to_be_bytes());
        out.extend(self.sent.to_be_bytes());
        out.push(self.ended.into());
        put_text(out, self.talker.as_str());
        out.push(self.roles.len() as u8);
        for &(from, role) in &self.roles {
            out.extend(from.to_be_bytes());
            out.push(role as u8);
        }
    }
}
