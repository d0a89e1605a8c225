//! AMR-WB frames that carry their own number, so that a listener can tell which it has heard.

use std::time::{Duration, Instant};

/// The default of a group.
pub const PAYLOAD_TYPE: u8 = 97;
pub const FRAME: Duration = Duration::from_millis(20);
const HEADER: usize = 12;

/// One frame of 12.65 kbit/s, bandwidth-efficient (RFC 4867 section 4.3).
pub fn payload(number: u32) -> Vec<u8> {
    let mut payload = vec![0xf1, 0x40];
    payload.extend(number.to_be_bytes());
    let mut noise = fastrand::Rng::with_seed(number.into());
    payload.extend((0..26).map(|_| noise.u8(..)));
    payload.push(0);
    payload
}

/// That frame in RTP, with a sequence number and a timestamp that follow from its number.
pub fn packet(ssrc: u32, number: u32) -> Vec<u8> {
    let mut packet = vec![0x80, PAYLOAD_TYPE];
    packet.extend((number as u16).to_be_bytes());
    packet.extend(number.wrapping_mul(320).to_be_bytes());
    packet.extend(ssrc.to_be_bytes());
    packet.extend(payload(number));
    packet
}

/// The number in an RTP packet, if its payload is that frame's byte for byte.
pub fn number(packet: &[u8]) -> Option<u32> {
    let (header, rest) = packet.split_at_checked(HEADER)?;
    let number = u32::from_be_bytes(rest.get(2..6)?.try_into().ok()?);
    (header[1] & 0x7f == PAYLOAD_TYPE && rest == payload(number)).then_some(number)
}

pub fn ssrc(packet: &[u8]) -> u32 {
    u32::from_be_bytes(packet[8..HEADER].try_into().unwrap())
}

/// Hands over each number at the pace of speech.
pub fn pace(numbers: impl IntoIterator<Item = u32>, mut send: impl FnMut(u32)) {
    let mut due = Instant::now();
    for number in numbers {
        send(number);
        due += FRAME;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
}
