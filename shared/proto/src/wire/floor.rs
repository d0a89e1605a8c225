//! Floor control messages (TS 24.380 clause 8.2).

use serde::{Deserialize, Serialize};

use super::Dropped;
use super::app::{self, App};
pub use super::field::{Field, Indicator, TrackInfo};
use crate::{Priority, Ssrc};

pub(super) const NAME: &[u8; 4] = b"MCPT";
const ACK_BIT: u8 = 0x10;

/// The queue position of someone who is not in the queue.
pub const NOT_QUEUED: u8 = 254;
/// The Source field of an Ack from a UE.
pub const FROM_PARTICIPANT: u16 = 0;
/// The Source field of an Ack from the server.
pub const FROM_CONTROLLER: u16 = 2;

/// A message's subtype, without the acknowledgement bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Request = 0,
    Granted = 1,
    Taken = 2,
    Deny = 3,
    Release = 4,
    Idle = 5,
    Revoke = 6,
    RevokeRequest = 7,
    PositionRequest = 8,
    PositionInfo = 9,
    Ack = 10,
    MediaFlowControl = 11,
    QueuedRequests = 14,
    ReleaseMultiTalker = 15,
}

impl Kind {
    /// Some kinds are not defined with the acknowledgement bit set.
    fn from_subtype(subtype: u8) -> Option<Self> {
        Some(match subtype {
            0 => Self::Request,
            1 | 17 => Self::Granted,
            2 | 18 => Self::Taken,
            3 | 19 => Self::Deny,
            4 | 20 => Self::Release,
            5 | 21 => Self::Idle,
            6 => Self::Revoke,
            7 => Self::RevokeRequest,
            8 => Self::PositionRequest,
            9 | 25 => Self::PositionInfo,
            10 => Self::Ack,
            11 | 27 => Self::MediaFlowControl,
            14 | 30 => Self::QueuedRequests,
            15 => Self::ReleaseMultiTalker,
            _ => return None,
        })
    }
}

/// Why a request was denied: the Reject Cause of a Floor Deny.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum DenyCause {
    AnotherHasPermission = 1,
    OnlyOneParticipant = 3,
    RetryAfter = 4,
    ReceiveOnly = 5,
    NoResourceAvailable = 6,
    QueueFull = 7,
    /// Cause 2, an internal error of the server, is reported as this too.
    Other = 255,
    /// These three arise only off-network, and go as 255 with their names as the phrase (rule 5).
    GroupDoesNotExist,
    UnidentifiedParticipant,
    GroupCallSetupRequired,
}

impl DenyCause {
    const NAMED: [(Self, &str); 3] = [
        (Self::GroupDoesNotExist, "Group does not exist"),
        (Self::UnidentifiedParticipant, "Unidentified participant"),
        (Self::GroupCallSetupRequired, "Group call setup required"),
    ];

    pub fn field(self) -> Field {
        let named = Self::NAMED.into_iter().find(|&(cause, _)| cause == self);
        let (cause, phrase) = named.map_or((self, ""), |(_, phrase)| (Self::Other, phrase));
        Field::RejectCause { cause: cause as u16, phrase: phrase.to_owned() }
    }
}

/// Why the floor was taken away: the Reject Cause of a Floor Revoke.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum RevokeCause {
    OnlyOneUser = 1,
    TooLong = 2,
    NoPermission = 3,
    PreEmpted = 4,
    NoResources = 6,
    Other = 255,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FloorMessage {
    pub kind: Kind,
    pub ack_required: bool,
    pub ssrc: Ssrc,
    /// In wire order.
    pub fields: Vec<Field>,
}

/// The first field of a message that matches a pattern.
macro_rules! find {
    ($message:expr, $pattern:pat => $value:expr) => {
        $message.fields.iter().find_map(|field| match field {
            $pattern => Some($value),
            _ => None,
        })
    };
}

impl FloorMessage {
    pub fn new(kind: Kind, ssrc: Ssrc, fields: impl IntoIterator<Item = Field>) -> Self {
        Self { kind, ack_required: false, ssrc, fields: fields.into_iter().collect() }
    }

