//! SIP messages, as a datagram and as a stream, with every header that is read.

use mcptt_net::config::Secret;
use mcptt_net::sip::fuzzing::{self, Received};
use mcptt_net::sip::{Address, Login, Message, Method, Refresher, Request, Response};
use mcptt_net::sip::{SessionTimer, Target};

const ALICE: &str = "sip:alice@example.org";

pub fn run(input: &[u8]) {
    let messages = fuzzing::frame(input, input.len().max(1));
    assert_eq!(messages, fuzzing::frame(input, 1 + input.len() % 61), "cut differently");
    fuzzing::may_be_quic(input);
    _ = String::from_utf8_lossy(input).parse::<Target>();
    let others = messages.iter().map(|message| &message[..]).filter(|message| *message != input);
    for bytes in others.chain([input]) {
        match fuzzing::receive(bytes) {
            Some(Received::Request(request)) => on_request(&request),
            Some(Received::Response(response)) => on_response(&response),
            None => {}
        }
    }
}

fn on_request(request: &Request) {
    read_headers(request);
    request.dialog_id();
    bmsc::check_digest(request);
    let response = match SessionTimer::from_request(request, Refresher::Uac) {
        Ok(Some(timer)) => timer.confirm(Response::new(200)),
        Ok(None) => request.check_require(&["timer"]).err().unwrap_or(Response::new(200)),
        Err(refusal) => refusal,
    };
    // Nothing that is copied from the request may begin a line of its own.
    let answer = String::from_utf8_lossy(&fuzzing::answer(request, response)).into_owned();
    let head = answer.strip_suffix("\r\n\r\n").expect("no body");
    assert!(head.split("\r\n").all(|line| !line.is_empty() && !line.contains(['\r', '\n'])));
}

fn on_response(response: &Response) {
    read_headers(response);
    response.warning();
    SessionTimer::from_response(response).map(|timer| (timer.refresh_at(), timer.expires_at()));
    let request = Request::new(Method::Invite, ALICE, ALICE, ALICE);
    let mut request = SessionTimer::offer(request, SessionTimer::MIN_INTERVAL);
    SessionTimer::retry(&mut request, response);
    let mut login = Login::new("alice", &Secret::new("secret"));
    login.take_challenge(response);
    login.sign(&mut request);
}

fn read_headers<Line>(message: &Message<Line>) {
    _ = (message.cseq(), message.expires(), message.content_type(), message.supports("timer"));
    let routes = message.list("Record-Route").map(Address::parse);
    for address in routes.chain([message.from(), message.to(), message.contact()]).flatten() {
        assert!(address.uri.starts_with(address.bare_uri()));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let shared = "Via: SIP/2.0/UDP [::1]:5060;branch=z9hG4bK1;rport, SIP/2.0/TCP a.example\r\n\
        From: \"A \\\"l\" <sip:alice@example.org>;tag=1\r\nt: sip:mcptt@example.org;tag=2\r\n\
        Call-ID: 1\r\nCSeq: 1 INVITE\r\nContact: <sip:a@127.0.0.1;transport=tcp>;expires=60\r\n\
        Record-Route: <sip:p;lr>,\r\n <sip:q;lr>\r\nSupported: timer\r\nMin-SE: 2000\r\n\
        Session-Expires: 1800;refresher=uac\r\n";
    let digest = r#"Digest realm="example.org", nonce="1.0.ab", algorithm=SHA-256"#;
    let proof = r#"uri="sip:a", qop=auth, nc=00000001, cnonce="1", response="00""#;
    let invite = format!(
        "INVITE sip:mcptt@example.org SIP/2.0\r\n{shared}Max-Forwards: 70\r\nRequire: timer\r\n\
         Authorization: {digest}, {proof}\r\nc: text/plain\r\nContent-Length: 2\r\n\r\nhi"
    );
    let response = |status| {
        format!(
            "SIP/2.0 {status} Reason\r\n{shared}Warning: 399 host \"101 no\"\r\n\
             WWW-Authenticate: {digest}, qop=\"auth\"\r\nl: 0\r\n\r\n"
        )
    };
    let stream = format!("\r\n\r\n{invite}\r\n{}", response(180));
    let texts =
        [invite, stream, response(200), response(401), response(422), "tls://[::1]:1".into()];
    let mut initial = vec![0xc0, 0, 0, 0, 1, 8, 1, 2, 3, 4, 5, 6, 7, 8, 0, 0, 0x44, 0x9e];
    initial.resize(1200, 0);
    texts.map(String::into_bytes).into_iter().chain([initial]).collect()
}
