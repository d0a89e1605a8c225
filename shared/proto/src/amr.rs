//! AMR-WB frames in RTP payloads (RFC 4867 section 4), without the codec.

use crate::terms::Packing;

/// The RTP clock, which is also the sample rate.
pub const CLOCK_RATE: u32 = 16_000;
/// Ticks of the RTP clock in one frame of 20 ms.
pub const FRAME_TICKS: u32 = 320;
/// The most frames in a payload: a second of speech, where `maxptime` asks for at most 12.
pub const MAX_FRAMES: usize = 50;

/// The codec mode request that asks for nothing.
const NO_REQUEST: u8 = 15;
const SPEECH_BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
const MAX_FRAME_BYTES: usize = 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum AmrError {
    #[error("the payload is shorter than its table of contents says")]
    Truncated,
    #[error("{0} is not an AMR-WB frame type")]
    BadFrameType(u8),
    #[error("a payload holds 1 to {MAX_FRAMES} frames")]
    FrameCount,
    #[error("a frame of this type has {expected} bytes, not {found}")]
    FrameSize { expected: usize, found: usize },
}

/// What a frame holds: speech in one of nine modes (0 to 8), or one of the three named kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameType(u8);

impl FrameType {
    /// Parameters of comfort noise.
    pub const SID: Self = Self(9);
    pub const SPEECH_LOST: Self = Self(14);
    pub const NO_DATA: Self = Self(15);

    pub fn new(index: u8) -> Result<Self, AmrError> {
        match index {
            0..=9 | 14 | 15 => Ok(Self(index)),
            _ => Err(AmrError::BadFrameType(index)),
        }
    }

    pub fn index(self) -> u8 {
        self.0
    }

    pub fn bits(self) -> usize {
        SPEECH_BITS.get(usize::from(self.0)).copied().unwrap_or(0)
    }

    pub fn bytes(self) -> usize {
        self.bits().div_ceil(8)
    }
}

/// 20 ms of coded sound.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    kind: FrameType,
    /// The Q bit: false when the frame is damaged.
    pub intact: bool,
    data: [u8; MAX_FRAME_BYTES],
}

impl Frame {
    /// An intact frame. `data` holds its bits from the top of the first byte on.
    pub fn new(kind: FrameType, data: &[u8]) -> Result<Self, AmrError> {
        if data.len() != kind.bytes() {
            return Err(AmrError::FrameSize { expected: kind.bytes(), found: data.len() });
        }
        Ok(Self::read(kind, true, data, 0))
    }

    pub fn kind(&self) -> FrameType {
        self.kind
    }

    pub fn data(&self) -> &[u8] {
        &self.data[..self.kind.bytes()]
    }

    fn read(kind: FrameType, intact: bool, source: &[u8], at: usize) -> Self {
        let mut data = [0; MAX_FRAME_BYTES];
        for (index, byte) in data[..kind.bytes()].iter_mut().enumerate() {
            let padding = (8 * index + 8).saturating_sub(kind.bits());
            *byte = byte_at(source, at + 8 * index) & (0xff << padding);
        }
        Self { kind, intact, data }
    }
}

/// What [`inspect`] found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Contents {
    pub frames: usize,
    /// False when bytes follow the last frame.
    pub exact: bool,
}

/// Checks a payload against its table of contents, without allocating.
pub fn inspect(payload: &[u8], packing: Packing) -> Result<Contents, AmrError> {
    let mut speech_bits = 0;
    for frames in 1..=MAX_FRAMES {
        let entry = Entry::read(payload, packing, frames - 1)?;
        speech_bits += width(packing, entry.kind.bits());
        if entry.last {
            let length = (entry_offset(packing, frames) + speech_bits).div_ceil(8);
            if payload.len() < length {
                return Err(AmrError::Truncated);
            }
            return Ok(Contents { frames, exact: payload.len() == length });
        }
    }
    Err(AmrError::FrameCount)
}

/// The frames of a payload. Its mode request, and any bytes after the last frame, are ignored.
pub fn unpack(payload: &[u8], packing: Packing) -> Result<Vec<Frame>, AmrError> {
    let count = inspect(payload, packing)?.frames;
    let mut at = entry_offset(packing, count);
    let mut frames = Vec::with_capacity(count);
    for index in 0..count {
        let entry = Entry::read(payload, packing, index)?;
        frames.push(Frame::read(entry.kind, entry.intact, payload, at));
        at += width(packing, entry.kind.bits());
    }
    Ok(frames)
}

/// A payload that holds these frames and requests no mode.
pub fn pack(frames: &[Frame], packing: Packing) -> Result<Vec<u8>, AmrError> {
    if !(1..=MAX_FRAMES).contains(&frames.len()) {
        return Err(AmrError::FrameCount);
    }
    let mut at = entry_offset(packing, frames.len());
    let speech_bits: usize = frames.iter().map(|frame| width(packing, frame.kind.bits())).sum();
    let mut payload = vec![0; (at + speech_bits).div_ceil(8)];
    merge_byte(&mut payload, 0, NO_REQUEST << 4);
    for (index, frame) in frames.iter().enumerate() {
        let follows = u8::from(index + 1 < frames.len());
        let entry = follows << 7 | frame.kind.0 << 3 | u8::from(frame.intact) << 2;
        merge_byte(&mut payload, entry_offset(packing, index), entry);
        for (offset, &byte) in frame.data().iter().enumerate() {
            merge_byte(&mut payload, at + 8 * offset, byte);
        }
        at += width(packing, frame.kind.bits());
    }
    Ok(payload)
}

