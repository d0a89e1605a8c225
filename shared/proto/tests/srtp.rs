//! Our SRTP against another implementation, and against forgery and replay.

use libsrtp::{ProtectionProfile, RecvSession, SendSession, StreamConfig};
use mcptt_proto::Ssrc;
use mcptt_proto::srtp::{Flow, MasterKey, Opener, Sealer, UplinkSealer};
use mcptt_proto::wire::Dropped;
use mcptt_proto::wire::floor::{Field, FloorMessage, Kind};
use mcptt_proto::wire::rtp::Rtp;

const SOURCE: Ssrc = Ssrc(u32::MAX - 3);

fn bytes(mki: u32) -> [u8; 28] {
    std::array::from_fn(|index| index as u8 * 7 + mki as u8)
}

fn key(mki: u32) -> MasterKey {
    MasterKey::new(bytes(mki), Some(mki))
}

fn voice(ssrc: Ssrc, sequence: u16) -> Vec<u8> {
    Rtp { marker: false, payload_type: 97, sequence, timestamp: 0, ssrc, payload: &[5; 33] }
        .to_bytes()
}

fn taken() -> Vec<u8> {
    let party = Field::GrantedParty("sip:alice@example.org".to_owned());
    FloorMessage::new(Kind::Taken, SOURCE, [party]).to_bytes()
}

fn seal(sealer: &Sealer, packet: &[u8]) -> Vec<u8> {
    sealer.seal(packet, &mut Vec::new()).expect("the packet is whole").to_vec()
}

fn open(opener: &mut Opener, datagram: &[u8]) -> Result<Vec<u8>, Dropped> {
    opener.open(datagram, &mut Vec::new()).map(|opened| opened.packet.to_vec())
}

#[test]
fn libsrtp_opens_what_we_seal_and_we_open_what_it_seals_across_a_wrap() {
    let master = libsrtp::MasterKey::new(&bytes(9)[..16], &bytes(9)[16..], &Some(vec![0, 0, 0, 9]));
    let gcm = ProtectionProfile::AeadAes128Gcm;
    let config = StreamConfig::new(vec![master], &gcm, &gcm);
    let (mut their_sender, mut their_receiver) = (SendSession::new(), RecvSession::new());
    their_sender.add_stream(None, &config).unwrap();
    their_receiver.add_stream(None, &config).unwrap();
    let (mut ours, mut opener) =
        (UplinkSealer::new(key(9), None), Opener::new(Flow::Once(None), &[key(9)]));
    let mki = Some(vec![0, 0, 0, 9]);
    for sequence in (65_530..=65_535).chain(0..6) {
        let packet = voice(Ssrc(1), sequence);
        let sealed = ours.seal(&packet, &mut Vec::new()).unwrap().to_vec();
        assert_eq!(their_sender.rtp_protect_mki(packet.clone(), &mki).unwrap(), sealed);
        assert_eq!(their_receiver.rtp_unprotect(sealed.clone()).unwrap(), packet);
        assert_eq!(open(&mut opener, &sealed), Ok(packet));

        let sealed = ours.seal(&taken(), &mut Vec::new()).unwrap().to_vec();
        assert_eq!(their_receiver.rtcp_unprotect(sealed).unwrap(), taken());
        let sealed = their_sender.rtcp_protect_mki(taken(), &mki).unwrap();
        assert_eq!(open(&mut opener, &sealed), Ok(taken()));
    }
}

#[test]
fn any_changed_bit_or_missing_byte_is_refused_and_changes_nothing() {
    let (sealer, mut opener) = (Sealer::new(key(1)), Opener::new(Flow::Once(None), &[key(1)]));
    for packet in [voice(Ssrc(1), 0), taken()] {
        let sealed = seal(&sealer, &packet);
        assert!(!sealed.windows(5).any(|part| part == b"alice" || part == [5; 5]));
        for bit in 0..sealed.len() * 8 {
            let mut forged = sealed.clone();
            forged[bit / 8] ^= 1 << (bit % 8);
            assert!(
                open(&mut opener, &forged).is_err()
                    && open(&mut opener, &sealed[..bit / 8]).is_err()
            );
        }
        assert!(open(&mut opener, &packet).is_err(), "nor is it taken in clear");
        assert_eq!(open(&mut opener, &sealed), Ok(packet));
    }
}

#[test]
fn nothing_passes_twice_however_many_bursts_later() {
    let (sealer, mut opener) =
        (Sealer::new(key(1)), Opener::new(Flow::Once(Some(SOURCE)), &[key(1)]));
    let streams = std::iter::successors(Some(SOURCE.next()), |ssrc| Some(ssrc.next())).take(3000);
    let packets = streams.flat_map(|ssrc| [voice(ssrc, 1), voice(ssrc, 0), taken()]);
    let sealed: Vec<_> = packets.map(|packet| seal(&sealer, &packet)).collect();
    assert!(sealed.iter().all(|datagram| open(&mut opener, datagram).is_ok()));
    assert!(sealed.iter().all(|datagram| open(&mut opener, datagram).is_err()));
}

#[test]
fn a_replay_has_the_same_bytes_and_opens_where_old_voice_may_be_asked_for() {
    let (sealer, stream) = (Sealer::new(key(1)), SOURCE.next());
    let mut opener = Opener::new(Flow::Repeatable(Some(SOURCE)), &[key(1)]);
    let first = seal(&sealer, &voice(stream, 10));
    assert!(open(&mut opener, &seal(&sealer, &voice(stream, 900))).is_ok());
    assert_eq!(seal(&sealer, &voice(stream, 10)), first);
    assert_eq!(open(&mut opener, &first), Ok(voice(stream, 10)));
}

#[test]
fn a_latecomer_needs_no_rollover_counter() {
    let sealer = Sealer::new(key(1));
    for (stream, sequence) in [(SOURCE.next(), 64_999), (SOURCE.next().next(), 3)] {
        let mut latecomer = Opener::new(Flow::Once(Some(SOURCE)), &[key(1)]);
        assert!(open(&mut latecomer, &seal(&sealer, &voice(stream, sequence))).is_ok());
    }
}

#[test]
fn an_uplink_that_returns_to_an_ssrc_never_uses_a_nonce_again() {
    let (mut sealer, mut opener) =
        (UplinkSealer::new(key(1), None), Opener::new(Flow::Once(None), &[key(1)]));
    let mut seen = Vec::new();
    for sequence in [7, 50_000, 7, 7] {
        let sealed = sealer.seal(&voice(Ssrc(1), sequence), &mut Vec::new()).unwrap().to_vec();
        assert!(!seen.contains(&sealed) && open(&mut opener, &sealed).is_ok());
        seen.push(sealed);
    }
}

#[test]
fn the_old_key_stays_valid_beside_the_new_one() {
    let mut opener = Opener::new(Flow::Once(None), &[key(1)]);
    let [old, new] = [1, 2].map(|mki| seal(&Sealer::new(key(mki)), &voice(Ssrc(1), 0)));
    assert_eq!(open(&mut opener, &new), Err(Dropped::Unauthenticated));
    opener.add(&[key(2), key(1)]);
    assert!(open(&mut opener, &new).is_ok() && open(&mut opener, &old).is_ok());
}
