//! The SDP offer or answer of a call: one voice line and at most one floor line (RFC 3264).

use std::fmt;
use std::net::SocketAddr;

use sdp_types::{Attribute, Media, Session};

use super::{BodyError, Content, Extension, FloorParams, Origin, sdp};
use crate::srtp::CallKeys;
use crate::terms::VoiceFormat;

/// Which way voice flows, as the author of the SDP sees it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Direction {
    #[default]
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

impl Direction {
    /// The same flow as the other side sees it.
    #[must_use]
    pub fn reversed(self) -> Self {
        match self {
            Self::SendOnly => Self::RecvOnly,
            Self::RecvOnly => Self::SendOnly,
            both_or_neither => both_or_neither,
        }
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::SendRecv => "sendrecv",
            Self::SendOnly => "sendonly",
            Self::RecvOnly => "recvonly",
            Self::Inactive => "inactive",
        }
    }

    fn among(attributes: &[Attribute]) -> Option<Self> {
        let all = [Self::SendRecv, Self::SendOnly, Self::RecvOnly, Self::Inactive];
        all.into_iter().find(|way| sdp::values(attributes, way.as_str()).next().is_some())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FloorLine {
    pub address: SocketAddr,
    pub params: FloorParams,
    pub extension: Extension,
    /// For floor messages by unicast. Without it, the voice line's keys serve.
    pub keys: Option<CallKeys>,
}

impl FloorLine {
    fn read(session: &Session, media: &Media) -> Result<Self, BodyError> {
        Ok(Self {
            address: sdp::destination(session, media)?.0,
            params: FloorParams::parse(sdp::about(media, "fmtp", "MCPTT").unwrap_or_default())?,
            extension: Extension::read(media)?,
            keys: sdp::keys(media),
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Line {
    Voice,
    Floor,
    /// What follows `m=` when the line is turned down.
    Rejected(String),
}

impl Line {
    fn rejecting(media: &Media) -> Result<Self, BodyError> {
        let text = format!("{} 0 {} {}", media.media, media.proto, media.fmt);
        if text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            Ok(Self::Rejected(text))
        } else {
            Err(BodyError::invalid("m-line", &text))
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CallSdp {
    pub origin: Origin,
    pub voice: SocketAddr,
    /// The usable AMR-WB formats, most preferred first. Never empty after parsing.
    pub formats: Vec<VoiceFormat>,
    pub direction: Direction,
    /// With them, everything is SRTP or SRTCP.
    pub keys: Option<CallKeys>,
    pub floor: Option<FloorLine>,
    /// The order of the m-lines, where it is not simply voice and then any floor line.
    unusual_order: Option<Vec<Line>>,
}

impl CallSdp {
    /// An offer, with voice flowing both ways.
    pub fn new(
        origin: Origin,
        voice: SocketAddr,
        formats: Vec<VoiceFormat>,
        floor: Option<FloorLine>,
    ) -> Self {
        Self {
            origin,
            voice,
            formats,
            direction: Direction::SendRecv,
            keys: None,
            floor,
            unusual_order: None,
        }
    }

    /// Makes this the answer to `offer`: the same m-lines in the same order, with port 0 on those
    /// that we do not take, and the opposite direction. Later offers should start from the result.
    #[must_use]
    pub fn answering(mut self, offer: &Self) -> Self {
        self.direction = offer.direction.reversed();
        self.floor = self.floor.filter(|_| offer.floor.is_some());
        let offered =
            [offer.keys.as_ref(), offer.floor.as_ref().and_then(|floor| floor.keys.as_ref())];
        let ours = [self.keys.as_mut(), self.floor.as_mut().and_then(|floor| floor.keys.as_mut())];
        for (ours, offered) in ours.into_iter().zip(offered).filter_map(|(a, b)| a.zip(b)) {
            ours.tag = offered.tag;
        }
        self.ordered(offer.lines().to_vec())
    }

    fn ordered(mut self, lines: Vec<Line>) -> Self {
        self.unusual_order = (lines != self.usual_order()).then_some(lines);
        self
    }

    fn usual_order(&self) -> &'static [Line] {
        if self.floor.is_some() { &[Line::Voice, Line::Floor] } else { &[Line::Voice] }
    }

    fn lines(&self) -> &[Line] {
        self.unusual_order.as_deref().unwrap_or(self.usual_order())
    }

    fn write_floor(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.floor.as_ref().map_or(0, |floor| floor.address.port());
        write!(f, "m=application {port} udp MCPTT\r\n")?;
        let Some(floor) = &self.floor else { return Ok(()) };
        if floor.address.ip() != self.voice.ip() {
            write!(f, "c={}\r\n", sdp::Typed(floor.address.ip()))?;
        }
        floor.params.write(f)?;
        floor.keys.iter().try_for_each(|keys| keys.write(f))?;
        floor.extension.write(f)
    }
}

impl Content for CallSdp {
    const TYPE: &'static str = sdp::TYPE;

    fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let session = sdp::parse(bytes)?;
        let (mut voice, mut floor, mut lines) = (None, None, Vec::new());
        for media in &session.medias {
            let formats = sdp::voice_formats(media);
            lines.push(if media.port != 0 && voice.is_none() && !formats.is_empty() {
                voice = Some((media, formats));
                Line::Voice
            } else if media.port != 0 && floor.is_none() && sdp::is_floor(media) {
                floor = Some(FloorLine::read(&session, media)?);
                Line::Floor
            } else {
                Line::rejecting(media)?
            });
        }
        let (media, formats) = voice.ok_or(BodyError::NoUsableVoice)?;
        let address = sdp::destination(&session, media)?.0;
        let direction = Direction::among(&media.attributes)
            .or_else(|| Direction::among(&session.attributes))
            .unwrap_or_default();
        let call = Self::new(Origin::read(&session), address, formats, floor);
        Ok(Self { direction, keys: sdp::voice_keys(media), ..call }.ordered(lines))
    }
}

impl fmt::Display for CallSdp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        sdp::write_head(f, self.origin, self.voice.ip())?;
        self.lines().iter().try_for_each(|line| match line {
            Line::Voice => {
                sdp::write_audio(f, self.voice.port(), &self.formats, self.keys.is_some())?;
                self.keys.iter().try_for_each(|keys| keys.write(f))?;
                write!(f, "a={}\r\n", self.direction.as_str())
            }
            Line::Floor => self.write_floor(f),
            Line::Rejected(text) => write!(f, "m={text}\r\n"),
        })
    }
}
