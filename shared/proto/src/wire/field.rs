//! The fields of floor control messages (TS 24.380 clause 8.2.3).

use std::ops::BitOr;

use super::app::{Reader, put_field, put_text};
use crate::terms::Urgency;
use crate::{Priority, Ssrc};

/// The Floor Indicator: what kind of call this is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    pub const NORMAL: Self = Self(0x8000);
    pub const BROADCAST: Self = Self(0x4000);
    pub const EMERGENCY: Self = Self(0x1000);
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    pub const QUEUEING: Self = Self(0x0400);
    pub const DUAL_FLOOR: Self = Self(0x0200);
    pub const MULTI_TALKER: Self = Self(0x0080);

    /// Whether any of the bits of `other` is set.
    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// These bits if `condition` holds, else none.
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self(0) }
    }
}

impl BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl From<Urgency> for Indicator {
    fn from(urgency: Urgency) -> Self {
        match urgency {
            Urgency::Normal => Self::NORMAL,
            Urgency::ImminentPeril => Self::IMMINENT_PERIL,
            Urgency::Emergency => Self::EMERGENCY,
        }
    }
}

/// The path of a request that a non-controlling function has relayed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TrackInfo {
    pub queueing: bool,
    pub participant_type: String,
    pub references: Vec<u32>,
}

/// One field. Users and groups are full URIs here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Field {
    Priority(Priority),
    /// Seconds: of talk time in a Granted, and before the next request in a Revoke.
    Duration(u16),
    RejectCause {
        cause: u16,
        phrase: String,
    },
    QueueInfo {
        position: u8,
        priority: Priority,
    },
    GrantedParty(String),
    PermissionToRequest(bool),
    UserId(String),
    QueueSize(u16),
    Sequence(u16),
    QueuedUserId(String),
    Source(u16),
    TrackInfo(TrackInfo),
    /// The subtype that a Floor Ack is for.
    MessageType(u8),
    Indicator(Indicator),
    Ssrc(Ssrc),
    GrantedUsers(Vec<String>),
    Ssrcs(Vec<Ssrc>),
    FunctionalAlias(String),
    FunctionalAliases(Vec<String>),
    Location {
        kind: u8,
        value: Vec<u8>,
    },
    QueuedRequestsPurpose(u16),
    QueuedUsers(Vec<String>),
    ResponseState(u16),
    MediaFlow {
        resume: bool,
    },
    RevokeUserId(String),
    /// A field that we do not read, or whose value is malformed.
    Other {
        id: u8,
        value: Vec<u8>,
    },
}

impl Field {
    pub(super) fn parse(id: u8, value: &[u8]) -> Self {
        Self::read(id, Reader(value)).unwrap_or_else(|| Self::Other { id, value: value.to_vec() })
    }

