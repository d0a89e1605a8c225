//! Reed-Solomon parity over a block of one stream's packets, carried as an RTP payload.

use reed_solomon_simd::engine::Naive;
use reed_solomon_simd::rate::{DefaultRateDecoder, DefaultRateEncoder, RateDecoder, RateEncoder};

use super::Dropped;
use super::app::Reader;
use crate::Ssrc;

/// The RTP payload type of parity packets. No group's voice may use it.
pub const PAYLOAD_TYPE: u8 = 127;
/// The most voice packets in a block.
pub const MAX_BLOCK: u8 = 16;
/// The most parity packets for a block.
pub const MAX_PARITY: u8 = 8;

/// Consecutive packets of one stream, and how many parity packets cover them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub stream: Ssrc,
    pub first: u16,
    pub packets: u8,
    pub parities: u8,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parity {
    pub block: Block,
    pub index: u8,
    pub shard: Vec<u8>,
}

/// A whole RTP packet behind its length, padded to the size that the block's shards share.
fn shard(packet: &[u8], size: usize) -> Vec<u8> {
    let mut shard = [&(packet.len() as u16).to_be_bytes(), packet].concat();
    shard.resize(size, 0);
    shard
}

// The naive engine is ample for a few short shards, and spares the 8 MB table of the fast ones.
impl Block {
    pub fn sequences(&self) -> impl Iterator<Item = u16> + use<> {
        let first = self.first;
        (0..self.packets).map(move |offset| first.wrapping_add(offset.into()))
    }

    /// The parity for this block's packets, given in order. `None` if they are not all there.
    pub fn protect(self, packets: &[&[u8]]) -> Option<Vec<Parity>> {
        let size = (packets.iter().map(|packet| packet.len()).max()? + 2).next_multiple_of(2);
        let (count, parities) = (self.packets.into(), self.parities.into());
        let mut encoder =
            DefaultRateEncoder::new(count, parities, size, Naive::new(), None).ok()?;
        for packet in packets {
            encoder.add_original_shard(shard(packet, size)).ok()?;
        }
        let encoded = encoder.encode().ok()?;
        let shards = (0..).zip(encoded.recovery_iter());
        Some(
            shards
                .map(|(index, shard)| Parity { block: self, index, shard: shard.into() })
                .collect(),
        )
    }

    /// The packets that are `None` in `packets`, if there is enough parity to work them out.
    pub fn recover(self, packets: &[Option<&[u8]>], parity: &[&Parity]) -> Option<Vec<Vec<u8>>> {
        if packets.iter().flatten().count() + parity.len() < self.packets.into() {
            return None;
        }
        let size = parity.first()?.shard.len();
        let (count, parities) = (self.packets.into(), self.parities.into());
        let mut decoder =
            DefaultRateDecoder::new(count, parities, size, Naive::new(), None).ok()?;
        for (index, packet) in packets.iter().enumerate() {
            if let Some(packet) = packet {
                decoder.add_original_shard(index, shard(packet, size)).ok()?;
            }
        }
        for parity in parity {
            decoder.add_recovery_shard(parity.index.into(), &parity.shard).ok()?;
        }
        let unpad = |(_, shard): (usize, &[u8])| {
            let mut reader = Reader(shard);
            let length = reader.u16()?;
            reader.bytes(length.into()).map(<[u8]>::to_vec)
        };
        decoder.decode().ok()?.restored_original_iter().map(unpad).collect()
    }
}

impl Parity {
    pub fn parse(payload: &[u8]) -> Result<Self, Dropped> {
        let read = || {
            let mut r = Reader(payload);
            let block =
                Block { stream: r.ssrc()?, first: r.u16()?, packets: r.u8()?, parities: r.u8()? };
            let index = r.u8()?;
            let sound = (1..=MAX_BLOCK).contains(&block.packets)
                && (index < block.parities && block.parities <= MAX_PARITY)
                && (!r.0.is_empty() && r.0.len().is_multiple_of(2));
            sound.then(|| Self { block, index, shard: r.0.to_vec() })
        };
        read().ok_or(Dropped::Malformed)
    }

    pub fn to_payload(&self) -> Vec<u8> {
        let Block { stream, first, packets, parities } = self.block;
        let sizes = [packets, parities, self.index];
        [&stream.0.to_be_bytes()[..], &first.to_be_bytes(), &sizes, &self.shard].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_two_of_six_packets_may_be_lost() {
        let voice: [&[u8]; 4] = [&[1; 73], &[2; 19], &[3; 45], &[4; 73]];
        let block = Block { stream: Ssrc(7), first: 8, packets: 4, parities: 2 };
        let sent = block.protect(&voice).unwrap();
        let parity: Vec<_> = sent.iter().map(|p| Parity::parse(&p.to_payload()).unwrap()).collect();
        for (a, b) in (0..4).flat_map(|a| (a + 1..6).map(move |b| (a, b))) {
            let kept = |index| index != a && index != b;
            let have: Vec<_> = (0..4).map(|i| kept(i).then_some(voice[i])).collect();
            let parity: Vec<_> = (4..6).filter(|&i| kept(i)).map(|i| &parity[i - 4]).collect();
            let lost: Vec<_> = (0..4).filter(|&i| !kept(i)).map(|i| voice[i].to_vec()).collect();
            assert_eq!(block.recover(&have, &parity), Some(lost), "lost {a} and {b}");
        }
        assert_eq!(block.recover(&[None, None, None, Some(voice[3])], &[&parity[0]]), None);
    }
}
