//! The little that the links need to know of an Ethernet frame.

use std::net::Ipv4Addr;

const ETHERNET_HEADER: usize = 14;
const TCP: u8 = 6;
const UDP: u8 = 17;

fn ipv4(frame: &[u8]) -> Option<&[u8]> {
    let packet = frame.get(ETHERNET_HEADER..).filter(|packet| packet.len() >= 20)?;
    let length = usize::from(u16::from_be_bytes([packet[2], packet[3]]));
    packet.get(..length).filter(|_| frame[12..14] == [0x08, 0x00] && length >= 20)
}

/// Whether it carries IPv4. ARP is spared the faults, since a radio link has none.
pub(super) fn is_ipv4(frame: &[u8]) -> bool {
    ipv4(frame).is_some()
}

/// Neighbour discovery and the like, which the lab's hosts have no use for.
pub(super) fn is_ipv6(frame: &[u8]) -> bool {
    frame.get(12..14) == Some(&[0x86, 0xdd])
}

/// The destination of a UDP packet, and its size with the IP header.
pub(super) fn udp_destination(frame: &[u8]) -> Option<(Ipv4Addr, usize)> {
    let packet = ipv4(frame).filter(|packet| packet[9] == UDP)?;
    Some((Ipv4Addr::new(packet[16], packet[17], packet[18], packet[19]), packet.len()))
}

/// Fills in the UDP or TCP checksum, which a sender on a veth leaves to hardware that is not there.
pub(super) fn finish_checksum(frame: &mut [u8]) {
    if let Some((at, checksum)) = checksum(frame) {
        frame[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    }
}

fn checksum(frame: &[u8]) -> Option<(usize, u16)> {
    // The kernel has summed a datagram before it cuts it into fragments.
    let packet = ipv4(frame).filter(|packet| packet[6] & 0x3f == 0 && packet[7] == 0)?;
    let field = match packet[9] {
        UDP => 6,
        TCP => 16,
        _ => return None,
    };
    let header = usize::from(packet[0] & 0x0f) * 4;
    let segment = packet.get(header..)?;
    let (before, after) = (segment.get(..field)?, segment.get(field + 2..)?);
    let words = [&packet[12..20], before, after].into_iter().flat_map(|part| part.chunks(2));
    let words =
        words.map(|word| usize::from(word[0]) << 8 | usize::from(*word.get(1).unwrap_or(&0)));
    let sum = words.sum::<usize>() + usize::from(packet[9]) + segment.len();
    // One's complement addition is addition modulo 0xffff, and a result of 0 is sent as 0xffff.
    Some((ETHERNET_HEADER + header + field, !((sum % 0xffff) as u16)))
}
