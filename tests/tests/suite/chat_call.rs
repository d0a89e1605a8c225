//! A standard client in a chat call: what its SDP settles, and how it changes and leaves the call.

use end_to_end::{Bmsc, Client, Dialog, Port, USERS, json, sip, voice};
use mcptt_proto::Ssrc;
use mcptt_proto::wire::floor::{DenyCause, Field, Kind};

fn join(bmsc: &Bmsc, user: &str, floor_params: &str) -> (Client, Dialog) {
    let client = Client::registered(bmsc, user);
    let call = client.call(&client.invite("fire", "chat", floor_params));
    (client, call)
}

fn queueing() -> Bmsc {
    let floor = json!({"queueing": true, "end_of_media": "60s"});
    Bmsc::start(json!({
        "users": USERS.map(|id| json!({"id": id, "priority": 7})),
        "groups": [{"id": "fire", "members": USERS, "floor": floor}],
    }))
}

#[test]
fn bye_frees_the_floor_and_the_last_one_ends_the_call() {
    let bmsc = queueing();
    let events = bmsc.api.events();
    let [(alice, hers), (bob, his)] =
        ["alice", "bob"].map(|user| Client::join(&bmsc, user, "fire"));
    assert!(
        hers.setup.header("Contact").unwrap().ends_with(&format!("{};isfocus", sip::FEATURE_TAGS))
    );
    assert_eq!(hers.session, his.session);
    alice.take_floor(&hers);
    bob.floor.next_floor(Kind::Taken);

    alice.expect_ok(&alice.request_in(&hers, "BYE"));
    bob.floor.next_floor(Kind::Idle);
    assert_eq!(alice.refusal(&alice.request_in(&hers, "UPDATE")), (481, None));
    bob.expect_ok(&bob.request_in(&his, "BYE"));
    events.expect(json!({"type": "call_ended", "group": "fire"}));
}

#[test]
fn implicit_request_is_granted_in_the_answer_only_if_that_was_offered_and_the_floor_is_free() {
    let bmsc = queueing();
    let (bob, _) = Client::join(&bmsc, "bob", "fire");
    let (mut alice, call) = join(&bmsc, "alice", "mc_granted;mc_implicit_request");
    assert_eq!(call.setup.floor_params()[..2], ["mc_granted", "mc_implicit_request"]);
    alice.ssrc = call.setup.floor_param("mc_ssrc").unwrap();
    alice.speak(&call, 0..5);
    bob.voice.expect_frames(0..5);

    let (carol, late) = join(&bmsc, "carol", "mc_queueing;mc_granted;mc_implicit_request");
    assert!(!late.setup.floor_params().contains(&"mc_granted"), "{}", late.setup);
    assert_eq!(carol.floor.next_floor(Kind::PositionInfo).position(), Some(1));
    carol.expect_ok(&carol.request_in(&late, "BYE"));
    alice.expect_ok(&alice.request_in(&call, "BYE"));

    let (dave, call) = join(&bmsc, "dave", "mc_implicit_request");
    assert!(!call.setup.floor_params().contains(&"mc_granted"), "{}", call.setup);
    dave.floor.next_floor(Kind::Granted);
}

#[test]
fn mc_priority_is_capped_by_the_user_and_caps_its_requests() {
    let bmsc = queueing();
    let (_alice, call) = join(&bmsc, "alice", "mc_priority=50");
    assert_eq!(call.setup.floor_params(), ["mc_priority=7"]);
    let (bob, call) = join(&bmsc, "bob", "mc_priority=3");
    assert_eq!(call.setup.floor_params(), ["mc_priority=3"]);
    bob.send_floor(&call, Kind::Request, [Field::Priority(mcptt_proto::Priority(200))]);
    assert_eq!(bob.floor.next_floor(Kind::Granted).priority(), Some(mcptt_proto::Priority(3)));
}

