//! The bodies of SIP messages (TS 24.379): tolerant in what is read, exact in what is written.
//!
//! URIs stay strings here; [`Domain`](crate::Domain) turns them into users and groups.

mod affiliation;
mod announcement;
mod call_sdp;
mod extension;
mod floor_params;
mod info;
mod multipart;
mod sdp;
#[cfg(test)]
mod tests;
mod usage;
mod xml;

pub use affiliation::{Affiliation, AffiliationStatus, ClientAffiliations, Presence};
pub use announcement::{AnnouncedBearer, Announcement, GeneralPurpose};
pub use call_sdp::{CallSdp, Direction, FloorLine};
pub use extension::Extension;
pub use floor_params::FloorParams;
pub use info::{AccessToken, McpttInfo, SessionType};
pub use multipart::{Body, Part};
pub use sdp::Origin;
pub use usage::{BearerEntry, ListeningStatus, SuspensionStatus, UsageInfo};

/// The longest body, or part of one.
pub const MAX_BODY: usize = 1 << 20;

/// A value that travels as one part of a body. `to_string` writes it.
pub trait Content: Sized + std::fmt::Display {
    /// The media type, in lower case.
    const TYPE: &'static str;

    fn parse(bytes: &[u8]) -> Result<Self, BodyError>;
}

/// Why a body was refused. The message never quotes control characters from the peer.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    #[error("the body exceeds the limit of {limit} {what}")]
    TooLarge { what: &'static str, limit: usize },
    #[error("bad multipart body: {0}")]
    Multipart(&'static str),
    #[error("bad XML: {}", .0.escape_debug())]
    Xml(String),
    #[error("bad SDP: {}", .0.escape_debug())]
    Sdp(String),
    #[error("the body has no {0}")]
    Missing(&'static str),
    #[error("{value:?} is not a valid {what}")]
    Invalid { what: &'static str, value: String },
    #[error("{0} is encrypted, and only type Normal is supported")]
    Encrypted(&'static str),
    #[error(
        "the SDP has no line with mono AMR-WB free of crc, interleaving and sorting, as RTP/AVP \
        or as RTP/SAVP with an AEAD_AES_128_GCM key"
    )]
    NoUsableVoice,
}

impl BodyError {
    fn invalid(what: &'static str, value: &str) -> Self {
        const MAX_QUOTED: usize = 80;
        Self::Invalid { what, value: value.chars().take(MAX_QUOTED).collect() }
    }
}

fn within(limit: usize, what: &'static str, count: usize) -> Result<(), BodyError> {
    if count > limit { Err(BodyError::TooLarge { what, limit }) } else { Ok(()) }
}

fn value<T: std::str::FromStr>(what: &'static str, text: &str) -> Result<T, BodyError> {
    text.trim().parse().map_err(|_| BodyError::invalid(what, text))
}
