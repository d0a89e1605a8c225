//! The transform of one master key: key derivation (RFC 3711 4.3) and AES-GCM (RFC 7714 8, 9).

use aes::Aes128;
use aes::cipher::{BlockEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::MasterKey;
use crate::Ssrc;

const TAG: usize = 16;
/// The bit beside an SRTCP index which says that the packet is encrypted.
pub(super) const ENCRYPTED: u32 = 1 << 31;
/// The part of an RTCP packet that stays readable.
const RTCP_HEADER: usize = 8;

#[derive(Debug)]
struct SessionKey {
    key: LessSafeKey,
    salt: [u8; 12],
}

impl SessionKey {
    /// The key has this label, and its salt the label two above.
    fn derive(master: &MasterKey, label: u8) -> Self {
        let (key, salt) = master.bytes.split_at(16);
        let block = |label: u8| -> [u8; 16] {
            let mut block = [0; 16];
            block[..12].copy_from_slice(salt);
            block[7] ^= label;
            let mut block = block.into();
            Aes128::new(key.into()).encrypt_block(&mut block);
            block.into()
        };
        let [salt @ .., _, _, _, _] = block(label + 2);
        Self::new(block(label), salt)
    }

    fn new(key: [u8; 16], salt: [u8; 12]) -> Self {
        let key = UnboundKey::new(&AES_128_GCM, &key).expect("16 bytes are an AES-128 key");
        Self { key: LessSafeKey::new(key), salt }
    }

    /// `index` has 48 bits.
    fn nonce(&self, ssrc: Ssrc, index: u64) -> Nonce {
        let [_, _, _, _, mut nonce @ ..] =
            (u128::from(ssrc.0) << 48 | u128::from(index)).to_be_bytes();
        nonce.iter_mut().zip(self.salt).for_each(|(byte, salt)| *byte ^= salt);
        Nonce::assume_unique_for_key(nonce)
    }

    /// Leaves `packet` in `out`, encrypted after its first `clear` bytes and followed by its tag.
    fn seal(
        &self,
        nonce: Nonce,
        aad: &[u8],
        clear: usize,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        packet.clone_into(out);
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::from(aad), out.get_mut(clear..)?);
        out.extend(tag.ok()?.as_ref());
        Some(())
    }

    fn open(
        &self,
        nonce: Nonce,
        aad: &[u8],
        clear: usize,
        sealed: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        sealed.clone_into(out);
        self.key.open_in_place(nonce, Aad::from(aad), out.get_mut(clear..)?).ok()?;
        out.truncate(sealed.len() - TAG);
        Some(())
    }
}

#[derive(Debug)]
pub(super) struct Cipher {
    pub(super) key: MasterKey,
    rtp: SessionKey,
    rtcp: SessionKey,
}

pub(super) fn rtp_identity(packet: &[u8]) -> Option<(Ssrc, u16)> {
    let &[_, _, high, low, _, _, _, _, a, b, c, d] = packet.first_chunk()?;
    Some((Ssrc(u32::from_be_bytes([a, b, c, d])), u16::from_be_bytes([high, low])))
}

/// An RTP header with its CSRCs and extension.
fn rtp_header(packet: &[u8]) -> Option<&[u8]> {
    let first = *packet.first()?;
    let mut length = 12 + 4 * usize::from(first & 0xf);
    if first & 0x10 != 0 {
        let &[_, _, high, low] = packet.get(length..)?.first_chunk()?;
        length += 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
    }
    packet.get(..length)
}

/// An RTCP packet's sender, and what its tag covers beside the encrypted part.
fn rtcp_header(packet: &[u8], index: u32) -> Option<(Ssrc, [u8; 12])> {
    let &[a, b, c, d, e, f, g, h] = packet.first_chunk::<RTCP_HEADER>()?;
    let [i, j, k, l] = (index | ENCRYPTED).to_be_bytes();
    Some((Ssrc(u32::from_be_bytes([e, f, g, h])), [a, b, c, d, e, f, g, h, i, j, k, l]))
}

impl Cipher {
    pub(super) fn new(key: MasterKey) -> Self {
        Self { key, rtp: SessionKey::derive(&key, 0), rtcp: SessionKey::derive(&key, 3) }
    }

    pub(super) fn seal_rtp<'a>(
        &self,
        packet: &[u8],
        rollovers: u32,
        out: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        let (nonce, header) = (self.rtp_nonce(packet, rollovers)?, rtp_header(packet)?);
        self.rtp.seal(nonce, header, header.len(), packet, out)?;
        Some(self.with_mki(out))
    }

    pub(super) fn open_rtp(&self, datagram: &[u8], rollovers: u32, out: &mut Vec<u8>) -> bool {
        let mut open = || {
            let sealed = self.without_mki(datagram)?;
            let (nonce, header) = (self.rtp_nonce(sealed, rollovers)?, rtp_header(sealed)?);
            self.rtp.open(nonce, header, header.len(), sealed, out)
        };
        open().is_some()
    }

    pub(super) fn seal_rtcp<'a>(
        &self,
        packet: &[u8],
        index: u32,
        out: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        let (ssrc, aad) = rtcp_header(packet, index)?;
        self.rtcp.seal(self.rtcp.nonce(ssrc, index.into()), &aad, RTCP_HEADER, packet, out)?;
        out.extend(&aad[RTCP_HEADER..]);
        Some(self.with_mki(out))
    }

    /// Gives the sender and the index. A packet that is only signed is refused.
    pub(super) fn open_rtcp(&self, datagram: &[u8], out: &mut Vec<u8>) -> Option<(Ssrc, u32)> {
        let (sealed, index) = self.without_mki(datagram)?.split_last_chunk()?;
        let index = u32::from_be_bytes(*index).checked_sub(ENCRYPTED)?;
        let (ssrc, aad) = rtcp_header(sealed, index)?;
        self.rtcp.open(self.rtcp.nonce(ssrc, index.into()), &aad, RTCP_HEADER, sealed, out)?;
        Some((ssrc, index))
    }

    fn rtp_nonce(&self, packet: &[u8], rollovers: u32) -> Option<Nonce> {
        let (ssrc, sequence) = rtp_identity(packet)?;
        Some(self.rtp.nonce(ssrc, u64::from(rollovers) << 16 | u64::from(sequence)))
    }

    fn with_mki<'a>(&self, out: &'a mut Vec<u8>) -> &'a [u8] {
        out.extend(self.key.mki.iter().flat_map(|mki| mki.to_be_bytes()));
        out
    }

    fn without_mki<'a>(&self, datagram: &'a [u8]) -> Option<&'a [u8]> {
        datagram.get(..datagram.len().checked_sub(4 * usize::from(self.key.mki.is_some()))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packet_of_rfc_7714_section_16_1_1_gets_its_tag() {
        let session = || SessionKey::new(std::array::from_fn(|i| i as u8), *b"Quid pro quo");
        let cipher = Cipher { key: MasterKey::new([0; 28], None), rtp: session(), rtcp: session() };
        let header = 0x8040_f17b_8041_f8d3_5501_a0b2_u128.to_be_bytes();
        let packet = [&header[4..], b"Gallia est omnis divisa in partes tres"].concat();
        let mut out = Vec::new();
        let sealed = cipher.seal_rtp(&packet, 0, &mut out).unwrap();
        assert_eq!(sealed[12..16], [0xf2, 0x4d, 0xe3, 0xa3]);
        assert_eq!(sealed[50..], 0x899d_7f27_beb1_6a91_52cf_765e_e439_0cce_u128.to_be_bytes());
    }
}