/// One entry of the table of contents.
struct Entry {
    last: bool,
    kind: FrameType,
    intact: bool,
}

impl Entry {
    fn read(payload: &[u8], packing: Packing, index: usize) -> Result<Self, AmrError> {
        if entry_offset(packing, index + 1).div_ceil(8) > payload.len() {
            return Err(AmrError::Truncated);
        }
        let bits = byte_at(payload, entry_offset(packing, index));
        let kind = FrameType::new(bits >> 3 & 0xf)?;
        Ok(Self { last: bits & 0x80 == 0, kind, intact: bits & 0x04 != 0 })
    }
}

/// The room that a field takes. The two packings differ in nothing else.
fn width(packing: Packing, bits: usize) -> usize {
    match packing {
        Packing::BandwidthEfficient => bits,
        Packing::OctetAligned => bits.next_multiple_of(8),
    }
}

fn entry_offset(packing: Packing, index: usize) -> usize {
    width(packing, 4) + index * width(packing, 6)
}

/// Eight bits from any bit offset, with zeros beyond the end.
fn byte_at(bytes: &[u8], bit: usize) -> u8 {
    let get = |index: usize| bytes.get(index).copied().unwrap_or(0);
    (u16::from_be_bytes([get(bit / 8), get(bit / 8 + 1)]) << (bit % 8)).to_be_bytes()[0]
}

fn merge_byte(bytes: &mut [u8], bit: usize, byte: u8) {
    let halves = (u16::from_be_bytes([byte, 0]) >> (bit % 8)).to_be_bytes();
    for (target, half) in bytes.iter_mut().skip(bit / 8).zip(halves) {
        *target |= half;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Packing::{BandwidthEfficient, OctetAligned};

    fn frame(index: u8, rng: &mut fastrand::Rng) -> Frame {
        let kind = FrameType::new(index).unwrap();
        Frame::new(kind, &(0..kind.bytes()).map(|_| rng.u8(..)).collect::<Vec<_>>()).unwrap()
    }

    #[test]
    fn one_frame_payloads_have_the_sizes_and_headers_of_the_rfc() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut payload = |index, packing| pack(&[frame(index, rng)], packing).unwrap();
        for (packing, sizes) in [
            (BandwidthEfficient, [18, 24, 33, 37, 41, 47, 51, 59, 61, 7]),
            (OctetAligned, [19, 25, 34, 38, 42, 48, 52, 60, 62, 7]),
        ] {
            assert_eq!((0..10).map(|ft| payload(ft, packing).len()).collect::<Vec<_>>(), sizes);
        }
        let efficient = payload(2, BandwidthEfficient);
        assert_eq!((efficient[0], efficient[1] >> 6), (0xf1, 0b01));
        assert_eq!(payload(2, OctetAligned)[..2], [0xf0, 0x14]);
    }

    #[test]
    fn any_mix_of_frames_comes_back_and_a_wrong_length_is_noticed() {
        let rng = &mut fastrand::Rng::with_seed(2);
        for packing in [BandwidthEfficient, OctetAligned].repeat(300) {
            let frames: Vec<_> = (0..rng.usize(1..=MAX_FRAMES))
                .map(|_| {
                    let index = rng.choice((0..10).chain(14..16).collect::<Vec<_>>()).unwrap();
                    Frame { intact: rng.bool(), ..frame(index, rng) }
                })
                .collect();
            let mut payload = pack(&frames, packing).unwrap();
            let contents = |exact| Ok(Contents { frames: frames.len(), exact });
            assert_eq!(unpack(&payload, packing).unwrap(), frames);
            assert_eq!(inspect(&payload, packing), contents(true));
            let cut = rng.usize(..payload.len());
            assert_eq!(inspect(&payload[..cut], packing), Err(AmrError::Truncated));
            payload.push(0);
            assert_eq!(inspect(&payload, packing), contents(false));
        }
    }

    #[test]
    fn an_invalid_or_endless_table_of_contents_is_refused() {
        assert_eq!(inspect(&[0xf0, 10 << 3], OctetAligned), Err(AmrError::BadFrameType(10)));
        assert_eq!(inspect(&[0xff; 1400], BandwidthEfficient), Err(AmrError::FrameCount));
        assert_eq!(pack(&[], OctetAligned), Err(AmrError::FrameCount));
    }

    #[test]
    fn whatever_random_bytes_unpack_to_can_be_packed_again() {
        let rng = &mut fastrand::Rng::with_seed(3);
        for packing in [BandwidthEfficient, OctetAligned].repeat(5000) {
            let noise: Vec<u8> = (0..rng.usize(..130)).map(|_| rng.u8(..)).collect();
            if let Ok(frames) = unpack(&noise, packing) {
                assert_eq!(unpack(&pack(&frames, packing).unwrap(), packing).unwrap(), frames);
            }
        }
    }
}
