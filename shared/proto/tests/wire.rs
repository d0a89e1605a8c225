//! Packets laid out by hand from the tables of TS 24.380, and what damage to them may do.

use mcptt_proto::wire::continuity::{Burst, ContinuityMessage, Heartbeat, KeepAlive, Progress};
use mcptt_proto::wire::continuity::{Role, Roster, Standing};
use mcptt_proto::wire::floor::{DenyCause, Field, FloorMessage, Indicator, Kind, TrackInfo};
use mcptt_proto::wire::nack::Nack;
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::wire::subchannel::{Subchannel, SubchannelMessage};
use mcptt_proto::wire::{Control, Dropped};
use mcptt_proto::{Priority, Ssrc, Tmgi};

const SENDER: Ssrc = Ssrc(0x0102_0304);
const GROUP: &str = "sip:g@x";

/// Hexadecimal, with text between apostrophes.
fn bytes(layout: &str) -> Vec<u8> {
    let hex = |part: &str| -> Vec<u8> {
        let digits: Vec<_> = part.chars().filter_map(|digit| digit.to_digit(16)).collect();
        digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
    };
    let parts = layout.split('\'').enumerate();
    parts.flat_map(|(index, part)| if index % 2 == 0 { hex(part) } else { part.into() }).collect()
}

fn tmgi() -> Tmgi {
    "00002a00f110".parse().expect("that is a TMGI")
}

fn floor(kind: Kind, fields: impl IntoIterator<Item = Field>) -> Control {
    Control::Floor(FloorMessage::new(kind, SENDER, fields))
}

fn map(subchannel: Subchannel) -> Control {
    let map = SubchannelMessage::Map { group: GROUP.to_owned(), tmgi: tmgi(), subchannel };
    Control::Subchannel(Some(SENDER), map)
}

fn write(control: &Control) -> Vec<u8> {
    match control {
        Control::Floor(message) => message.to_bytes(),
        Control::Subchannel(_, message) => message.to_bytes(SENDER),
        Control::Continuity(_, message) => message.to_bytes(SENDER),
        Control::Nack(nack) => nack.to_bytes(),
    }
}

fn samples() -> Vec<(&'static str, Control)> {
    let text = |text: &str| text.to_owned();
    let address = |text: &str| text.parse().expect("that is an address");
    let track = TrackInfo { queueing: true, participant_type: text("chief"), references: vec![9] };
    let progress = Progress { sent_at: 1000, roster: 3, sent: vec![(Ssrc(5), 250)] };
    let talker = "bob".parse().expect("that is an ID");
    let burst = Burst {
        stream: Ssrc(5),
        talker,
        sent: 250,
        ended: false,
        roles: vec![(7, Role::Overridden)],
    };
    let ours = |message| Control::Continuity(SENDER, message);
    vec![
        (
            "80cc0008 01020304 'MCPT' 00020700 0b0e0105 'chief' 000000 00000009 0d021000",
            floor(
                Kind::Request,
                [
                    Field::Priority(Priority(7)),
                    Field::TrackInfo(track),
                    Field::Indicator(Indicator::EMERGENCY),
                ],
            ),
        ),
        (
            "81cc0005 01020304 'MCPT' 0102003c 0e06aabbccdd0000",
            floor(Kind::Granted, [Field::Duration(60), Field::Ssrc(Ssrc(0xaabb_ccdd))]),
        ),
        (
            "82cc000d 01020304 'MCPT' 0407 'sip:a@x' 000000 05020000 0802fffe 0f05 02 01'a' 01'b' 00 100a 0200 00000001 00000002 13010000",
            floor(
                Kind::Taken,
                [
                    Field::GrantedParty(text("sip:a@x")),
                    Field::PermissionToRequest(false),
                    Field::Sequence(0xfffe),
                    Field::GrantedUsers(vec![text("a"), text("b")]),
                    Field::Ssrcs(vec![Ssrc(1), Ssrc(2)]),
                    Field::Location { kind: 0, value: vec![] },
                ],
            ),
        ),
        (
            "83cc0004 01020304 'MCPT' 02050007 'sad' 00",
            floor(Kind::Deny, [Field::RejectCause { cause: 7, phrase: text("sad") }]),
        ),
        (
            "94cc0002 01020304 'MCPT'",
            Control::Floor(FloorMessage {
                ack_required: true,
                ..FloorMessage::new(Kind::Release, SENDER, [])
            }),
        ),
        (
            "85cc0004 01020304 'MCPT' c10001ee 08020001",
            floor(Kind::Idle, [Field::Other { id: 193, value: vec![0xee] }, Field::Sequence(1)]),
        ),
        (
            "89cc0003 01020304 'MCPT' 03020309",
            floor(Kind::PositionInfo, [Field::QueueInfo { position: 3, priority: Priority(9) }]),
        ),
        (
            "8acc0004 01020304 'MCPT' 0a020002 0c020400",
            floor(Kind::Ack, [Field::Source(2), Field::MessageType(4)]),
        ),
        (
            "80cc000b 01020304 'MCMC' 0207 'sip:g@x' 000000 010600002a00f110 000e1200 00001389 00001388 ef000007",
            map(Subchannel::at(address("239.0.0.7:5000"))),
        ),
        (
            "80cc000d 01020304 'MCMC' 0207 'sip:g@x' 000000 010600002a00f110 00161010 00001388 ff3e0000000000000000000000000007",
            map(Subchannel {
                floor_port: None,
                floor_line: 0,
                ..Subchannel::at(address("[ff3e::7]:5000"))
            }),
        ),
        (
            "81cc0005 01020304 'MCMC' 0207 'sip:g@x' 000000",
            Control::Subchannel(Some(SENDER), SubchannelMessage::Unmap { group: text(GROUP) }),
        ),
        (
            "83cc0004 'MCMC' 010600002a00f110 03010000",
            Control::Subchannel(
                None,
                SubchannelMessage::BearerAnnouncement {
                    tmgis: vec![tmgi()],
                    monitoring: Some(false),
                },
            ),
        ),
        (
            "81cd0003 01020304 00000005 00090005",
            Control::Nack(Nack { sender: SENDER, stream: Ssrc(5), missing: vec![9, 10, 12] }),
        ),
        (
            "80cc0008 01020304 'BMSC' 0000002a 0011 0014 000003e8 00000003 01 00000005 00fa 00",
            ours(ContinuityMessage::Heartbeat(Heartbeat {
                service: 42,
                number: 17,
                next_due: 20,
                progress: progress.clone(),
            })),
        ),
        (
            "81cc0008 01020304 'BMSC' 00000003 00000006 01 00000005 00fa 00 03'bob' 01 0007 02",
            ours(ContinuityMessage::Roster(Roster {
                version: 3,
                next_stream: Ssrc(6),
                bursts: vec![burst],
            })),
        ),
        (
            "82cc0007 01020304 'BMSC' 00000000000000ab 000003e8 00000003 0004 01 05",
            ours(ContinuityMessage::KeepAlive(KeepAlive {
                token: 0xab,
                sent_at: 1000,
                roster: 3,
                floor_sequence: 4,
                standing: Standing::Granted,
                loss: 5,
            })),
        ),
        (
            "83cc0007 01020304 'BMSC' 00000063 01 000003e8 00000003 01 00000005 00fa",
            ours(ContinuityMessage::KeepAliveAnswer { echo: 99, by_mbms: true, progress }),
        ),
        ("84cc0003 01020304 'BMSC' 0102 0000", ours(ContinuityMessage::BurstEnd { last: 258 })),
        (
            "85cc0004 01020304 'BMSC' 06 00002a00f110 00",
            ours(ContinuityMessage::Beacon { tmgi: tmgi() }),
        ),
    ]
}

