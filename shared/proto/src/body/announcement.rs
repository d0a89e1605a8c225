//! A bearer announcement (TS 24.379 clause 14.2.2): SDP, usage XML and addressee as one value.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use sdp_types::{Attribute, Session};

use super::{BearerEntry, Body, BodyError, McpttInfo, Origin, Part, UsageInfo, extension, sdp};
use crate::srtp::{CallKeys, MasterKey};
use crate::terms::VoiceFormat;
use crate::{Ssrc, Tmgi};

/// The port of a template line, whose real address and port come in a Map message.
const TEMPLATE_PORT: u16 = 9;
/// The service area code of the whole network (TS 23.003 clause 15.3).
const EVERYWHERE: u16 = 0;

/// A bearer's general purpose subchannel, which carries the Map messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GeneralPurpose {
    pub address: SocketAddr,
    /// SDP has a TTL for IPv4 only, and there it is required: `None` is written as 1.
    pub ttl: Option<u8>,
    /// The sender to join, for source-specific multicast (RFC 4570).
    pub source: Option<IpAddr>,
    /// The SSRC of the server's beacons on it (our extension).
    pub beacon: Option<Ssrc>,
    /// With it, everything on this subchannel is SRTCP.
    pub key: Option<MasterKey>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AnnouncedBearer {
    pub tmgi: Tmgi,
    pub qci: Option<u8>,
    /// An empty list would cancel the bearer, so it is written as area 0, the whole network.
    pub service_areas: Vec<u16>,
    /// Absent on a bearer that carries only media.
    pub general_purpose: Option<GeneralPurpose>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Announcement {
    /// The MCPTT ID of the user that it is for.
    pub addressee: Option<String>,
    pub bearers: Vec<AnnouncedBearer>,
    pub cancelled: Vec<Tmgi>,
    /// The formats that voice on these bearers may have.
    pub formats: Vec<VoiceFormat>,
}

impl Announcement {
    /// The number of the voice template's m-line in what we write, for Map messages to name.
    pub const AUDIO_LINE: u8 = 1;
    /// The number of the floor template's m-line in what we write.
    pub const FLOOR_LINE: u8 = 2;

    /// A new SDP replaces the old one entirely, so one that only cancels has none.
    pub fn to_body(&self, origin: Origin) -> Body {
        let mut line = usize::from(Self::FLOOR_LINE);
        let announced = self.bearers.iter().map(|bearer| BearerEntry {
            tmgi: bearer.tmgi,
            qci: bearer.qci,
            service_areas: match bearer.service_areas.as_slice() {
                [] => vec![EVERYWHERE],
                areas => areas.to_vec(),
            },
            gpms_line: bearer.general_purpose.map(|_| {
                line += 1;
                line
            }),
        });
        let cancel =
            |&tmgi| BearerEntry { tmgi, qci: None, service_areas: vec![], gpms_line: None };
        let announcements = announced.chain(self.cancelled.iter().map(cancel)).collect();

        let mut body = Body::default();
        if !self.bearers.is_empty() {
            body.parts.push(Part {
                content_type: sdp::TYPE.to_owned(),
                disposition: Some("render".to_owned()),
                bytes: Description(self, origin).to_string().into_bytes(),
            });
        }
        body.with(&UsageInfo { announcements, ..UsageInfo::default() })
            .with(&McpttInfo { request_uri: self.addressee.clone(), ..McpttInfo::default() })
    }

    pub fn from_body(body: &Body) -> Result<Self, BodyError> {
        let entries = body.require::<UsageInfo>()?.announcements;
        if entries.is_empty() {
            return Err(BodyError::Missing("announcement"));
        }
        let session = body.part(sdp::TYPE).map(|part| sdp::parse(&part.bytes)).transpose()?;
        let mut announcement = Self {
            addressee: body.get::<McpttInfo>()?.and_then(|info| info.request_uri),
            formats: session.iter().flat_map(|s| &s.medias).flat_map(sdp::voice_formats).collect(),
            ..Self::default()
        };
        for BearerEntry { tmgi, qci, service_areas, gpms_line } in entries {
            if service_areas.is_empty() {
                announcement.cancelled.push(tmgi);
                continue;
            }
            let general_purpose =
                gpms_line.map(|line| GeneralPurpose::read(session.as_ref(), line)).transpose()?;
            announcement.bearers.push(AnnouncedBearer {
                tmgi,
                qci,
                service_areas,
                general_purpose,
            });
        }
        Ok(announcement)
    }
}

impl GeneralPurpose {
    fn read(session: Option<&Session>, line: usize) -> Result<Self, BodyError> {
        let session = session.ok_or(BodyError::Missing(sdp::TYPE))?;
        let media = line.checked_sub(1).and_then(|index| session.medias.get(index));
        let media = media.ok_or_else(|| BodyError::invalid("GPMS m-line", &line.to_string()))?;
        let (address, ttl) = sdp::destination(session, media)?;
        if !address.ip().is_multicast() || address.port() == 0 {
            return Err(BodyError::invalid("multicast address and port", &address.to_string()));
        }
        let source = included_source(&media.attributes, address.ip())
            .or_else(|| included_source(&session.attributes, address.ip()));
        let key = sdp::keys(media).and_then(|line| line.keys.first().copied());
        Ok(Self { address, ttl, source, beacon: extension::read_beacon(media)?, key })
    }

    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = sdp::Typed(self.address.ip());
        write!(f, "m=application {} udp MCPTT\r\nc={group}", self.address.port())?;
        if self.address.is_ipv4() {
            write!(f, "/{}", self.ttl.unwrap_or(1))?;
        }
        f.write_str("\r\n")?;
        if let Some(source) = self.source {
            write!(f, "a=source-filter: incl {group} {source}\r\n")?;
        }
        self.beacon.map_or(Ok(()), |source| extension::write_beacon(f, source))?;
        self.key.map_or(Ok(()), |key| CallKeys::of(key).write(f))
    }
}

/// The first source that an `incl` filter admits to `group`.
fn included_source(attributes: &[Attribute], group: IpAddr) -> Option<IpAddr> {
    sdp::values(attributes, "source-filter").find_map(|filter| {
        let mut words = filter.split_whitespace();
        let (mode, destination) = (words.next()?, words.nth(2)?);
        let source = words.find_map(|word| word.parse::<IpAddr>().ok())?;
        let applies = destination == "*" || destination.parse() == Ok(group);
        (mode.eq_ignore_ascii_case("incl") && applies && source.is_ipv4() == group.is_ipv4())
            .then_some(source)
    })
}

/// Writes an announcement's SDP.
struct Description<'a>(&'a Announcement, Origin);

impl fmt::Display for Description<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(announcement, origin) = *self;
        sdp::write_head(f, origin, Ipv4Addr::UNSPECIFIED.into())?;
        // The keys of voice come with each call, so the template says nothing of protection.
        sdp::write_audio(f, TEMPLATE_PORT, &announcement.formats, false)?;
        write!(f, "m=application {TEMPLATE_PORT} udp MCPTT\r\n")?;
        let mut subchannels = announcement.bearers.iter().filter_map(|b| b.general_purpose);
        subchannels.try_for_each(|subchannel| subchannel.write(f))
    }
}
