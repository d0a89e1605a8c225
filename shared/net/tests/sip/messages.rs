//! Reading and writing headers, targets and session timers.

use std::time::Duration;

use mcptt_net::sip::*;

use crate::rig::*;

#[tokio::test]
async fn line_breaks_in_users_text_add_no_header() {
    let mut server = Server::start();
    let client = server.client(Transport::Tcp).await;
    let text = "x\r\nInjected: 1";
    let from = format!("sip:{}@example.org", text.replace(':', ""));
    let answer = client.send(Request::new(Method::Message, SERVICE, &from, ALICE).with(text, text));
    let incoming = server.next().await;
    assert_eq!(incoming.request.header("Injected"), None);
    let refusal = Response::new(403).with_reason(text).with("Subject", text);
    incoming.respond(refusal.with_warning("host", 120, "a \"b\", \\\r\nInjected: 1"));
    let refusal = soon(answer).await.unwrap();
    assert_eq!((refusal.status(), refusal.header("Injected")), (403, None));
    let text = "a \"b\", \\  Injected: 1".to_owned();
    assert_eq!(refusal.warning(), Some(Warning { code: 120, text }));
}

#[test]
fn contact_gives_its_uri_tags_and_expiry() {
    let contact =
        format!("\"A, B\" <sip:a;b@[::1]:5;ob>{MCPTT_FEATURE_TAGS};expires=60, <{ALICE}>");
    let mut response = Response::new(200).with("m", contact).with("Expires", "4294967295");
    let contact = response.contact().unwrap();
    assert_eq!(contact.bare_uri(), "sip:a;b@[::1]:5");
    assert_eq!(contact.param("+g.3gpp.mcptt"), Some(""));
    assert_eq!(response.expires(), Some(60));
    response.remove("Contact");
    assert_eq!(response.expires(), Some(u32::MAX));
}

#[test]
fn unknown_required_option_is_named_in_a_420() {
    let invite = request(Method::Invite).with("Require", "timer, 100rel");
    let refusal = invite.check_require(&["timer"]).unwrap_err();
    assert_eq!((refusal.status(), refusal.header("Unsupported")), (420, Some("100rel")));
}

#[test]
fn targets_get_default_ports_and_bad_ones_are_refused() {
    let shown = |text: &str| text.parse::<Target>().ok().map(|target| target.to_string());
    assert_eq!(shown("QUIC://Host").unwrap(), "quic://host:5061");
    assert_eq!(shown("udp://[::1]").unwrap(), "udp://[::1]:5060");
    assert_eq!(shown("tcp://[::1]:7").unwrap(), "tcp://[::1]:7");
    for bad in ["host:5060", "http://host", "udp://", "udp://::1", "udp://h:0", "udp://h:70000"] {
        assert_eq!(shown(bad), None, "{bad}");
    }
}

#[test]
fn too_brief_a_session_is_retried_and_the_refresher_stays_the_same() {
    let mut invite = request(Method::Invite).with("Supported", "timer").with("Session-Expires", 30);
    let too_brief = SessionTimer::from_request(&invite, Refresher::Uac).unwrap_err();
    let invite = SessionTimer::retry(&mut invite, &too_brief).unwrap();
    assert_eq!(invite.cseq(), 2);
    let callee = SessionTimer::from_request(&invite, Refresher::Uac).unwrap().unwrap();
    let ok = callee.confirm(Response::new(200));
    assert_eq!(ok.header("Session-Expires"), Some("90;refresher=uac"));
    let caller = SessionTimer::from_response(&ok).unwrap();
    assert_eq!(callee.refresh_at(), None);
    assert_eq!(caller.expires_at() - caller.refresh_at().unwrap(), Duration::from_secs(15));

    let update = callee.refresh(request(Method::Update));
    let caller = SessionTimer::from_request(&update, Refresher::Uac).unwrap().unwrap();
    assert!(caller.refresh_at().is_some());
}
