//! REGISTER, PUBLISH and OPTIONS, as another vendor's client sees them.

use end_to_end::{Bmsc, Client, json, sip};

#[test]
fn refresh_keeps_a_registration_and_its_call_until_it_is_left_to_expire() {
    let bmsc = Bmsc::start(json!({}));
    let events = bmsc.api.events();
    let [(alice, call), (bob, _)] = ["alice", "bob"].map(|user| Client::join(&bmsc, user, "fire"));
    let ok = alice.expect_ok(&alice.register(3));
    assert!(ok.header("Contact").unwrap().ends_with(";expires=3"), "{ok}");
    alice.expect_ok(&alice.register(3600));
    bob.expect_ok(&bob.register(3));

    events.expect(json!({"type": "unregistered", "user": "bob", "reason": "expired"}));
    bob.next_request("BYE");
    assert_eq!(bob.refusal(&bob.invite("fire", "chat", "mc_queueing")), (403, Some(141)));
    assert_eq!(bmsc.participant("fire", "alice")["session"], call.call_id);
    assert_eq!(events.of_type("registered").len(), 2);
}

#[test]
fn log_off_ends_the_calls() {
    let bmsc = Bmsc::start(json!({}));
    let (alice, call) = Client::join(&bmsc, "alice", "fire");
    let events = bmsc.api.events();
    alice.expect_ok(&alice.register(0));

    assert_eq!(alice.next_request("BYE").header("Call-ID"), Some(call.call_id.as_str()));
    events.expect(json!({"type": "left", "user": "alice", "reason": "logged_off"}));
    assert_eq!(bmsc.api.metric("bmsc_registrations", &[]), 0);
}

#[test]
fn too_brief_a_registration_is_told_the_least() {
    let bmsc = Bmsc::start(json!({"sip": {"min_register_expires": "60s"}}));
    let alice = Client::new(&bmsc, "alice");
    let refusal = alice.transact(&alice.register(59));
    assert_eq!((refusal.status(), refusal.header("Min-Expires")), (Some(423), Some("60")));
    alice.expect_ok(&alice.register(60));
}

#[test]
fn affiliation_is_for_ever_and_is_refreshed_by_its_latest_etag() {
    let bmsc = Bmsc::start(json!({}));
    let alice = Client::registered(&bmsc, "alice");
    let publish = || alice.publish(&["fire"]);
    for request in [publish().with("Expires", 3600), publish().without("Expires")] {
        let refusal = alice.transact(&request);
        assert_eq!(refusal.status(), Some(423));
        assert_eq!(refusal.header("Min-Expires"), Some("4294967295"));
    }

    let first = alice.expect_ok(&publish());
    let refresh = || {
        let request = sip::Message { body: String::new(), ..publish() }.without("Content-Type");
        request.with("SIP-If-Match", first.header("SIP-ETag").unwrap())
    };
    let second = alice.expect_ok(&refresh());
    assert_ne!(second.header("SIP-ETag").unwrap(), first.header("SIP-ETag").unwrap());
    assert_eq!(alice.refusal(&refresh()), (412, None));
}

#[test]
fn subscriber_is_told_which_affiliations_it_got() {
    let groups =
        json!([{"id": "fire", "members": ["alice"]}, {"id": "police", "members": ["bob"]}]);
    let bmsc = Bmsc::start(json!({"groups": groups}));
    let alice = Client::registered(&bmsc, "alice");
    alice.expect_ok(&alice.request("SUBSCRIBE", &sip::uri("mcptt")).with("Event", "presence"));
    alice.expect_ok(&alice.publish(&["fire", "police"]));

    let notify =
        alice.sip.any("the outcome", |m| m.is_request("NOTIFY") && m.body.contains(">41<"));
    assert!(notify.body.contains(r#"group="sip:fire@example.org""#), "{notify}");
    assert!(notify.body.contains(r#"status="affiliated""#), "{notify}");
    assert!(!notify.body.contains("police"), "{notify}");
}

#[test]
fn publish_with_expires_0_leaves_a_chat_call() {
    let bmsc = Bmsc::start(json!({}));
    let (alice, _) = Client::join(&bmsc, "alice", "fire");
    let events = bmsc.api.events();
    alice.expect_ok(&alice.publish(&[]).with("Expires", 0));
    alice.next_request("BYE");
    events.expect(json!({"type": "left", "user": "alice", "reason": "deaffiliated"}));
}

#[test]
fn options_is_answered_to_anyone_and_inside_a_call() {
    let bmsc = Bmsc::start(json!({}));
    let (stranger, (alice, call)) =
        (Client::new(&bmsc, "zoe"), Client::join(&bmsc, "alice", "fire"));
    let outside = stranger.expect_ok(&stranger.request("OPTIONS", &sip::uri("mcptt")));
    for ok in [outside, alice.expect_ok(&alice.request_in(&call, "OPTIONS"))] {
        assert!(ok.header("Allow").unwrap().contains("UPDATE"), "{ok}");
        assert!(ok.header("Accept").unwrap().contains(sip::INFO), "{ok}");
        assert_eq!(ok.header("Supported"), Some("timer"));
    }
}
