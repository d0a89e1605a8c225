//! SRTP and SRTCP: any bytes are refused, what is sealed opens once, and no change goes unseen.
//!
//! The input is one byte of settings, and then packets, each after the place of a bit to flip.

use mcptt_proto::Ssrc;
use mcptt_proto::srtp::{Flow, MasterKey, Opener, UplinkSealer};
use mcptt_proto::wire::floor::{FloorMessage, Kind};
use mcptt_proto::wire::is_control;

use crate::call::voice;
use crate::{Input, with_length};

pub fn run(input: &[u8]) {
    let mut input = Input(input);
    let options = input.byte();
    let key = MasterKey::new([7; 28], (options & 1 == 1).then_some(9));
    let series = (options & 2 == 2).then_some(Ssrc(0));
    let flows = [Flow::Once(series), Flow::Repeatable(series), Flow::Shared];
    let flow = flows[usize::from(options >> 2) % flows.len()];
    let (mut sealer, mut opener) = (UplinkSealer::new(key, series), Opener::new(flow, &[key]));
    let (mut sealed, mut clear) = (Vec::new(), Vec::new());
    while !input.0.is_empty() {
        let (place, packet) = (usize::from(input.byte()), input.packet());
        assert!(opener.open(packet, &mut clear).is_err(), "opened, but never sealed");
        let Some(sealed) = sealer.seal(packet, &mut sealed) else { continue };

        let mut forged = sealed.to_vec();
        forged[place % sealed.len()] ^= 1 << (place % 8);
        assert!(opener.open(&forged, &mut clear).is_err(), "a changed packet opened");

        let Ok(opened) = opener.open(sealed, &mut clear) else { continue };
        assert_eq!(opened.packet, packet);
        let may_repeat = matches!(flow, Flow::Repeatable(_)) && !is_control(packet);
        assert!(may_repeat || opener.open(sealed, &mut clear).is_err(), "a replay opened");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let request = FloorMessage::new(Kind::Request, Ssrc(1), []).to_bytes();
    let packets = [voice(65_534), request.clone(), voice(1), voice(65_535), request];
    let steps = packets.map(|packet| [vec![5], with_length(&packet)].concat()).concat();
    (0..12).map(|options| [&[options], steps.as_slice()].concat()).collect()
}
