//! Every way of saying no to a SIP request, with its status and Warning code (TS 24.379 4.4).

use std::ops::Range;

use mcptt_net::sip::Response;
use mcptt_proto::Domain;
use mcptt_proto::body::BodyError;

use crate::capacity::Full;
use crate::services::random;

pub(crate) const ALLOW: &str =
    "INVITE, ACK, BYE, CANCEL, OPTIONS, REGISTER, UPDATE, MESSAGE, PUBLISH, SUBSCRIBE";
pub(crate) const ACCEPT: &str = "application/sdp, multipart/mixed, application/pidf+xml, \
    application/vnd.3gpp.mcptt-info+xml, application/vnd.3gpp.mcptt-mbms-usage-info+xml";

/// Retry-After is picked from these seconds, so that a refused crowd does not return as one.
const RETRY_AFTER: Range<u64> = 2..7;

#[derive(Debug)]
pub(crate) enum Refusal {
    UnknownUser,
    WrongPassword,
    PlainTransport,
    KeysMissing,
    KeysUnwanted,
    NotRegistered,
    NoSuchGroup,
    NotMember,
    NotAffiliated,
    GroupIsPrearranged,
    GroupIsChat,
    UnsupportedCallType,
    MayNotStart,
    MayNotDeclare,
    CallIsFull,
    NobodyAnswers,
    NoMediaPorts,
    NoOwner,
    PastCapacity(Full),
    NoOffer,
    WrongPacking,
    UnannouncedBearer,
    NotInCall,
    NotMapped,
    UnsupportedBody,
    BadBody(BodyError),
    /// One that SIP itself explains.
    Plain(Response),
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        Self::BadBody(error)
    }
}

impl From<Response> for Refusal {
    fn from(response: Response) -> Self {
        Self::Plain(response)
    }
}

impl Refusal {
    pub(crate) fn status(status: u16) -> Self {
        Self::Plain(Response::new(status))
    }

    pub(crate) fn response(self, domain: &Domain) -> Response {
        let warn = |status, code, text: &str| {
            Response::new(status).with_warning(domain.as_str(), code, text)
        };
        match self {
            Self::UnknownUser => warn(403, 101, "service authorisation failed: no such user"),
            Self::WrongPassword => {
                warn(403, 101, "service authorisation failed: wrong user or password")
            }
            Self::PlainTransport => {
                warn(403, 100, "this server is secure: use QUIC or TLS, or a proxy in sip.proxies")
            }
            Self::KeysMissing => {
                warn(488, 100, "this server is secure: offer RTP/SAVP with an AEAD_AES_128_GCM key")
            }
            Self::KeysUnwanted => {
                warn(488, 100, "this server has security: open, and takes RTP/AVP alone")
            }
            Self::NotRegistered => warn(403, 141, "user is not registered"),
            Self::NoSuchGroup => warn(404, 113, "group does not exist"),
            Self::NotMember => warn(403, 116, "user is not a member of the group"),
            Self::GroupIsPrearranged => warn(404, 117, "the group is a prearranged group"),
            Self::GroupIsChat => warn(404, 118, "the group is a chat group"),
            Self::MayNotStart => warn(403, 119, "a receive-only member may not start the call"),
            Self::NotAffiliated => warn(403, 120, "user is not affiliated to this group"),
            Self::CallIsFull => warn(486, 122, "too many participants"),
            Self::UnsupportedCallType => {
                warn(403, 100, "only chat and prearranged calls are served")
            }
            Self::MayNotDeclare => {
                warn(403, 100, "user has no right to declare or cancel an emergency or a peril")
            }
            Self::NobodyAnswers => warn(480, 100, "no other affiliated member answers"),
            Self::NoMediaPorts => warn(503, 100, "no media ports are free").with("Retry-After", 5),
            Self::PastCapacity(full) => {
                let wait = RETRY_AFTER.start + random() % (RETRY_AFTER.end - RETRY_AFTER.start);
                warn(503, 100, &full.to_string()).with("Retry-After", wait)
            }
            Self::NoOwner => warn(503, 100, "this node knows no owner of the group; try another")
                .with("Retry-After", 0),
            Self::NoOffer => warn(488, 100, "the INVITE has no SDP offer"),
            Self::WrongPacking => warn(488, 100, "no AMR-WB format has the group's octet-align"),
            Self::UnannouncedBearer => warn(403, 100, "that TMGI has not been announced"),
            Self::NotInCall => warn(403, 100, "user is not in that call"),
            Self::NotMapped => warn(403, 100, "the call is not on that bearer"),
            Self::UnsupportedBody => Response::new(415).with("Accept", ACCEPT),
            Self::BadBody(error) => {
                let status = match error {
                    BodyError::NoUsableVoice | BodyError::Sdp(_) => 488,
                    BodyError::TooLarge { .. } => 413,
                    _ => 400,
                };
                warn(status, 100, &error.to_string())
            }
            Self::Plain(response) => response,
        }
    }
}
