//! Builds the IP and UDP headers of a packet that travels inside the MB2-U tunnel.

use std::net::{IpAddr, SocketAddr};

use super::Marking;

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const IPV4_HEADER: u16 = 20;
/// With this set, the identification may stay zero (RFC 6864, section 4.1).
const DONT_FRAGMENT: u8 = 0x40;

/// Replaces `packet` with one whose source port is the group's. Fails if the families differ or it is too long.
pub(super) fn build(
    packet: &mut Vec<u8>,
    source: IpAddr,
    group: SocketAddr,
    marking: Marking,
    payload: &[u8],
) -> Option<()> {
    let length = u16::try_from(UDP_HEADER + payload.len()).ok()?;
    let class = marking.dscp.traffic_class();
    packet.clear();
    let addresses = match (source, group.ip()) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            packet.extend([0x45, class]);
            packet.extend(length.checked_add(IPV4_HEADER)?.to_be_bytes());
            packet.extend([0, 0, DONT_FRAGMENT, 0, marking.ttl, UDP, 0, 0]);
            packet.extend(source.octets());
            packet.extend(group.octets());
            let checksum = checksum(0, packet);
            packet[10..12].copy_from_slice(&checksum.to_be_bytes());
            12
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            packet.extend([0x60 | class >> 4, class << 4, 0, 0]);
            packet.extend(length.to_be_bytes());
            packet.extend([UDP, marking.ttl]);
            packet.extend(source.octets());
            packet.extend(group.octets());
            8
        }
        _ => return None,
    };
    let checksum_at = packet.len() + 6;
    packet.extend([group.port(), group.port(), length, 0].into_iter().flat_map(u16::to_be_bytes));
    packet.extend_from_slice(payload);
    // In both families the addresses come just before the UDP header, which leaves two words of the pseudo-header.
    let checksum = match checksum(u32::from(UDP) + u32::from(length), &packet[addresses..]) {
        // RFC 768: zero would mean that there is no checksum.
        0 => u16::MAX,
        checksum => checksum,
    };
    packet[checksum_at..][..2].copy_from_slice(&checksum.to_be_bytes());
    Some(())
}

/// RFC 1071.
fn checksum(start: u32, bytes: &[u8]) -> u16 {
    let words = bytes
        .chunks(2)
        .map(|pair| u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]));
    let mut sum = start + words.map(u32::from).sum::<u32>();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}