    fn read(id: u8, mut r: Reader<'_>) -> Option<Self> {
        let rest = |r: Reader<'_>| String::from_utf8(r.0.to_vec()).ok();
        let uris = |mut r: Reader<'_>| r.list(|r| r.text().map(str::to_owned));
        Some(match id {
            0 => Self::Priority(Priority(r.u8()?)),
            1 => Self::Duration(r.u16()?),
            2 => Self::RejectCause { cause: r.u16()?, phrase: rest(r).unwrap_or_default() },
            3 => Self::QueueInfo { position: r.u8()?, priority: Priority(r.u8()?) },
            4 => Self::GrantedParty(rest(r)?),
            5 => Self::PermissionToRequest(r.u16()? != 0),
            6 => Self::UserId(rest(r)?),
            7 => Self::QueueSize(r.u16()?),
            8 => Self::Sequence(r.u16()?),
            9 => Self::QueuedUserId(rest(r)?),
            10 => Self::Source(r.u16()?),
            11 => {
                let queueing = r.u8()? != 0;
                let participant_type = r.text()?.to_owned();
                r.bytes(participant_type.len().next_multiple_of(4) - participant_type.len())?;
                let references = std::iter::from_fn(|| r.u32()).collect();
                Self::TrackInfo(TrackInfo { queueing, participant_type, references })
            }
            12 => Self::MessageType(r.u8()?),
            13 => Self::Indicator(Indicator(r.u16()?)),
            14 => Self::Ssrc(r.ssrc()?),
            15 => Self::GrantedUsers(uris(r)?),
            16 => {
                let [count, _] = r.array()?;
                Self::Ssrcs((0..count).map(|_| r.ssrc()).collect::<Option<_>>()?)
            }
            17 => Self::FunctionalAlias(rest(r)?),
            18 => Self::FunctionalAliases(uris(r)?),
            19 => Self::Location { kind: r.u8()?, value: r.0.to_vec() },
            21 => Self::QueuedRequestsPurpose(r.u16()?),
            22 => Self::QueuedUsers(uris(r)?),
            23 => Self::ResponseState(r.u16()?),
            24 => Self::MediaFlow { resume: r.u8()? & 0x80 != 0 },
            25 => Self::RevokeUserId(rest(r)?),
            _ => return None,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let bytes = |out: &mut Vec<u8>, id: u8, value: &[u8]| {
            put_field(out, id, |out| out.extend(value));
        };
        let uris = |out: &mut Vec<u8>, id: u8, uris: &[String]| {
            put_field(out, id, |out| {
                out.push(uris.len() as u8);
                uris.iter().for_each(|uri| put_text(out, uri));
            });
        };
        match self {
            Self::Priority(priority) => bytes(out, 0, &[priority.0, 0]),
            Self::Duration(seconds) => bytes(out, 1, &seconds.to_be_bytes()),
            Self::RejectCause { cause, phrase } => {
                bytes(out, 2, &[&cause.to_be_bytes(), phrase.as_bytes()].concat());
            }
            Self::QueueInfo { position, priority } => bytes(out, 3, &[*position, priority.0]),
            Self::GrantedParty(uri) => bytes(out, 4, uri.as_bytes()),
            Self::PermissionToRequest(may) => bytes(out, 5, &[0, u8::from(*may)]),
            Self::UserId(uri) => bytes(out, 6, uri.as_bytes()),
            Self::QueueSize(size) => bytes(out, 7, &size.to_be_bytes()),
            Self::Sequence(number) => bytes(out, 8, &number.to_be_bytes()),
            Self::QueuedUserId(uri) => bytes(out, 9, uri.as_bytes()),
            Self::Source(source) => bytes(out, 10, &source.to_be_bytes()),
            Self::TrackInfo(track) => put_field(out, 11, |out| {
                out.push(track.queueing.into());
                put_text(out, &track.participant_type);
                out.resize(out.len().next_multiple_of(4), 0);
                out.extend(track.references.iter().flat_map(|reference| reference.to_be_bytes()));
            }),
            Self::MessageType(subtype) => bytes(out, 12, &[*subtype, 0]),
            Self::Indicator(indicator) => bytes(out, 13, &indicator.0.to_be_bytes()),
            Self::Ssrc(ssrc) => bytes(out, 14, &(u64::from(ssrc.0) << 16).to_be_bytes()[2..]),
            Self::GrantedUsers(users) => uris(out, 15, users),
            Self::Ssrcs(ssrcs) => put_field(out, 16, |out| {
                out.extend([ssrcs.len() as u8, 0]);
                out.extend(ssrcs.iter().flat_map(|ssrc| ssrc.0.to_be_bytes()));
            }),
            Self::FunctionalAlias(uri) => bytes(out, 17, uri.as_bytes()),
            Self::FunctionalAliases(aliases) => uris(out, 18, aliases),
            Self::Location { kind, value } => bytes(out, 19, &[&[*kind], &value[..]].concat()),
            Self::QueuedRequestsPurpose(purpose) => bytes(out, 21, &purpose.to_be_bytes()),
            Self::QueuedUsers(users) => uris(out, 22, users),
            Self::ResponseState(state) => bytes(out, 23, &state.to_be_bytes()),
            Self::MediaFlow { resume } => bytes(out, 24, &[u8::from(*resume) << 7, 0]),
            Self::RevokeUserId(uri) => bytes(out, 25, uri.as_bytes()),
            Self::Other { id, value } => bytes(out, *id, value),
        }
    }
}