#[test]
fn only_a_client_that_offered_mc_queueing_is_queued() {
    let bmsc = queueing();
    let [(alice, hers), (bob, his)] =
        ["alice", "bob"].map(|user| Client::join(&bmsc, user, "fire"));
    let (carol, call) = join(&bmsc, "carol", "mc_queueing;mc_unknown=1");
    assert_eq!(call.setup.floor_params(), ["mc_queueing"]);
    alice.take_floor(&hers);

    bob.send_floor(&his, Kind::Request, []);
    assert_eq!(bob.floor.next_floor(Kind::Deny).deny_cause(), DenyCause::AnotherHasPermission);
    carol.send_floor(&call, Kind::Request, []);
    assert_eq!(carol.floor.next_floor(Kind::PositionInfo).position(), Some(1));
    alice.send_floor(&hers, Kind::Release, []);
    carol.floor.next_floor(Kind::Granted);
}

#[test]
fn floor_messages_carry_the_mc_floor_ssrc_that_each_side_asked_for() {
    let bmsc = queueing();
    let _bob = Client::join(&bmsc, "bob", "fire");
    let (mut alice, call) = join(&bmsc, "alice", "mc_floor_ssrc=4242");
    alice.ssrc = call.setup.floor_param("mc_floor_ssrc").unwrap();
    assert_eq!(alice.take_floor(&call).ssrc, Ssrc(4242));
}

#[test]
fn client_keeps_its_own_payload_type_both_ways() {
    let bmsc = queueing();
    let (alice, hers) = Client::join(&bmsc, "alice", "fire");
    let bob = Client::registered(&bmsc, "bob");
    let invite = bob.invite("fire", "chat", "mc_queueing");
    let his = bob.call(&invite.replacing("AVP 97", "AVP 104").replacing("map:97", "map:104"));
    assert!(his.setup.body.contains("a=rtpmap:104 AMR-WB/16000"), "{}", his.setup);

    alice.take_floor(&hers);
    alice.speak(&hers, 0..1);
    let heard = bob.voice.any("voice", |_| true).bytes;
    assert_eq!((heard[1] & 0x7f, &heard[12..]), (104, &voice::payload(0)[..]));
    alice.send_floor(&hers, Kind::Release, []);

    bob.take_floor(&his);
    let mut packet = voice::packet(bob.ssrc, 1);
    packet[1] = 104;
    bob.voice.send(&packet, his.voice);
    alice.voice.expect_frames([1]);
}

#[test]
fn re_invite_and_update_move_the_media_to_a_new_address() {
    let bmsc = queueing();
    let [(alice, hers), (bob, his)] =
        ["alice", "bob"].map(|user| Client::join(&bmsc, user, "fire"));
    for (method, first) in [("INVITE", 0), ("UPDATE", 5)] {
        let (voice, floor) = (Port::open(), Port::open());
        let sdp = sip::sdp(voice.address(), floor.address(), "mc_priority=5");
        let ok = bob.expect_ok(&bob.request_in(&his, method).with_body(&[(sip::SDP, &sdp)]));
        assert_eq!(ok.body, his.setup.body, "the server's side is as it was");

        alice.take_floor(&hers);
        floor.next_floor(Kind::Taken);
        alice.speak(&hers, first..first + 5);
        voice.expect_frames(first..first + 5);
        alice.send_floor(&hers, Kind::Release, []);
        floor.next_floor(Kind::Idle);
    }
    bob.voice.settle();
    assert!(bob.voice.all().is_empty());
}

#[test]
fn new_terms_or_rights_cost_neither_the_floor_nor_a_place_in_the_queue() {
    let mut bmsc = queueing();
    let [(alice, hers), (bob, his)] = ["alice", "bob"].map(|user| join(&bmsc, user, "mc_queueing"));
    alice.take_floor(&hers);
    bob.send_floor(&his, Kind::Request, []);
    bob.floor.next_floor(Kind::PositionInfo);

    let sdp = alice.sdp("mc_queueing;mc_priority=2");
    let ok = alice.expect_ok(&alice.request_in(&hers, "INVITE").with_body(&[(sip::SDP, &sdp)]));
    assert_eq!(ok.floor_param("mc_priority"), Some(2));
    bmsc.reload(json!({"users": USERS.map(|id| json!({"id": id, "priority": 1}))}));
    let call = bmsc.call("fire");
    assert_eq!([&call["talkers"], &call["queue"]], [&json!(["alice"]), &json!(["bob"])]);

    bmsc.reload(json!({"groups": [{"id": "fire", "members": USERS, "receive_only": ["alice"]}]}));
    alice.floor.next_floor(Kind::Revoke);
}
