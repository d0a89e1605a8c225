//! Session timers (RFC 4028), with either side as the refresher, and an agent's timed refreshes.

use end_to_end::sip::Message;
use end_to_end::{Agent, Bmsc, Client, Relay, USERS, json, wait_until};

fn hasty(call: &str) -> Bmsc {
    let groups = json!([{"id": "fire", "members": USERS, "call": call}]);
    Bmsc::start(json!({"sip": {"session_expires": "6s"}, "groups": groups}))
}

fn timed(request: Message, interval: &str) -> Message {
    request.with("Supported", "timer").with("Session-Expires", interval)
}

#[test]
fn too_short_an_interval_gets_422_and_too_long_a_one_is_cut() {
    let bmsc = Bmsc::start(json!({}));
    let alice = Client::registered(&bmsc, "alice");
    let invite = |interval| timed(alice.invite("fire", "chat", "mc_queueing"), interval);
    let refusal = alice.transact(&invite("89"));
    assert_eq!((refusal.status(), refusal.header("Min-SE")), (Some(422), Some("90")));
    let ok = alice.expect_ok(&invite("7200"));
    assert_eq!(ok.header("Session-Expires"), Some("1800;refresher=uac"));
    assert_eq!(ok.header("Require"), Some("timer"));
}

#[test]
fn session_lasts_while_its_client_refreshes_it_and_ends_when_it_does_not() {
    let bmsc = hasty("chat");
    let events = bmsc.api.events();
    let [(alice, call), (bob, _)] = ["alice", "bob"].map(|user| {
        let client = Client::registered(&bmsc, user);
        let call = client.call(&timed(client.invite("fire", "chat", "mc_queueing"), "1800"));
        (client, call)
    });
    wait_until("the BYE to the one who never refreshes", || {
        alice.expect_ok(&timed(alice.request_in(&call, "UPDATE"), "6;refresher=uac"));
        bob.sip.all().iter().any(|message| message.is_request("BYE"))
    });
    events.expect(json!({"type": "left", "user": "bob", "reason": "expired"}));
    assert_eq!(bmsc.participant("fire", "alice")["session"], call.call_id);
}

#[test]
fn server_refreshes_by_update_if_that_is_allowed_and_else_by_re_invite() {
    let bmsc = hasty("chat");
    let events = bmsc.api.events();
    let [alice, bob] = ["alice", "bob"].map(|user| Client::registered(&bmsc, user));
    let invite = |by: &Client| timed(by.invite("fire", "chat", "mc_queueing"), "6;refresher=uas");
    alice.call(&invite(&alice).with("Allow", "INVITE, ACK, BYE, UPDATE"));
    let his = bob.call(&invite(&bob));

    assert_eq!(alice.next_request("UPDATE").header("Session-Expires"), Some("6;refresher=uac"));
    let first = bob.next_request("INVITE");
    assert_eq!(first.body, his.setup.body);
    bob.accept(&first, "mc_queueing");
    let is_second =
        |m: &Message| m.is_request("INVITE") && m.header("CSeq") != first.header("CSeq");
    bob.send(&bob.sip.next("the second refresh", is_second).response("481 No Such Call"));
    events.expect(json!({"type": "left", "user": "bob", "reason": "forgotten"}));
    assert!(bmsc.participant("fire", "alice").is_object());
}

fn agent_outlasts_both_its_timers(call: &str) {
    let bmsc = hasty(call);
    let (events, relay) = (bmsc.api.events(), Relay::to(&bmsc));
    let (refreshed, refreshes) = std::sync::mpsc::channel();
    relay.lose(move |datagram| {
        let update = Message::parse(&datagram.bytes).filter(|m| m.is_request("UPDATE"));
        _ = update.map(|update| refreshed.send(update.header("CSeq").unwrap().to_owned()));
        false
    });
    let bob = Agent::start(&bmsc, "bob", json!({"server": relay.url(), "register_expires": "4s"}));
    let alice = Agent::start(&bmsc, "alice", json!({"register_expires": "4s"}));
    for agent in [&alice, &bob] {
        agent.wait_until_ready();
    }
    alice.talk(0..5);

    let mut seen = std::collections::BTreeSet::new();
    wait_until("two refreshes of the session", || {
        seen.extend(refreshes.try_iter());
        seen.len() >= 2
    });
    alice.talk(5..10);
    bob.heard.expect_frames(0..10);
    let count = |name| events.of_type(name).len();
    assert_eq!(["registered", "unregistered", "joined", "left"].map(count), [2, 0, 2, 0]);
}

#[test]
fn agent_refreshes_its_registration_and_a_session_that_it_began() {
    agent_outlasts_both_its_timers("chat");
}

#[test]
fn agent_refreshes_a_session_that_it_was_invited_to() {
    agent_outlasts_both_its_timers("prearranged");
}
