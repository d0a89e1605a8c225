//! Priorities, the queue, pre-emption, emergencies, and every reason for a Deny.

use mcptt_proto::delivery::Port;
use mcptt_proto::terms::Urgency;
use mcptt_proto::ue::{Event, FloorState};
use mcptt_proto::wire::floor::{DenyCause, Field, FloorMessage, Indicator, Kind, RevokeCause};
use mcptt_proto::{Priority, Ssrc};
use mcptt_sim::{Setup, Sim, ms, secs};

use crate::{GRANTED, denied, queued, user};

fn crew() -> Setup {
    let users = [user("alice"), user("bob"), user("carol").priority(50), user("dave").priority(95)];
    Setup::of(users).floor(|floor| floor.queueing = true)
}

fn with_pre_emption() -> Setup {
    crew().floor(|floor| floor.preempt_from = Some(Priority(90)))
}

#[test]
fn a_request_is_capped_at_the_users_priority() {
    let mut call = with_pre_emption().start();
    call.press_at("carol", 200);
    assert_eq!(call.last(Kind::Granted).unwrap().priority(), Some(Priority(50)));
    assert_eq!(call.press_at("bob", 255), queued(1), "nor can it pre-empt by asking for more");
    assert_eq!(call.press_at("dave", 5), queued(2), "and it may ask for less");
}

#[test]
fn the_queue_is_ordered_by_priority_then_arrival_and_reports_each_move() {
    let mut call = crew().start();
    call.talk("dave");
    assert_eq!([call.press("bob"), call.press("alice")], [queued(1), queued(2)]);
    assert_eq!(call.press("carol"), queued(1));
    assert_eq!(call.queue(), ["carol", "bob", "alice"]);
    assert!(call.was_told("alice", &Event::Queued { position: 3 }));
    call.release("bob");
    call.release("dave");
    assert_eq!((call.talkers(), call.queue()), (vec!["carol"], vec!["alice"]));
    assert!(call.was_told("alice", &Event::Queued { position: 1 }));
}

#[test]
fn a_position_request_is_answered_whether_or_not_one_is_queued() {
    let mut call = crew().start();
    call.talk("dave");
    call.press("bob");
    call.exchange();
    let ask = FloorMessage::new(Kind::PositionRequest, Ssrc(1), []).to_bytes();
    call.send_raw("bob", Port::Floor, &ask);
    call.send_raw("alice", Port::Floor, &ask);
    let answers: Vec<_> = call.exchange().into_iter().skip(1).step_by(2).collect();
    assert_eq!(answers, ["PositionInfo(1) > bob", "PositionInfo(254) > alice"]);
}

#[test]
fn a_full_queue_denies_all_but_a_pre_emptive_request() {
    let mut call = with_pre_emption().floor(|floor| floor.queue_limit = 1).start();
    call.talk("alice");
    assert_eq!([call.press("bob"), call.press("carol")], [queued(1), denied(DenyCause::QueueFull)]);
    assert_eq!(call.press("dave"), GRANTED);
}

#[test]
fn a_client_that_did_not_negotiate_queueing_is_denied() {
    let plain = user("bob").standard().with(|joiner| joiner.queueing = false);
    let mut call = Setup::of([user("alice"), plain]).floor(|floor| floor.queueing = true).start();
    call.talk("alice");
    assert_eq!(call.press("bob"), denied(DenyCause::AnotherHasPermission));
}

#[test]
fn someone_alone_in_the_call_is_denied() {
    let mut call = Sim::call(["alice"]);
    assert_eq!(call.press("alice"), denied(DenyCause::OnlyOneParticipant));
}

#[test]
fn a_closing_server_denies_for_lack_of_resources() {
    let mut call = crew().start();
    call.close();
    assert_eq!(call.press("alice"), denied(DenyCause::NoResourceAvailable));
}

#[test]
fn in_a_broadcast_call_only_the_originator_talks() {
    let listener = user("bob").with(|joiner| joiner.receive_only = true);
    let mut call =
        Setup::of([user("alice"), listener]).floor(|floor| floor.broadcast = true).start();
    assert_eq!([call.press("bob"), call.talk("alice")], [denied(DenyCause::ReceiveOnly), GRANTED]);
    let taken = call.last(Kind::Taken).unwrap();
    assert!(taken.fields.contains(&Field::PermissionToRequest(false)));
    assert_eq!(taken.indicator(), Indicator::BROADCAST);
}

