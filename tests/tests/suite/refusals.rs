//! Each way in which the server says no to a SIP request, with its status and Warning code.

use std::net::{Ipv4Addr, UdpSocket};

use end_to_end::{Bearer, Bmsc, Client, USERS, json, sip};

const PARAMS: &str = "mc_queueing";

#[test]
fn caller_is_told_what_is_wrong_with_itself_or_the_group() {
    let bmsc = Bmsc::start(json!({"groups": [
        {"id": "fire", "members": USERS},
        {"id": "police", "members": ["bob"]},
        {"id": "rescue", "members": USERS, "call": "prearranged", "receive_only": ["alice"]},
    ]}));
    let (stranger, alice) = (Client::new(&bmsc, "zoe"), Client::new(&bmsc, "alice"));
    let call = |group, kind| alice.refusal(&alice.invite(group, kind, PARAMS));
    assert_eq!(stranger.refusal(&stranger.register(60)), (403, Some(101)));
    assert_eq!(call("fire", "chat"), (403, Some(141)));
    alice.expect_ok(&alice.register(60));
    assert_eq!(call("coastguard", "chat"), (404, Some(113)));
    assert_eq!(call("police", "chat"), (403, Some(116)));
    assert_eq!(call("rescue", "chat"), (404, Some(117)));
    assert_eq!(call("fire", "prearranged"), (404, Some(118)));
    assert_eq!(call("fire", "private"), (403, Some(100)));
    assert_eq!(call("rescue", "prearranged"), (403, Some(120)));
    alice.expect_ok(&alice.publish(&["rescue"]));
    assert_eq!(call("rescue", "prearranged"), (403, Some(119)));
    assert_eq!(bmsc.api.get("/v1/calls")["items"], json!([]));
}

#[test]
fn full_call_takes_only_someone_who_may_declare_an_emergency() {
    let bmsc = Bmsc::start(json!({
        "users": USERS.map(|id| json!({"id": id, "emergency": id == "carol"})),
        "groups": [{"id": "fire", "members": USERS, "max_participants": 2}],
    }));
    let [(alice, _), _dave] = ["alice", "dave"].map(|user| Client::join(&bmsc, user, "fire"));
    let [bob, carol] = ["bob", "carol"].map(|user| Client::registered(&bmsc, user));
    let invite = |client: &Client| client.invite("fire", "chat", PARAMS);
    assert_eq!(bob.refusal(&invite(&bob)), (486, Some(122)));
    assert_eq!(bob.refusal(&invite(&bob).indicating("emergency-ind", true)), (403, Some(100)));

    carol.call(&invite(&carol).indicating("emergency-ind", true));
    let news = alice.next_request("INVITE");
    assert!(news.body.contains(r#"<emergency-ind type="Normal"><mcpttBoolean>true<"#), "{news}");
}

#[test]
fn unusable_body_is_explained() {
    let bmsc = Bmsc::start(json!({}));
    let alice = Client::registered(&bmsc, "alice");
    let invite = || alice.invite("fire", "chat", PARAMS);
    let octet_aligned = "16000/1\r\na=fmtp:97 octet-align=1";
    for (request, refusal) in [
        (invite().replacing("</mcpttinfo>", ""), (400, Some(100))),
        (invite().replacing("AMR-WB/16000", "opus/48000"), (488, Some(100))),
        (invite().replacing("16000/1", octet_aligned), (488, Some(100))),
        (
            invite().with_body(&[(sip::INFO, &sip::info(&sip::request_uri("fire")))]),
            (488, Some(100)),
        ),
        (invite().with_body(&[("text/plain", "hello")]), (415, None)),
        (invite().with("Require", "100rel"), (420, None)),
        (alice.request("REFER", &sip::uri("mcptt")), (405, None)),
    ] {
        assert_eq!(alice.refusal(&request), refusal, "{request}");
    }
}

#[test]
fn report_on_another_bearer_or_call_is_refused() {
    let bearer = Bearer::with_subchannels(1);
    let bmsc = Bmsc::with_fire(json!({}), &[bearer.settings()]);
    let ((alice, call), bob) =
        (Client::join(&bmsc, "alice", "fire"), Client::registered(&bmsc, "bob"));
    let session = Some(call.session.as_str());
    for (client, tmgi, session, why) in [
        (&alice, "00000100f110", None, "not been announced"),
        (&alice, &bearer.tmgi, session, "not on that bearer"),
        (&bob, &bearer.tmgi, session, "not in that call"),
    ] {
        let usage = sip::listening_report(true, tmgi, session);
        let request =
            client.request("MESSAGE", &sip::uri("mbms")).with_body(&[(sip::USAGE, &usage)]);
        assert_eq!(client.refusal(&request), (403, Some(100)));
        assert!(client.response_to(&request).header("Warning").unwrap().contains(why), "{why}");
    }
}

#[test]
fn call_with_no_free_media_ports_gets_503() {
    let lease = end_to_end::Lease::take();
    let (first, second) = (lease.first(), lease.second());
    let _taken = [first, second].map(|address| UdpSocket::bind(address).unwrap());
    let ports = format!("{}-{}", first.port(), second.port());
    let bmsc = Bmsc::start(json!({"media": {"address": Ipv4Addr::LOCALHOST, "ports": ports}}));
    let alice = Client::registered(&bmsc, "alice");
    assert_eq!(alice.refusal(&alice.invite("fire", "chat", PARAMS)), (503, Some(100)));
}
