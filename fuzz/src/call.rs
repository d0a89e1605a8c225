//! A call's datagrams: to each parser alone, and into a live call whose timers run.
//!
//! The input is one byte of settings, and then steps. Each is a byte for what to do, one for the
//! UE, and its arguments.

use std::collections::BTreeMap;

use mcptt_proto::delivery::Port;
use mcptt_proto::server::{LegId, keep_alive_token};
use mcptt_proto::terms::{Packing, Position};
use mcptt_proto::ue::{Path, Press};
use mcptt_proto::wire::fec::Parity;
use mcptt_proto::wire::rtp::{FRAME_TICKS, Rtp};
use mcptt_proto::wire::{Control, is_control};
use mcptt_proto::{Ssrc, amr};

use crate::world::{Packet, UES, Way, World};
use crate::{Input, ms, with_length};

const MAX_STEPS: usize = 48;

const WAIT: u8 = 0;
const PRESS: u8 = 1;
const RELEASE: u8 = 2;
const SPEAK: u8 = 3;
const OUTAGE: u8 = 4;
/// Any bytes arrive by any way.
const INJECT: u8 = 5;
/// A recent packet arrives again with a few bytes changed, and so is right in all the rest.
const TAMPER: u8 = 6;
const RTP_IN: u8 = 7;
const REPORT: u8 = 8;
const RECALL: u8 = 9;
const LEND: u8 = 10;

pub fn run(input: &[u8]) {
    play(input);
}

fn ways(world: &World) -> [Way; 5] {
    let down = [Path::Unicast, Path::Subchannel(world.tmgi), Path::GeneralPurpose].map(Way::Down);
    [Way::Up(Port::Voice), Way::Up(Port::Floor), down[0], down[1], down[2]]
}

fn play(input: &[u8]) -> World {
    let mut input = Input(input);
    let (mut world, mut spoken) = (World::new(input.byte()), 0);
    world.run_for(ms(100));
    for _ in 0..MAX_STEPS {
        if input.0.is_empty() {
            break;
        }
        step(&mut input, &mut world, &mut spoken);
        world.run_for(ms(1));
    }
    world.run_for(ms(500));
    world
}

fn step(input: &mut Input, world: &mut World, spoken: &mut u16) {
    let (action, ue, now) = (input.byte() % (LEND + 1), usize::from(input.byte()) % UES, world.now);
    match action {
        WAIT => world.run_for(ms(u64::from(input.byte()).pow(2) / 12)),
        PRESS => world.ues[ue].0.press(Press::default(), now),
        RELEASE => world.ues[ue].0.release(now),
        SPEAK => {
            for _ in 0..input.byte() % 16 {
                *spoken += 1;
                _ = world.ues[ue].0.speak(&voice(*spoken), world.now);
                world.run_for(ms(20));
            }
        }
        OUTAGE => world.outages = input.byte(),
        INJECT => {
            let way = ways(world)[usize::from(input.byte()) % 5];
            arrive(world, &Packet { ue, way, bytes: input.packet().to_vec() });
        }
        TAMPER => {
            let recent = world.history.iter().rev().nth(input.byte().into());
            let Some(mut packet) = recent.cloned() else { return };
            for _ in 0..input.byte() % 8 {
                let at = usize::from(input.byte()) % packet.bytes.len();
                packet.bytes[at] = input.byte();
            }
            arrive(world, &packet);
        }
        RTP_IN => _ = world.ues[ue].0.speak(input.packet(), now),
        REPORT => {
            let latest = world.call.position().next_stream.0;
            let near = |by: u8| Ssrc(latest.wrapping_add_signed(by.cast_signed().into()));
            let next_stream = near(input.byte());
            let open = vec![(near(input.byte()), u16::from_be_bytes([input.byte(), input.byte()]))];
            let (leg, position) = (LegId(ue as u32), Position { next_stream, open });
            world.call.report_not_listening(leg, Some(&position), now, &mut world.sent);
        }
        RECALL => world.call.recall(world.tmgi, now, &mut world.sent),
        _ => world.lend(),
    }
}

fn arrive(world: &mut World, packet: &Packet) {
    parse(&packet.bytes);
    world.deliver(packet);
}

fn parse(datagram: &[u8]) {
    _ = (Control::parse_all(datagram), keep_alive_token(datagram));
    let Ok(rtp) = Rtp::parse(datagram) else { return };
    assert_eq!(Rtp::parse(&rtp.to_bytes()), Ok(rtp));
    if let Ok(parity) = Parity::parse(rtp.payload) {
        parity.block.recover(&vec![None; parity.block.packets.into()], &[&parity]);
        assert_eq!(Parity::parse(&parity.to_payload()), Ok(parity));
    }
    for packing in [Packing::BandwidthEfficient, Packing::OctetAligned] {
        let frames = amr::unpack(rtp.payload, packing).ok();
        assert_eq!(amr::inspect(rtp.payload, packing).is_ok(), frames.is_some());
        let Some(frames) = frames else { continue };
        let packed = amr::pack(&frames, packing).expect("what was read can be written");
        assert_eq!(amr::unpack(&packed, packing).ok(), Some(frames));
    }
}

/// One frame at 6.6 kbit/s.
pub(crate) fn voice(sequence: u16) -> Vec<u8> {
    let payload = &[[0xf0, 0x40].as_slice(), &[0; 16]].concat();
    let timestamp = u32::from(sequence) * FRAME_TICKS;
    Rtp { marker: false, payload_type: 97, sequence, timestamp, ssrc: Ssrc(1), payload }.to_bytes()
}

/// Calls with queueing, pre-emption and outages; and in mid-burst, one of each packet that they had.
pub fn seeds() -> Vec<Vec<u8>> {
    let opening = [WAIT, 0, 110, PRESS, 0, SPEAK, 0, 9, PRESS, 1];
    let loss = [OUTAGE, 0, 16, SPEAK, 0, 2, OUTAGE, 0, 0, SPEAK, 0, 6, TAMPER, 0, 1, 1, 3, 9];
    let fallback = [OUTAGE, 0, 16, SPEAK, 0, 15, PRESS, 2, SPEAK, 2, 5, SPEAK, 0, 3];
    let closing = [RELEASE, 2, RELEASE, 0, REPORT, 1, 0, 255, 0, 1, RECALL, 0, WAIT, 0, 60];
    let (mut seeds, mut kinds) = (Vec::new(), BTreeMap::new());
    for options in [0b000_1001, 0b011_0101, 0b100_1010, 0] {
        let call = [&[options][..], &opening, &loss, &fallback, &closing].concat();
        let world = play(&call);
        for Packet { ue, way, bytes } in &world.history {
            let way = ways(&world).iter().position(|known| known == way).unwrap_or_default() as u8;
            let name = bytes.get(8..12).filter(|_| is_control(bytes)).map(<[u8]>::to_vec);
            let inject = [&[INJECT, *ue as u8, way][..], &with_length(bytes)].concat();
            let seed = [&[options][..], &opening, &inject, &[SPEAK, 0, 3]].concat();
            kinds.entry((way, bytes[0], bytes[1], name)).or_insert(seed);
        }
        seeds.push(call);
    }
    seeds.push([&[0, PRESS, 0, RTP_IN, 0][..], &with_length(&voice(1))].concat());
    seeds.into_iter().chain(kinds.into_values()).collect()
}
