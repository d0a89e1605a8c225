//! Rule 3: voice does not answer a Release.

use mcptt_proto::ue::{Event, FloorState, Path};
use mcptt_proto::wire::floor::{Field, FloorMessage, Kind};
use mcptt_sim::{Link, Setup, Sim, User, ms, secs};

use crate::{GRANTED, user};

/// Alice talks, and bob's Release of his place in the queue has just been lost. Each story holds
/// for a standard client too, which has no keep-alive to mend things behind the rule's back.
fn after_a_lost_release() -> impl Iterator<Item = Sim> {
    let bobs = [
        user("bob"),
        user("bob").on_mbms(),
        user("bob").standard(),
        user("bob").standard().on_mbms(),
    ];
    bobs.into_iter().map(|bob: User| {
        let mut call = Setup::of([user("alice"), bob]).floor(|floor| floor.queueing = true).start();
        call.talk("alice");
        call.press("bob");
        call.exchange();
        call.drop_next("bob", Kind::Release);
        call.release("bob");
        call
    })
}

#[test]
fn in_pending_release_arriving_voice_is_played_and_the_state_stays() {
    for mut call in after_a_lost_release() {
        let before = call.heard("bob", "alice").len();
        call.run_for(ms(100));
        assert_eq!(call.heard("bob", "alice").len(), before + 5);
        assert_eq!(call.state("bob"), FloorState::PendingRelease);
    }
}

#[test]
fn in_pending_release_arriving_voice_starts_t103_for_its_talker() {
    let mut call =
        Setup::of([user("alice"), user("bob").standard()]).floor(|f| f.queueing = true).start();
    call.talk("alice");
    call.press("bob");
    call.ue_mut("bob").up = Link::DEAD;
    call.release("bob");
    call.run_for(secs(2));
    call.ue_mut("bob").down = Link::DEAD;
    call.run_for(ms(3900));
    assert_eq!(call.ue("bob").status().talkers.len(), 1, "T103 runs from the last voice");
    call.run_for(ms(200));
    assert_eq!(call.ue("bob").status().talkers, []);
}

#[test]
fn t100_runs_on_until_a_floor_message_comes() {
    for mut call in after_a_lost_release() {
        call.run_for(secs(1));
        assert_eq!(call.exchange(), ["bob > Release", "bob > Release", "Taken(alice) > bob"]);
        assert_eq!(call.state("bob"), FloorState::HasNoPermission);
    }
}

#[test]
fn a_lost_release_does_not_leave_the_user_in_the_queue() {
    for mut call in after_a_lost_release() {
        call.run_for(ms(250));
        assert!(call.queue().is_empty());
        call.release("alice");
        assert!(!call.exchange().contains(&"Granted > bob".to_owned()));
    }
}

#[test]
fn a_multicast_taken_can_end_the_wait_so_an_unwanted_granted_is_released_at_once() {
    for mut call in after_a_lost_release() {
        let mut taken = call.last(Kind::Taken).unwrap();
        let next =
            call.last(Kind::PositionInfo).unwrap().sequence().or(taken.sequence()).unwrap() + 1;
        taken.fields.insert(0, Field::Sequence(next));
        call.inject("bob", call.subchannel(0), &taken.to_bytes());
        assert_eq!((call.state("bob"), call.queue()), (FloorState::HasNoPermission, vec!["bob"]));
        call.exchange();
        // The server's own series has to pass the number that was made up for it.
        call.declare("alice", Default::default());
        call.release("alice");
        let exchange = call.timed_exchange();
        let at = |wanted: &str| exchange.iter().find(|(_, line)| line == wanted).unwrap().0;
        assert_eq!(at("bob > Release") - at("Granted > bob"), Link::LAN.delay);
        assert!(call.talkers().is_empty());
    }
}

#[test]
fn a_granted_that_crosses_the_release_is_released_at_once() {
    for mut call in after_a_lost_release() {
        call.release("alice");
        assert!(call.talkers().is_empty());
        assert!(
            !call.ue("bob").events.iter().any(|(_, event)| matches!(event, Event::Granted { .. }))
        );
    }
}

#[test]
fn a_lost_request_or_release_is_repeated_within_250_ms_and_for_two_seconds() {
    for (message, letting_go) in [("alice > Request", false), ("alice > Release", true)] {
        let mut call = Sim::call(["alice", "bob"]);
        if letting_go {
            call.talk("alice");
        }
        call.ue_mut("alice").up = Link::DEAD;
        if letting_go {
            call.release("alice")
        } else {
            assert_eq!(call.press("alice"), None)
        }
        call.run_for(secs(7));
        let sent: Vec<_> =
            call.timed_exchange().into_iter().filter(|(_, line)| line == message).collect();
        assert!(sent[1].0 - sent[0].0 <= ms(250), "{message}");
        assert!(sent[sent.len() - 1].0 - sent[0].0 >= secs(2), "{message}");
        assert_eq!(call.state("alice"), FloorState::HasNoPermission);
        assert_eq!(call.was_told("alice", &Event::Timeout), !letting_go);
    }
}

#[test]
fn a_request_that_timed_out_is_withdrawn_though_the_first_release_is_lost() {
    let mut call =
        Setup::of([user("alice"), user("bob").standard()]).floor(|f| f.queueing = true).start();
    call.talk("alice");
    call.ue_mut("bob").down = Link::DEAD;
    call.drop_next("bob", Kind::Release);
    call.press("bob");
    call.run_for(ms(4300));
    assert!(call.was_told("bob", &Event::Timeout) && call.queue().is_empty());
}

#[test]
fn an_agent_whose_every_release_was_lost_is_dequeued_by_its_keep_alive() {
    let mut call = Setup::of(["alice", "bob"]).floor(|floor| floor.queueing = true).start();
    call.talk("alice");
    call.press("bob");
    call.ue_mut("bob").up = Link::DEAD;
    call.release("bob");
    call.run_for(secs(4));
    assert_eq!(call.queue(), ["bob"]);
    call.ue_mut("bob").up = Link::LAN;
    call.run_for(ms(1100));
    assert!(call.queue().is_empty());
}

#[test]
fn a_press_during_pending_release_is_taken_up_when_the_release_is_answered() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.drop_next("alice", Kind::Release);
    call.release("alice");
    assert_eq!(call.talk("alice"), None);
    call.run_for(ms(300));
    call.release("alice");
    assert!(call.heard_all("bob", "alice"));
}

#[test]
fn a_stale_idle_or_taken_by_multicast_does_not_end_a_newer_grant() {
    for alice in [user("alice").on_mbms(), user("alice").standard().on_mbms()] {
        let mut call = Sim::call([alice, user("bob")]);
        call.ue_mut("alice").bearer = Link::DEAD;
        call.press("bob");
        call.release("bob");
        let stale: [FloorMessage; 2] =
            [Kind::Taken, Kind::Idle].map(|kind| call.last(kind).unwrap());
        assert_eq!(call.talk("alice"), GRANTED);
        for (message, path) in stale
            .iter()
            .flat_map(|m| [(m, call.subchannel(0)), (m, Path::Unicast)])
            .collect::<Vec<_>>()
        {
            call.inject("alice", path, &message.to_bytes());
            assert_eq!(call.state("alice"), FloorState::HasPermission);
        }
    }
}
