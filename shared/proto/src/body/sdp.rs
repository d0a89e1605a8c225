//! The SDP lines that calls and bearer announcements have in common (RFC 8866).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use sdp_types::{Attribute, Media, Session};

use super::{BodyError, MAX_BODY, within};
use crate::srtp::CallKeys;
use crate::terms::{Packing, VoiceFormat};

pub(super) const TYPE: &str = "application/sdp";
/// An announcement has a line for each bearer.
const MAX_MEDIA_LINES: usize = 1024;
const PAYLOAD_TYPES: u8 = 128;

/// The `o=` line. Within a SIP session only `version` changes: it rises with each change of the SDP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    pub id: u64,
    pub version: u64,
    pub address: IpAddr,
}

impl Origin {
    /// The origin of a session's first description.
    pub fn new(id: u64, address: IpAddr) -> Self {
        // RFC 3264 section 5: the ID must fit a signed 64-bit integer.
        Self { id: id & (u64::MAX >> 1), version: 1, address }
    }

    /// An ID or address that is no number reads as zero, since nothing is sent to it.
    pub(super) fn read(session: &Session) -> Self {
        let origin = &session.origin;
        Self {
            id: origin.sess_id.parse().unwrap_or(0),
            version: origin.sess_version,
            address: origin.unicast_address.parse().unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        }
    }
}

pub(super) fn parse(bytes: &[u8]) -> Result<Session, BodyError> {
    within(MAX_BODY, "bytes", bytes.len())?;
    let lines = bytes.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let tidy = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(&b'\n');
    let session = Session::parse(&tidy).map_err(|error| BodyError::Sdp(error.to_string()))?;
    within(MAX_MEDIA_LINES, "m-lines", session.medias.len())?;
    Ok(session)
}

/// The values of the attributes of a name.
pub(super) fn values<'a>(all: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = all.iter().filter(move |found| found.attribute.eq_ignore_ascii_case(name));
    named.map(|found| found.value.as_deref().unwrap_or_default().trim())
}

/// What an `rtpmap` or `fmtp` attribute says about one format.
pub(super) fn about<'a>(media: &'a Media, name: &'a str, format: &str) -> Option<&'a str> {
    values(&media.attributes, name)
        .filter_map(|value| value.split_once(char::is_whitespace))
        .find(|(subject, _)| subject.eq_ignore_ascii_case(format))
        .map(|(_, rest)| rest.trim())
}

/// Splits `name=value`. A bare name has an empty value.
pub(super) fn parameter(text: &str) -> (String, &str) {
    let (name, value) = text.split_once('=').unwrap_or((text, ""));
    (name.trim().to_ascii_lowercase(), value.trim())
}

pub(super) fn is_floor(media: &Media) -> bool {
    media.media.eq_ignore_ascii_case("application")
        && media.proto.eq_ignore_ascii_case("udp")
        && media.fmt.trim().eq_ignore_ascii_case("MCPTT")
}

/// Where a media line points, and the TTL if it gives one.
pub(super) fn destination(
    session: &Session,
    media: &Media,
) -> Result<(SocketAddr, Option<u8>), BodyError> {
    let connection = media.connections.first().or(session.connection.as_ref());
    let connection = connection.ok_or(BodyError::Missing("c= line"))?;
    let found = connection
        .try_address()
        .map_err(|_| BodyError::invalid("IP address", &connection.connection_address))?;
    Ok((SocketAddr::new(found.ip, media.port), found.ttl))
}

/// The AMR-WB formats of a media line that we can carry, in its order of preference.
pub(super) fn voice_formats(media: &Media) -> Vec<VoiceFormat> {
    let is_carried = media.proto.eq_ignore_ascii_case("RTP/AVP") || voice_keys(media).is_some();
    if !media.media.eq_ignore_ascii_case("audio") || !is_carried {
        return Vec::new();
    }
    let listed = media.fmt.split_whitespace().take(PAYLOAD_TYPES.into());
    listed.filter_map(|format| voice_format(media, format)).collect()
}

/// The first `a=crypto` of a media line that we can use.
pub(super) fn keys(media: &Media) -> Option<CallKeys> {
    values(&media.attributes, "crypto").find_map(CallKeys::read)
}

pub(super) fn voice_keys(media: &Media) -> Option<CallKeys> {
    keys(media).filter(|_| media.proto.eq_ignore_ascii_case("RTP/SAVP"))
}

fn voice_format(media: &Media, format: &str) -> Option<VoiceFormat> {
    let payload_type = format.parse().ok().filter(|&number| number < PAYLOAD_TYPES)?;
    let encoding = about(media, "rtpmap", format)?.to_ascii_uppercase();
    if !matches!(encoding.as_str(), "AMR-WB/16000" | "AMR-WB/16000/1") {
        return None;
    }
    let mut packing = Packing::BandwidthEfficient;
    for (name, value) in about(media, "fmtp", format).unwrap_or_default().split(';').map(parameter)
    {
        match (name.as_str(), value) {
            ("octet-align", "1" | "") => packing = Packing::OctetAligned,
            ("crc" | "robust-sorting", "1" | "") | ("interleaving", _) => return None,
            _ => {}
        }
    }
    Some(VoiceFormat { payload_type, packing })
}

/// Writes an address with its network and address types.
pub(super) struct Typed(pub(super) IpAddr);

impl fmt::Display for Typed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "IN IP{} {}", if self.0.is_ipv4() { 4 } else { 6 }, self.0)
    }
}

pub(super) fn write_head(f: &mut fmt::Formatter<'_>, origin: Origin, to: IpAddr) -> fmt::Result {
    let Origin { id, version, address } = origin;
    write!(f, "v=0\r\no=- {id} {version} {}\r\n", Typed(address))?;
    write!(f, "s=-\r\nc={}\r\nt=0 0\r\n", Typed(to))
}

/// Writes an audio line. A payload type can mean one thing only, so its first format counts; with
/// no format at all the line would be malformed, so it gets the default.
pub(super) fn write_audio(
    f: &mut fmt::Formatter<'_>,
    port: u16,
    formats: &[VoiceFormat],
    is_protected: bool,
) -> fmt::Result {
    let mut distinct = vec![formats.first().copied().unwrap_or_default()];
    for format in formats {
        if distinct.iter().all(|seen| seen.payload_type != format.payload_type) {
            distinct.push(*format);
        }
    }
    write!(f, "m=audio {port} RTP/{}", if is_protected { "SAVP" } else { "AVP" })?;
    distinct.iter().try_for_each(|format| write!(f, " {}", format.payload_type))?;
    f.write_str("\r\ni=speech\r\n")?;
    for VoiceFormat { payload_type, packing } in distinct {
        let aligned = if packing == Packing::OctetAligned { "octet-align=1;" } else { "" };
        write!(f, "a=rtpmap:{payload_type} AMR-WB/16000/1\r\n")?;
        write!(f, "a=fmtp:{payload_type} {aligned}mode-change-capability=2;max-red=0\r\n")?;
    }
    f.write_str("a=ptime:20\r\na=maxptime:240\r\n")
}