#[test]
fn each_message_is_read_and_written_as_its_table_lays_it_out() {
    for (layout, control) in samples() {
        assert_eq!(write(&control), bytes(layout), "{layout}");
        assert_eq!(Control::parse_all(&bytes(layout)), Ok(vec![control]), "{layout}");
    }
}

#[test]
fn a_datagram_may_hold_several_messages_and_unknown_ones_are_passed_over() {
    let (layouts, messages): (Vec<_>, Vec<_>) = samples().into_iter().unzip();
    let unknown = "80c90001 01020304  8ccc0002 01020304 'MCPT'  90cc0002 01020304 'MCPT'  80cc0002 01020304 'MCNC'";
    assert_eq!(Control::parse_all(&bytes(&layouts[..8].join(unknown))).unwrap(), messages[..8]);
}

#[test]
fn the_old_name_with_the_group_in_field_three_is_understood() {
    let old = bytes("81cc0005 01020304 'MCCP' 0307 'sip:g@x' 000000");
    let unmap = SubchannelMessage::Unmap { group: GROUP.to_owned() };
    assert_eq!(Control::parse_all(&old), Ok(vec![Control::Subchannel(Some(SENDER), unmap)]));
}

#[test]
fn a_malformed_field_is_passed_over_and_an_unknown_cause_is_other() {
    let packet = bytes("83cc0004 01020304 'MCPT' 0e01aa00 02020002");
    let Ok([Control::Floor(deny)]) = &Control::parse_all(&packet).map(<[_; 1]>::try_from).unwrap()
    else {
        panic!()
    };
    assert_eq!((deny.stream(), deny.deny_cause()), (None, DenyCause::Other));
}

#[test]
fn a_field_too_long_for_its_length_is_left_out() {
    let crowd = Field::GrantedUsers(vec!["x".repeat(100); 3]);
    let written = FloorMessage::new(Kind::Taken, SENDER, [crowd, Field::Sequence(1)]).to_bytes();
    assert_eq!(written, bytes("82cc0003 01020304 'MCPT' 08020001"));
}

#[test]
fn rtp_is_read_past_its_csrcs_extension_and_padding() {
    let packet = bytes("b1e10007 00000140 01020304 aaaaaaaa bede0001 bbbbbbbb f1f2f3 000003");
    let rtp = Rtp::parse(&packet).unwrap();
    assert_eq!(rtp.to_bytes(), bytes("80e10007 00000140 01020304 f1f2f3"));
}

#[test]
fn every_truncation_is_refused_and_no_damage_panics() {
    let mut rng = fastrand::Rng::with_seed(1);
    for packet in samples().iter().map(|(layout, _)| bytes(layout)) {
        for length in 0..packet.len() {
            assert_eq!(Control::parse_all(&packet[..length]), Err(Dropped::Malformed));
        }
        for _ in 0..3000 {
            let mut damaged = packet.clone();
            (0..3).for_each(|_| damaged[rng.usize(..packet.len())] = rng.u8(..));
            assert!(Control::parse_all(&damaged).is_err() || Rtp::parse(&damaged).is_err());
        }
    }
    assert_eq!(Control::parse_all(&[0x80; 1404]), Err(Dropped::Oversized));
}
