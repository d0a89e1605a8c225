//! The RTCP APP packet and its fields, which all of TS 24.380 is framed in (clause 8.1).

use super::{Dropped, subchannel};
use crate::Ssrc;

pub(super) const PACKET_TYPE: u8 = 204;
/// From this field ID up, the length takes two bytes.
const LONG_FIELDS: u8 = 192;

/// Takes big-endian values off the front of a slice.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(super) fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn ssrc(&mut self) -> Option<Ssrc> {
        self.u32().map(Ssrc)
    }

    /// Text behind a one-byte length.
    pub(super) fn text(&mut self) -> Option<&'a str> {
        let length = self.u8()?;
        str::from_utf8(self.bytes(length.into())?).ok()
    }

    /// Items behind a one-byte count.
    pub(super) fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u8()?).map(|_| item(self)).collect()
    }
}

/// Appends text behind a one-byte length, cut to fit it.
pub(super) fn put_text(out: &mut Vec<u8>, text: &str) {
    let text = &text[..text.floor_char_boundary(255)];
    out.push(text.len() as u8);
    out.extend(text.as_bytes());
}

pub(super) struct App<'a> {
    pub(super) subtype: u8,
    pub(super) ssrc: Option<Ssrc>,
    pub(super) name: [u8; 4],
    pub(super) data: &'a [u8],
}

impl<'a> App<'a> {
    pub(super) fn parse(packet: &'a [u8]) -> Result<Self, Dropped> {
        let read = || {
            let mut reader = Reader(packet);
            let [first, ..] = reader.array::<4>()?;
            let subtype = first & 0x1f;
            // A Bearer Announcement may have its name where the SSRC belongs.
            let bare = subtype == 3 && reader.0.starts_with(subchannel::NAME);
            let ssrc = if bare { None } else { Some(reader.ssrc()?) };
            let name = reader.array()?;
            let padding = if first & 0x20 == 0 { 0 } else { *reader.0.last()? };
            let data = reader.bytes(reader.0.len().checked_sub(padding.into())?)?;
            Some(Self { subtype, ssrc, name, data })
        };
        read().ok_or(Dropped::Malformed)
    }

    /// Each field's ID and value, in wire order.
    pub(super) fn fields(&self) -> Result<Vec<(u8, &'a [u8])>, Dropped> {
        let mut reader = Reader(self.data);
        let mut fields = Vec::new();
        while let Some(id) = reader.u8() {
            let length = if id < LONG_FIELDS { reader.u8().map(u16::from) } else { reader.u16() };
            let value = length.and_then(|length| reader.bytes(length.into()));
            fields.push((id, value.ok_or(Dropped::Malformed)?));
            let used = self.data.len() - reader.0.len();
            reader.0 = self.data.get(used.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(fields)
    }
}

/// Builds a packet around the data that `fill` appends.
pub(super) fn packet(
    subtype: u8,
    ssrc: Option<Ssrc>,
    name: &[u8; 4],
    fill: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut out = Vec::with_capacity(96);
    out.extend([0x80 | subtype, PACKET_TYPE, 0, 0]);
    out.extend(ssrc.iter().flat_map(|ssrc| ssrc.0.to_be_bytes()));
    out.extend(name);
    fill(&mut out);
    pad(&mut out);
    let words = (out.len() / 4 - 1) as u16;
    out[2..4].copy_from_slice(&words.to_be_bytes());
    out
}

/// Appends a field whose value `fill` appends. One too long for its length is left out.
pub(super) fn put_field(out: &mut Vec<u8>, id: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    let width = if id < LONG_FIELDS { 1 } else { 2 };
    out.extend(&[id, 0, 0][..=width]);
    let value = out.len();
    fill(out);
    let length = out.len() - value;
    if length >> (8 * width) != 0 {
        return out.truncate(start);
    }
    out[start + 1..value].copy_from_slice(&(length as u16).to_be_bytes()[2 - width..]);
    pad(out);
}

fn pad(out: &mut Vec<u8>) {
    out.resize(out.len().next_multiple_of(4), 0);
}
