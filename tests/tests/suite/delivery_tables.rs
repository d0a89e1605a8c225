//! Rule 1: every cell of the delivery tables, read off the sockets of standard clients.

use end_to_end::{Bearer, Bmsc, Client, Dialog, Port, json, sip};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::floor::{DenyCause, Kind};
use mcptt_proto::wire::subchannel::SubchannelMessage;

struct Ue {
    client: Client,
    call: Dialog,
}

impl Ue {
    fn send(&self, kind: Kind) {
        self.client.send_floor(&self.call, kind, []);
    }

    /// The voice and the floor messages that came by unicast.
    fn unicast(&self) -> (Vec<u32>, Vec<Kind>) {
        self.client.voice.settle();
        self.client.floor.settle();
        (self.client.voice.frames(), self.client.floor.floor_kinds())
    }
}

/// Alice and Bob are on unicast; Carol and Dave are on MBMS.
struct Call {
    alice: Ue,
    bob: Ue,
    carol: Ue,
    dave: Ue,
    general_purpose: Port,
    multicast_voice: Port,
    multicast_floor: Port,
    bmsc: Bmsc,
    bearer: Bearer,
}

impl Call {
    fn start() -> Self {
        let bearer = Bearer::with_subchannels(1);
        let general_purpose = Port::join(bearer.general_purpose);
        let bmsc = Bmsc::with_fire(json!({"floor": {"end_of_media": "30s"}}), &[bearer.settings()]);
        let [alice, bob, carol, dave] = ["alice", "bob", "carol", "dave"].map(|user| {
            let (client, call) = Client::join(&bmsc, user, "fire");
            Ue { client, call }
        });
        for ue in [&carol, &dave] {
            assert!(ue.client.next_request("MESSAGE").body.to_lowercase().contains(&bearer.tmgi));
            ue.client.report(true, &bearer.tmgi, None);
        }
        let map = |control: &Control| match control {
            Control::Subchannel(_, SubchannelMessage::Map { group, subchannel, .. }) => {
                (*group == sip::uri("fire")).then_some(*subchannel)
            }
            _ => None,
        };
        let mapped =
            general_purpose.next("the Map", |d| d.control().iter().any(|c| map(c).is_some()));
        let subchannel = mapped.control().iter().find_map(map).unwrap();
        assert_eq!(subchannel.voice(), bearer.subchannels[0]);
        let (multicast_voice, multicast_floor) =
            (Port::join(subchannel.voice()), Port::join(subchannel.floor()));
        for ue in [&carol, &dave] {
            ue.client.report(true, &bearer.tmgi, Some(&ue.call));
        }
        for ue in [&alice, &bob, &carol, &dave] {
            ue.client.floor.settle();
            ue.client.floor.clear();
        }
        Self {
            alice,
            bob,
            carol,
            dave,
            general_purpose,
            multicast_voice,
            multicast_floor,
            bmsc,
            bearer,
        }
    }

    /// Returns once the subchannel has named the talker.
    fn grant(&self, talker: &Ue) {
        talker.client.take_floor(&talker.call);
        let taken = self.multicast_floor.next_floor(Kind::Taken);
        assert_eq!(taken.granted_party(), Some(sip::uri(&talker.client.user).as_str()));
    }

    /// Returns once the server has sent all that the release causes.
    fn release(&self, talker: &Ue) {
        talker.send(Kind::Release);
        self.multicast_floor.next_floor(Kind::Idle);
        assert_eq!(self.bmsc.call("fire")["talkers"], json!([]));
    }

    fn burst(&self, talker: &Ue, frames: std::ops::Range<u32>) {
        self.grant(talker);
        talker.client.speak(&talker.call, frames);
        self.release(talker);
    }

    /// The bearer has carried nothing but the server's voice, Taken, Idle and bearer control.
    fn assert_bearer_carried_no_answers_and_no_sip(&self) {
        let ports = [&self.general_purpose, &self.multicast_voice, &self.multicast_floor];
        for datagram in ports.iter().flat_map(|port| port.all()) {
            assert_eq!(datagram.bytes[0] >> 6, 2, "neither RTP nor RTCP: {datagram:?}");
            if let Some(message) = datagram.floor() {
                assert!(matches!(message.kind, Kind::Taken | Kind::Idle), "{message:?}");
                assert!(!message.ack_required);
            }
        }
    }
}

/// The same kinds, without the repeats.
fn once(mut kinds: Vec<Kind>) -> Vec<Kind> {
    kinds.dedup();
    kinds
}

/// The same, from the first that is not a repeat of the Idle before the burst.
fn news(kinds: Vec<Kind>) -> Vec<Kind> {
    once(kinds).into_iter().skip_while(|kind| *kind == Kind::Idle).collect()
}

#[test]
fn one_burst_reaches_each_ue_by_the_channel_of_its_status() {
    let call = Call::start();
    call.burst(&call.alice, 0..10);

    let (voice, floor) = call.alice.unicast();
    assert_eq!((voice, news(floor)), (vec![], vec![Kind::Granted, Kind::Idle]));
    let (voice, floor) = call.bob.unicast();
    assert_eq!((voice, news(floor)), ((0..10).collect(), vec![Kind::Taken, Kind::Idle]));
    assert_eq!(call.carol.unicast(), (vec![], vec![]));
    assert_eq!(call.dave.unicast(), (vec![], vec![]));
    call.multicast_voice.expect_frames(0..10);
    call.assert_bearer_carried_no_answers_and_no_sip();

    let voice = |port: &Port| -> Vec<_> {
        port.all().into_iter().filter(|d| d.frame().is_some()).map(|d| d.bytes).collect()
    };
    assert_eq!(voice(&call.bob.client.voice), voice(&call.multicast_voice));
}