#[test]
fn a_request_from_the_threshold_up_displaces_a_lower_talker_ahead_of_the_queue() {
    let mut call = with_pre_emption().start();
    call.talk("alice");
    assert_eq!(call.press("carol"), queued(1), "higher, but below the threshold");
    assert_eq!(call.talk("dave"), GRANTED);
    assert!(
        call.was_told(
            "alice",
            &Event::Revoked { cause: RevokeCause::PreEmpted, retry_after: None }
        )
    );
    assert_eq!((call.talkers(), call.queue()), (vec!["dave"], vec!["carol"]));
}

#[test]
fn a_talker_is_not_pre_empted_by_its_equal() {
    let users = [user("alice").priority(95), user("bob").priority(95)];
    let mut call = Setup::of(users).floor(|floor| floor.preempt_from = Some(Priority(90))).start();
    call.talk("alice");
    assert_eq!(call.press("bob"), denied(DenyCause::AnotherHasPermission));
}

#[test]
fn a_talker_who_does_not_yield_loses_the_floor_after_the_grace_time() {
    let mut call = with_pre_emption().floor(|floor| floor.queueing = false).start();
    call.talk("alice");
    call.ue_mut("alice").down = mcptt_sim::Link::DEAD;
    assert_eq!(call.talk("dave"), None);
    call.run_for(ms(2900));
    assert_eq!(call.talkers(), ["alice"]);
    call.run_for(secs(1));
    call.release("dave");
    assert!(call.heard_all("bob", "dave"));
}

#[test]
fn an_emergency_outranks_imminent_peril_which_outranks_any_priority() {
    let mut call = crew().start();
    call.talk("dave");
    call.declare("alice", Urgency::ImminentPeril);
    assert_eq!(call.talk("alice"), GRANTED);
    assert!(call.last(Kind::Taken).unwrap().indicator().has(Indicator::IMMINENT_PERIL));
    call.declare("bob", Urgency::Emergency);
    assert_eq!(call.talk("bob"), GRANTED);
    assert!(call.last(Kind::Taken).unwrap().indicator().has(Indicator::EMERGENCY));
    assert_eq!(call.press("dave"), queued(1));
}

#[test]
fn cancelling_an_emergency_takes_its_rank_away() {
    let mut call = with_pre_emption().start();
    call.declare("alice", Urgency::Emergency);
    call.talk("alice");
    assert_eq!(call.press("dave"), queued(1));
    call.declare("alice", Urgency::Normal);
    call.run_for(ms(50));
    assert_eq!((call.talkers(), call.server().urgency()), (vec!["dave"], Urgency::Normal));
}

#[test]
fn a_change_of_rights_costs_the_floor_only_to_one_who_may_no_longer_talk() {
    let mut call = crew().start();
    call.talk("alice");
    call.press("bob");
    call.change("alice", |joiner| joiner.priority = Priority(60));
    assert_eq!((call.talkers(), call.queue()), (vec!["alice"], vec!["bob"]));
    call.change("bob", |joiner| joiner.receive_only = true);
    call.change("alice", |joiner| joiner.receive_only = true);
    assert!(call.talkers().is_empty() && call.queue().is_empty());
    assert!(call.was_told("bob", &Event::Denied { cause: DenyCause::ReceiveOnly }));
}

#[test]
fn an_implicit_request_is_granted_on_joining() {
    let caller = user("bob").with(|joiner| joiner.implicit_request = true);
    let mut call = Sim::call([user("alice"), caller]);
    call.leave("bob");
    call.exchange();
    call.join("bob");
    assert_eq!(call.exchange()[..2], ["Granted > bob", "Taken(bob) > alice"]);
}

#[test]
fn a_talker_who_crashes_frees_the_floor_after_t1() {
    let mut call = crew().start();
    call.talk("alice");
    call.press("bob");
    call.crash("alice");
    call.run_for(ms(3900));
    assert_eq!(call.talkers(), ["alice"]);
    call.run_for(ms(150));
    assert_eq!(call.state("bob"), FloorState::HasPermission);
}

#[test]
fn a_talker_who_never_speaks_is_told_that_the_floor_is_gone() {
    let mut call = crew().start();
    call.press("alice");
    call.run_for(secs(5));
    assert!(call.was_told("alice", &Event::FloorLost) && call.talkers().is_empty());
}
