//! Standard clients in a prearranged call, to which the server invites the members.

use end_to_end::sip::{self, Message};
use end_to_end::{Bmsc, Client, Dialog, json};
use mcptt_proto::wire::floor::Kind;

fn start(hang_time: &str) -> (Bmsc, Client, Client) {
    let bmsc =
        Bmsc::with_fire(json!({"call": "prearranged", "floor": {"hang_time": hang_time}}), &[]);
    let [alice, bob] = ["alice", "bob"].map(|user| Client::affiliated(&bmsc, user, "fire"));
    (bmsc, alice, bob)
}

/// The caller's INVITE, and the server's to the member.
fn ring(caller: &Client, member: &Client) -> (Message, Message) {
    let invite = caller.invite("fire", "prearranged", "mc_granted;mc_implicit_request");
    caller.send(&invite);
    (invite, member.next_request("INVITE"))
}

fn connect(caller: &Client, member: &Client) -> (Dialog, Dialog) {
    let (invite, invited) = ring(caller, member);
    let answered = member.accept(&invited, "mc_priority=1");
    (caller.call(&invite), answered)
}

#[test]
fn affiliated_members_are_invited_and_the_first_answer_connects_the_caller() {
    let (bmsc, alice, bob) = start("30s");
    let unaffiliated = Client::registered(&bmsc, "carol");
    let (invite, invited) = ring(&alice, &bob);
    assert!(invited.header("Contact").unwrap().ends_with(";isfocus"), "{invited}");
    assert_eq!(invited.header("Answer-Mode"), Some("Auto"));
    for (element, id) in
        [("request-uri", "bob"), ("calling-user-id", "alice"), ("calling-group-id", "fire")]
    {
        let expected = format!(r#"<mcptt-{element} type="Normal"><mcpttURI>{}<"#, sip::uri(id));
        assert!(invited.body.contains(&expected), "{invited}");
    }
    assert!(invited.body.contains("<session-type>prearranged<"), "{invited}");
    let is_answer =
        |m: &Message| m.status() >= Some(200) && m.header("CSeq") == invite.header("CSeq");
    assert!(!alice.sip.all().iter().any(is_answer));

    bob.accept(&invited, "mc_priority=1");
    bob.next_request("ACK");
    let call = alice.call(&invite);
    assert!(call.setup.floor_params().contains(&"mc_granted"), "{}", call.setup);
    assert_eq!(bob.floor.next_floor(Kind::Taken).granted_party(), Some("sip:alice@example.org"));
    alice.speak(&call, 0..5);
    bob.voice.expect_frames(0..5);
    assert!(!unaffiliated.sip.all().iter().any(|message| message.is_request("INVITE")));
}

#[test]
fn member_who_turns_up_late_is_added_and_told_who_talks() {
    let (bmsc, alice, bob) = start("30s");
    let (call, _) = connect(&alice, &bob);
    let carol = Client::affiliated(&bmsc, "carol", "fire");
    carol.accept(&carol.next_request("INVITE"), "mc_priority=1");
    carol.floor.next_floor(Kind::Taken);
    alice.speak(&call, 0..5);
    carol.voice.expect_frames(0..5);
}

#[test]
fn member_who_restarts_outside_the_call_is_invited_again() {
    let (bmsc, alice, bob) = start("30s");
    let carol = Client::affiliated(&bmsc, "carol", "fire");
    connect(&alice, &bob);
    carol.send(&carol.next_request("INVITE").response("480 Temporarily Unavailable"));
    carol.next_request("ACK");

    let restarted = Client::affiliated(&bmsc, "carol", "fire");
    restarted.accept(&restarted.next_request("INVITE"), "mc_priority=1");
    bmsc.wait_for_channel("fire", "carol", "unicast");
}

#[test]
fn member_who_left_rejoins_by_the_session_identity() {
    let (bmsc, alice, bob) = start("30s");
    let carol = Client::affiliated(&bmsc, "carol", "fire");
    let (call, _) = connect(&alice, &bob);
    let hers = carol.accept(&carol.next_request("INVITE"), "mc_priority=1");
    carol.next_request("ACK");
    carol.expect_ok(&carol.request_in(&hers, "BYE"));

    let sdp = carol.sdp("mc_priority=1");
    let again = carol.call(&carol.request("INVITE", &hers.session).with_body(&[(sip::SDP, &sdp)]));
    assert_eq!(again.session, call.session);
}

#[test]
fn cancel_by_the_caller_cancels_the_invitations() {
    let (bmsc, alice, bob) = start("30s");
    let (invite, invited) = ring(&alice, &bob);
    bob.send(&invited.response("180 Ringing"));

    let first_line = invite.first_line.replace("INVITE", "CANCEL");
    let cancel = Message { first_line, body: String::new(), ..invite.clone() }
        .without("Content-Type")
        .with("CSeq", invite.header("CSeq").unwrap().replace("INVITE", "CANCEL"));
    alice.expect_ok(&cancel);
    assert_eq!(alice.response_to(&invite).status(), Some(487));
    assert_eq!(bob.next_request("CANCEL").header("Call-ID"), invited.header("Call-ID"));

    // Its 200 crosses the CANCEL.
    bob.accept(&invited, "mc_priority=1");
    bob.next_request("BYE");
    assert!(bmsc.call("fire").is_null());
}

#[test]
fn caller_gets_480_when_all_decline_or_nobody_is_affiliated() {
    let (_bmsc, alice, bob) = start("30s");
    let (invite, invited) = ring(&alice, &bob);
    bob.send(&invited.response("486 Busy Here"));
    assert_eq!(alice.refusal(&invite), (480, Some(100)));

    bob.expect_ok(&bob.publish(&[]));
    assert_eq!(
        alice.refusal(&alice.invite("fire", "prearranged", "mc_queueing")),
        (480, Some(100))
    );
}

#[test]
fn call_ends_after_the_hang_time() {
    let (bmsc, alice, bob) = start("1s");
    let (call, _) = connect(&alice, &bob);
    let (events, released) = (bmsc.api.events(), std::time::Instant::now());
    alice.send_floor(&call, Kind::Release, []);
    alice.next_request("BYE");
    assert!(released.elapsed().as_secs() >= 1);
    bob.next_request("BYE");
    events.expect(json!({"type": "call_ended"}));
}

#[test]
fn call_ends_when_one_participant_is_left() {
    let (_bmsc, alice, bob) = start("5m");
    let (call, his) = connect(&alice, &bob);
    bob.expect_ok(&bob.request_in(&his, "BYE"));
    assert_eq!(alice.next_request("BYE").header("Call-ID"), Some(call.call_id.as_str()));
}