#[test]
fn ue_on_mbms_is_granted_and_answered_by_unicast_when_it_talks() {
    let call = Call::start();
    call.burst(&call.carol, 0..10);

    let (voice, floor) = call.carol.unicast();
    assert_eq!((voice, once(floor)), (vec![], vec![Kind::Granted, Kind::Idle]));
    assert_eq!(call.dave.unicast(), (vec![], vec![]));
    call.bob.client.voice.expect_frames(0..10);

    call.burst(&call.alice, 10..20);
    call.multicast_voice.expect_frames(0..20);
    let (voice, floor) = call.carol.unicast();
    assert_eq!((voice, once(floor)), (vec![], vec![Kind::Granted, Kind::Idle]), "back on MBMS");
    call.assert_bearer_carried_no_answers_and_no_sip();
}

#[test]
fn denied_request_is_answered_by_unicast_and_causes_no_switch() {
    let call = Call::start();
    let events = call.bmsc.api.events();
    call.grant(&call.alice);
    call.alice.client.speak(&call.alice.call, 0..5);
    for ue in [&call.bob, &call.carol] {
        ue.send(Kind::Request);
        let deny = ue.client.floor.next_floor(Kind::Deny);
        assert_eq!(deny.deny_cause(), DenyCause::AnotherHasPermission);
    }
    call.alice.client.speak(&call.alice.call, 5..10);
    call.release(&call.alice);

    call.multicast_voice.expect_frames(0..10);
    assert_eq!(call.carol.unicast(), (vec![], vec![Kind::Deny]));
    assert_eq!(call.bmsc.participant("fire", "carol")["channel"], "mbms");
    events.expect(json!({"type": "talkers", "talkers": []}));
    assert!(events.of_type("switched").is_empty());
    call.assert_bearer_carried_no_answers_and_no_sip();
}

#[test]
fn taken_that_answers_one_ue_on_mbms_goes_by_unicast() {
    let call = Call::start();
    call.grant(&call.alice);
    call.carol.send(Kind::Release);

    let taken = call.carol.client.floor.next_floor(Kind::Taken);
    assert_eq!(taken.granted_party(), Some("sip:alice@example.org"));
    assert_eq!(call.dave.unicast(), (vec![], vec![]));
}

#[test]
fn voice_from_a_receiving_ue_goes_nowhere() {
    let call = Call::start();
    call.grant(&call.alice);
    call.bob.client.speak(&call.bob.call, 100..103);
    call.carol.client.speak(&call.carol.call, 200..203);
    call.alice.client.speak(&call.alice.call, 0..5);
    call.release(&call.alice);

    call.multicast_voice.expect_frames(0..5);
    call.bob.client.voice.expect_frames(0..5);
    assert!(call.alice.unicast().0.is_empty());
    let refused = [r#"port="voice""#, r#"reason="not_permitted""#];
    assert_eq!(call.bmsc.api.metric("bmsc_dropped_packets_total", &refused), 6);
}

#[test]
fn sip_goes_by_unicast_both_ways_in_every_status() {
    let mut call = Call::start();
    call.grant(&call.alice);
    for ue in [&call.alice, &call.bob, &call.carol] {
        ue.client.expect_ok(&ue.client.request_in(&ue.call, "UPDATE"));
    }
    assert_eq!(call.bmsc.process().stop().code, Some(0));
    for ue in [&call.alice, &call.bob, &call.carol] {
        assert_eq!(ue.client.next_request("BYE").header("Call-ID"), Some(ue.call.call_id.as_str()));
    }
    call.assert_bearer_carried_no_answers_and_no_sip();
}

#[test]
fn call_id_outlives_switches_by_message_update_and_re_invite() {
    let call = Call::start();
    let (Ue { client, call: dialog }, tmgi) = (&call.carol, &call.bearer.tmgi);
    let events = call.bmsc.api.events();
    let report = |method: &str, listening: bool| {
        let usage = sip::listening_report(listening, tmgi, Some(&dialog.session));
        let (request, sdp) = (client.request_in(dialog, method), client.sdp("mc_priority=5"));
        let parts = [(sip::USAGE, usage.as_str()), (sip::SDP, sdp.as_str())];
        match method {
            "MESSAGE" => client.report(listening, tmgi, Some(dialog)),
            "UPDATE" => drop(client.expect_ok(&request.with_body(&parts[..1]))),
            _ => drop(client.expect_ok(&request.with_body(&parts))),
        }
        let entry = call.bmsc.participant("fire", "carol");
        assert_eq!(entry["channel"], if listening { "mbms" } else { "unicast" }, "{method}");
        assert_eq!(entry["session"], dialog.call_id, "{method}");
    };

    for (method, first) in [("MESSAGE", 0), ("UPDATE", 10), ("INVITE", 20)] {
        report(method, false);
        client.voice.settle();
        client.voice.clear();
        call.burst(&call.alice, first..first + 5);
        report(method, true);
        call.burst(&call.alice, first + 5..first + 10);
        assert_eq!(call.carol.unicast().0, Vec::from_iter(first..first + 5), "{method}");
    }

    call.multicast_voice.expect_frames(0..30);
    client.expect_ok(&client.request_in(dialog, "BYE"));
    let left = events.expect(json!({"type": "left"}));
    assert_eq!([&left["session"], &left["reason"]], [dialog.call_id.as_str(), "hung_up"]);
    assert!(events.of_type("joined").is_empty());
}
