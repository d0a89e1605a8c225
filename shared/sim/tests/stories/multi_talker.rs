//! Several talkers at once, up to the group's limit.

use std::collections::HashSet;

use mcptt_proto::Priority;
use mcptt_proto::ue::FloorState;
use mcptt_proto::wire::floor::{Indicator, Kind};
use mcptt_sim::{Setup, Sim, secs};

use crate::{GRANTED, queued, user};

/// Alice and bob talk, which is as many as may.
fn two_talking() -> Sim {
    let users = [
        user("alice").priority(20),
        user("bob").on_mbms(),
        user("carol").on_mbms(),
        user("dave").priority(95),
        user("erin").standard(),
    ];
    let mut call = (Setup::of(users))
        .floor(|f| (f.max_talkers, f.queueing, f.preempt_from) = (2, true, Some(Priority(90))))
        .start();
    assert_eq!([call.talk("alice"), call.talk("bob")], [GRANTED; 2]);
    call.run_for(secs(1));
    call
}

#[test]
fn everyone_hears_each_talker_whole_under_its_own_ssrc() {
    let mut call = two_talking();
    call.release("bob");
    call.release("alice");
    call.talk("bob");
    call.release("bob");
    assert!(call.heard_all("alice", "bob") && call.heard_all("bob", "alice"));
    for listener in ["carol", "dave"] {
        assert!(call.heard_all(listener, "alice") && call.heard_all(listener, "bob"));
        let heard = &call.ue(listener).heard;
        let sources: HashSet<_> =
            heard.iter().map(|heard| (heard.frame.talker, heard.ssrc)).collect();
        assert_eq!(sources.iter().map(|source| source.1).collect::<HashSet<_>>().len(), 2);
        assert_eq!(sources.len(), 2, "a talker keeps its SSRC from burst to burst");
        assert!(heard.iter().all(|heard| u32::from(heard.sequence) == heard.frame.number));
    }
}

#[test]
fn taken_lists_all_talkers_and_each_end_is_announced() {
    let mut call = two_talking();
    let taken = call.last(Kind::Taken).unwrap();
    assert!(taken.indicator().has(Indicator::MULTI_TALKER));
    assert_eq!((taken.granted_users().unwrap().len(), taken.streams().unwrap().len()), (2, 2));
    assert_eq!(call.ue("erin").status().talkers.len(), 2);
    call.exchange();
    call.release("alice");
    assert!(call.exchange().contains(&"ReleaseMultiTalker(alice) > mbms".to_owned()));
    assert_eq!(
        [call.state("alice"), call.state("bob")],
        [FloorState::HasNoPermission, FloorState::HasPermission]
    );
    assert_eq!(call.ue("erin").status().talkers, ["bob".parse().unwrap()]);
    call.release("bob");
    assert!(call.exchange().contains(&"Idle > erin".to_owned()));
}

#[test]
fn one_too_many_waits_for_a_place() {
    let mut call = two_talking();
    assert_eq!(call.press("carol"), queued(1));
    call.release("alice");
    assert_eq!(call.talkers(), ["bob", "carol"]);
}

#[test]
fn pre_emption_displaces_the_lowest_talker_alone() {
    let mut call = two_talking();
    assert_eq!(call.talk("dave"), GRANTED);
    assert_eq!(call.talkers(), ["alice", "dave"]);
}