    /// The Floor Ack that this message asks for, if it does.
    pub fn ack(&self, ssrc: Ssrc, source: u16) -> Option<Self> {
        let fields = [Field::Source(source), Field::MessageType(self.kind as u8)];
        self.ack_required.then(|| Self::new(Kind::Ack, ssrc, fields))
    }

    pub(super) fn parse(ssrc: Ssrc, app: &App<'_>) -> Result<Option<Self>, Dropped> {
        let Some(kind) = Kind::from_subtype(app.subtype) else { return Ok(None) };
        let fields = app.fields()?.into_iter().map(|(id, value)| Field::parse(id, value)).collect();
        Ok(Some(Self { kind, ack_required: app.subtype & ACK_BIT != 0, ssrc, fields }))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let subtype = self.kind as u8 | if self.ack_required { ACK_BIT } else { 0 };
        app::packet(subtype, Some(self.ssrc), NAME, |out| {
            self.fields.iter().for_each(|field| field.write(out));
        })
    }

    pub fn priority(&self) -> Option<Priority> {
        find!(self, Field::Priority(priority) => *priority)
    }

    pub fn seconds(&self) -> Option<u16> {
        find!(self, Field::Duration(seconds) => *seconds)
    }

    pub fn deny_cause(&self) -> DenyCause {
        use DenyCause::*;
        let known = [
            AnotherHasPermission,
            OnlyOneParticipant,
            RetryAfter,
            ReceiveOnly,
            NoResourceAvailable,
            QueueFull,
        ];
        let phrase = find!(self, Field::RejectCause { cause: 255, phrase } => phrase.trim());
        let is_named =
            |&(_, name): &(_, &str)| phrase.is_some_and(|p| p.eq_ignore_ascii_case(name));
        let named = DenyCause::NAMED.into_iter().find(is_named).map(|(cause, _)| cause);
        known
            .into_iter()
            .find(|&cause| self.cause() == Some(cause as u16))
            .or(named)
            .unwrap_or(Other)
    }

    pub fn revoke_cause(&self) -> RevokeCause {
        use RevokeCause::*;
        let known = [OnlyOneUser, TooLong, NoPermission, PreEmpted, NoResources];
        known.into_iter().find(|&cause| self.cause() == Some(cause as u16)).unwrap_or(Other)
    }

    fn cause(&self) -> Option<u16> {
        find!(self, Field::RejectCause { cause, .. } => *cause)
    }

    pub fn position(&self) -> Option<u8> {
        find!(self, Field::QueueInfo { position, .. } => *position)
    }

    pub fn granted_party(&self) -> Option<&str> {
        find!(self, Field::GrantedParty(uri) => uri.as_str())
    }

    pub fn granted_users(&self) -> Option<&[String]> {
        find!(self, Field::GrantedUsers(uris) => uris.as_slice())
    }

    pub fn user(&self) -> Option<&str> {
        find!(self, Field::UserId(uri) => uri.as_str())
    }

    pub fn sequence(&self) -> Option<u16> {
        find!(self, Field::Sequence(number) => *number)
    }

    pub fn track_info(&self) -> Option<&TrackInfo> {
        find!(self, Field::TrackInfo(track) => track)
    }

    pub fn indicator(&self) -> Indicator {
        find!(self, Field::Indicator(indicator) => *indicator).unwrap_or_default()
    }

    /// The SSRC of the voice of the talker that this message is about.
    pub fn stream(&self) -> Option<Ssrc> {
        find!(self, Field::Ssrc(ssrc) => *ssrc)
    }

    pub fn streams(&self) -> Option<&[Ssrc]> {
        find!(self, Field::Ssrcs(ssrcs) => ssrcs.as_slice())
    }

    /// Whether this tells a queued user that someone has cancelled its request.
    pub fn cancels_queued_request(&self) -> bool {
        self.kind == Kind::QueuedRequests && self.fields.contains(&Field::QueuedRequestsPurpose(2))
    }
}
