//! Subchannel control messages, which tie a group to a bearer (TS 24.380 clause 8.4).

use std::net::{IpAddr, SocketAddr};

use super::Dropped;
use super::app::{self, App, Reader, put_field};
use crate::{Ssrc, Tmgi};

pub(super) const NAME: &[u8; 4] = b"MCMC";
/// The name in V13.2.0, where the group is field 3. Read, and never sent.
pub(super) const OLD_NAME: &[u8; 4] = b"MCCP";

const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
const MONITORING: u8 = 3;

/// Where on a bearer a group's voice and floor messages go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subchannel {
    pub address: IpAddr,
    pub voice_port: u16,
    /// `None` when floor messages share the voice port.
    pub floor_port: Option<u16>,
    /// The m-lines of the announcement's SDP that describe the two ports, counted from 1.
    pub audio_line: u8,
    pub floor_line: u8,
}

impl Subchannel {
    /// Voice at `voice`, and floor messages on the next port up.
    pub fn at(voice: SocketAddr) -> Self {
        let floor_port = voice.port().checked_add(1);
        let floor_line = if floor_port.is_some() { 2 } else { 0 };
        Self {
            address: voice.ip(),
            voice_port: voice.port(),
            floor_port,
            audio_line: 1,
            floor_line,
        }
    }

    pub fn voice(&self) -> SocketAddr {
        (self.address, self.voice_port).into()
    }

    pub fn floor(&self) -> SocketAddr {
        (self.address, self.floor_port.unwrap_or(self.voice_port)).into()
    }

    fn read(mut r: Reader<'_>) -> Option<Self> {
        let [lines, version] = r.array()?;
        let (audio_line, floor_line) = (lines >> 4, lines & 0xf);
        let mut port = || u16::try_from(r.u32()?).ok();
        let floor_port = if floor_line == 0 { None } else { Some(port()?) };
        let voice_port = port()?;
        let address = match version >> 4 {
            0 => IpAddr::from(r.array::<4>()?),
            1 => IpAddr::from(r.array::<16>()?),
            _ => return None,
        };
        let subchannel = Self { address, voice_port, floor_port, audio_line, floor_line };
        address.is_multicast().then_some(subchannel)
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.audio_line << 4 | self.floor_line, u8::from(self.address.is_ipv6()) << 4]);
        let ports = self.floor_port.into_iter().chain([self.voice_port]);
        out.extend(ports.flat_map(|port| u32::from(port).to_be_bytes()));
        match self.address {
            IpAddr::V4(address) => out.extend(address.octets()),
            IpAddr::V6(address) => out.extend(address.octets()),
        }
    }
}

/// Groups are full URIs here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SubchannelMessage {
    Map { group: String, tmgi: Tmgi, subchannel: Subchannel },
    Unmap { group: String },
    Paging { group: String },
    BearerAnnouncement { tmgis: Vec<Tmgi>, monitoring: Option<bool> },
}

impl SubchannelMessage {
    pub(super) fn parse(app: &App<'_>) -> Result<Option<Self>, Dropped> {
        let fields = app.fields()?;
        let all = |id: u8| fields.iter().filter(move |field| field.0 == id).map(|field| field.1);
        let tmgis = || all(TMGI).filter_map(|value| Tmgi::from_bytes(value).ok());
        let group = || {
            let old = all(MONITORING).filter(|_| &app.name == OLD_NAME);
            String::from_utf8(all(GROUP).chain(old).next()?.to_vec()).ok()
        };
        let map = || {
            let subchannel = Subchannel::read(Reader(all(SUBCHANNEL).next()?))?;
            Some(Self::Map { group: group()?, tmgi: tmgis().next()?, subchannel })
        };
        let message = match app.subtype {
            0 => map(),
            1 => group().map(|group| Self::Unmap { group }),
            2 => group().map(|group| Self::Paging { group }),
            3 => tmgis().next().map(|_| Self::BearerAnnouncement {
                tmgis: tmgis().collect(),
                monitoring: all(MONITORING).next().map(|value| value == [1]),
            }),
            _ => return Ok(None),
        };
        message.map(Some).ok_or(Dropped::Malformed)
    }

    /// A Bearer Announcement has no place for `ssrc`.
    pub fn to_bytes(&self, ssrc: Ssrc) -> Vec<u8> {
        let about = |subtype: u8, group: &str, more: &dyn Fn(&mut Vec<u8>)| {
            app::packet(subtype, Some(ssrc), NAME, |out| {
                put_field(out, GROUP, |out| out.extend(group.as_bytes()));
                more(out);
            })
        };
        let put_tmgi = |out: &mut Vec<u8>, tmgi: &Tmgi| {
            put_field(out, TMGI, |out| out.extend(tmgi.to_bytes()))
        };
        match self {
            Self::Map { group, tmgi, subchannel } => about(0, group, &|out| {
                put_tmgi(out, tmgi);
                put_field(out, SUBCHANNEL, |out| subchannel.write(out));
            }),
            Self::Unmap { group } => about(1, group, &|_| ()),
            Self::Paging { group } => about(2, group, &|_| ()),
            Self::BearerAnnouncement { tmgis, monitoring } => app::packet(3, None, NAME, |out| {
                tmgis.iter().for_each(|tmgi| put_tmgi(out, tmgi));
                if let Some(active) = *monitoring {
                    put_field(out, MONITORING, |out| out.push(active.into()));
                }
            }),
        }
    }
}
