//! The standard exchanges, message by message. Bob is on unicast, and carol on MBMS.

use mcptt_proto::delivery::Port;
use mcptt_proto::server::{FloorSettings, Preempt};
use mcptt_proto::ue::{FloorState, Path};
use mcptt_proto::wire::floor::{Field, FloorMessage, Kind};
use mcptt_proto::{Priority, Ssrc};
use mcptt_sim::{Setup, Sim, ms, secs};

use crate::user;

fn call(floor: impl FnOnce(&mut FloorSettings)) -> Sim {
    Setup::of([user("alice"), user("bob").priority(95), user("carol").on_mbms()])
        .floor(floor)
        .start()
}

fn while_alice_talks(floor: impl FnOnce(&mut FloorSettings)) -> Sim {
    let mut call = call(floor);
    call.talk("alice");
    call.exchange();
    call
}

#[test]
fn grant() {
    let mut call = call(|_| ());
    call.press("alice");
    let expected =
        ["alice > Request", "Granted > alice", "Taken(alice) > mbms", "Taken(alice) > bob"];
    assert_eq!(call.exchange(), expected);
    let (granted, taken) = (call.last(Kind::Granted).unwrap(), call.last(Kind::Taken).unwrap());
    assert_eq!((granted.seconds(), granted.priority()), (Some(30), Some(Priority(10))));
    assert_eq!(taken.granted_party(), Some("sip:alice@example.org"));
    assert_eq!(taken.stream(), granted.stream());
}

#[test]
fn release() {
    let mut call = while_alice_talks(|_| ());
    call.release("alice");
    assert_eq!(call.exchange(), ["alice > Release", "Idle > alice", "Idle > mbms", "Idle > bob"]);
}

#[test]
fn the_idle_that_answers_a_release_goes_by_unicast_even_to_a_ue_on_mbms() {
    let mut call = call(|_| ());
    call.talk("carol");
    call.exchange();
    call.release("carol");
    let expected = ["carol > Release", "Idle > carol", "Idle > mbms", "Idle > alice", "Idle > bob"];
    assert_eq!(call.exchange(), expected);
}

#[test]
fn deny() {
    let mut call = while_alice_talks(|_| ());
    call.press("carol");
    assert_eq!(call.exchange(), ["carol > Request", "Deny(AnotherHasPermission) > carol"]);
    assert_eq!(
        call.ue("carol").status().switches,
        1,
        "asking for the floor is no reason to switch"
    );
}

#[test]
fn revoke() {
    let mut call = while_alice_talks(|floor| floor.max_talk = Some(secs(1)));
    call.run_for(ms(1100));
    assert_eq!(
        call.exchange(),
        ["Revoke(TooLong) > alice", "alice > Release", "Idle > alice", "Idle > mbms", "Idle > bob"]
    );
}

#[test]
fn queue_then_cancel() {
    let mut call = while_alice_talks(|floor| floor.queueing = true);
    call.press("carol");
    call.release("carol");
    assert_eq!(
        call.exchange(),
        ["carol > Request", "PositionInfo(1) > carol", "carol > Release", "Taken(alice) > carol"]
    );
    assert!(call.queue().is_empty());
}

#[test]
fn queue_then_grant() {
    let mut call = while_alice_talks(|floor| floor.queueing = true);
    call.press("carol");
    call.release("alice");
    assert_eq!(
        call.exchange(),
        [
            "carol > Request",
            "PositionInfo(1) > carol",
            "alice > Release",
            "Granted > carol",
            "Taken(carol) > alice",
            "Taken(carol) > mbms",
            "Taken(carol) > bob",
        ]
    );
    assert_eq!(call.state("carol"), FloorState::HasPermission);
}

#[test]
fn dual_floor() {
    let mut call = while_alice_talks(|floor| {
        (floor.preempt_from, floor.preempt) = (Some(Priority(90)), Preempt::Override);
    });
    call.talk("bob");
    assert_eq!(
        call.exchange(),
        [
            "bob > Request",
            "Granted dual > bob",
            "Taken(bob) dual > mbms",
            "Taken(bob) dual > alice"
        ]
    );
    call.release("bob");
    assert_eq!(
        call.exchange(),
        [
            "bob > Release",
            "Idle dual > bob",
            "Idle dual > mbms",
            "Idle dual > alice",
            "Granted > alice",
            "Taken(alice) > mbms",
            "Taken(alice) > bob",
        ]
    );
}

#[test]
fn idle_is_repeated_ten_times_in_all_with_rising_numbers() {
    let mut call = while_alice_talks(|_| ());
    call.release("alice");
    let first = call.last(Kind::Idle).unwrap().sequence().unwrap();
    call.run_for(secs(20));
    assert_eq!(call.exchange().iter().filter(|line| *line == "Idle > bob").count(), 10);
    assert_eq!(call.last(Kind::Idle).unwrap().sequence(), Some(first + 9));
}

#[test]
fn a_grant_from_the_queue_is_repeated_until_voice_comes() {
    let mut call = while_alice_talks(|floor| floor.queueing = true);
    call.talk("carol");
    call.drop_next("carol", Kind::Granted);
    call.release("alice");
    assert_eq!(call.state("carol"), FloorState::Queued);
    call.run_for(secs(3));
    assert_eq!(call.exchange().iter().filter(|line| *line == "Granted > carol").count(), 2);
    call.release("carol");
    assert!(call.heard_all("bob", "carol"));
}

#[test]
fn each_side_acknowledges_a_message_that_asks_for_it() {
    let mut call = call(|_| ());
    let release =
        FloorMessage { ack_required: true, ..FloorMessage::new(Kind::Release, Ssrc(1), []) };
    call.send_raw("bob", Port::Floor, &release.to_bytes());
    assert_eq!(call.exchange(), ["bob > Release", "Ack > bob", "Idle > bob"]);
    assert_eq!(call.last(Kind::Ack).unwrap().fields, [Field::Source(2), Field::MessageType(4)]);

    let idle = FloorMessage { ack_required: true, ..call.last(Kind::Idle).unwrap() }.to_bytes();
    call.inject("carol", call.subchannel(0), &idle);
    call.inject("bob", Path::Unicast, &idle);
    assert_eq!(call.exchange(), ["bob > Ack"], "nothing on a subchannel is acknowledged");
    assert_eq!(call.last(Kind::Ack).unwrap().fields, [Field::Source(0), Field::MessageType(5)]);
}

#[test]
fn a_latecomer_is_told_who_talks_and_hears_the_rest() {
    let mut call = call(|_| ());
    call.leave("bob");
    call.talk("alice");
    call.run_for(secs(1));
    call.exchange();
    call.join("bob");
    assert_eq!(call.exchange(), ["Taken(alice) > bob"]);
    call.run_for(secs(1));
    let frames = call.ue("bob").status().frames;
    assert_eq!((frames.played(), frames.lost), (51, 0));
}
