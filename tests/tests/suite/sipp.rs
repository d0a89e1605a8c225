//! sipp, a SIP stack that is not ours, runs the scenarios in `tests/sipp` over UDP and TCP.

use std::process::Command;

use end_to_end::{Agent, Bmsc, Lease, Port, Process, have, json, wait_until};
use mcptt_proto::wire::floor::Kind;

/// sipp does Bob's SIP, and its SDP names these two ports.
struct Sipp {
    process: Process,
    voice: Port,
    floor: Port,
    _lease: Lease,
}

impl Sipp {
    fn start(bmsc: &Bmsc, scenario: &str, transport: &str) -> Self {
        let (voice, floor) = (Port::open(), Port::open());
        // sipp binds more ports than it is given, so it has an address to itself.
        let lease = Lease::take();
        let (ip, port, control) = (lease.first().ip(), lease.first().port(), lease.second().port());
        let options = format!(
            "{server} -t {mode} -m 1 -nostdin -timeout 60s -timeout_error \
             -i {ip} -p {port} -bind_local -mi {ip} -ci {ip} -cp {control} -key user bob \
             -key group fire -key voice_host 127.0.0.1 -key voice_port {} -key floor_port {}",
            voice.address().port(),
            floor.address().port(),
            server = bmsc.sip(transport),
            mode = if transport == "udp" { "u1" } else { "t1" },
        );
        let file = format!("{}/sipp/{scenario}.xml", env!("CARGO_MANIFEST_DIR"));
        let mut command = Command::new("sipp");
        command.args(options.split_whitespace()).args(["-sf", &file]);
        let process = Process::spawn("sipp", &mut command);
        Self { process, voice, floor, _lease: lease }
    }

    fn must_succeed(mut self) {
        assert_eq!(self.process.finish().code, Some(0));
    }
}

fn joins_and_hears_an_agent(transport: &str) {
    if !have(&["sipp"]) {
        return;
    }
    let mut bmsc = Bmsc::start(json!({}));
    let alice = Agent::join(&bmsc, "alice", json!({}));
    let mut bob = Sipp::start(&bmsc, "join", transport);
    wait_until("sipp to join", || {
        assert_eq!(bob.process.ended(), None);
        bmsc.participant("fire", "bob").is_object()
    });

    alice.talk(0..10);
    bob.voice.expect_frames(0..10);
    assert_eq!(bob.floor.next_floor(Kind::Taken).granted_party(), Some("sip:alice@example.org"));
    bob.floor.next_floor(Kind::Idle);
    bmsc.process().stop();
    bob.must_succeed();
}

fn joins_and_leaves(transport: &str) {
    if !have(&["sipp"]) {
        return;
    }
    let bmsc = Bmsc::start(json!({}));
    let events = bmsc.api.events();
    Sipp::start(&bmsc, "join-and-leave", transport).must_succeed();

    events.expect(json!({"type": "registered", "user": "bob"}));
    let joined = events.expect(json!({"type": "joined", "user": "bob", "group": "fire"}));
    events.expect(json!({"type": "left", "session": joined["session"], "reason": "hung_up"}));
    events.expect(json!({"type": "unregistered", "user": "bob", "reason": "logged_off"}));
}

fn is_refused(transport: &str) {
    if !have(&["sipp"]) {
        return;
    }
    let bmsc = Bmsc::with_fire(json!({"members": ["alice"]}), &[]);
    Sipp::start(&bmsc, "not-a-member", transport).must_succeed();
    assert!(bmsc.call("fire").is_null());
}

#[test]
fn sipp_joins_a_call_and_hears_an_agent_over_udp() {
    joins_and_hears_an_agent("udp");
}

#[test]
fn sipp_joins_a_call_and_hears_an_agent_over_tcp() {
    joins_and_hears_an_agent("tcp");
}

#[test]
fn sipp_refreshes_hangs_up_and_logs_off_over_udp() {
    joins_and_leaves("udp");
}

#[test]
fn sipp_refreshes_hangs_up_and_logs_off_over_tcp() {
    joins_and_leaves("tcp");
}

#[test]
fn sipp_is_told_that_it_is_not_a_member_over_udp() {
    is_refused("udp");
}

#[test]
fn sipp_is_told_that_it_is_not_a_member_over_tcp() {
    is_refused("tcp");
}
