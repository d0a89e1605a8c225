//! Rule 4: some talkers cannot be stopped.

use mcptt_proto::Priority;
use mcptt_proto::server::Preempt;
use mcptt_proto::terms::Hears;
use mcptt_proto::ue::{Event, FloorState};
use mcptt_proto::wire::floor::Kind;
use mcptt_sim::{Link, Setup, Sim, User, ms, secs};

use crate::{GRANTED, user};

fn with_listeners(listeners: impl IntoIterator<Item = User>) -> Setup {
    let talkers = [user("radio").gateway(), user("chief").priority(95)];
    Setup::of(talkers.into_iter().chain(listeners)).floor(|floor| {
        (floor.preempt_from, floor.preempt) = (Some(Priority(90)), Preempt::Override);
    })
}

/// The radio talks for three seconds, and the chief over it for the middle one.
fn override_story(call: &mut Sim) {
    call.speak("radio");
    call.run_for(secs(1));
    assert_eq!(call.talk("chief"), GRANTED);
    call.run_for(ms(980));
    call.release("chief");
    call.run_for(ms(980));
    call.hush("radio");
    call.run_for(secs(1));
}

/// How many frames a listener missed of the radio, and of the chief.
fn missed(call: &Sim, listener: &str) -> [usize; 2] {
    ["radio", "chief"]
        .map(|talker| call.ue(talker).spoken as usize - call.heard(listener, talker).len())
}

fn hearing_rules(kind: fn(User) -> User) -> [[usize; 2]; 3] {
    let rules = [("ann", Hears::Overriding), ("ben", Hears::Overridden), ("cat", Hears::Both)];
    let mut call = with_listeners(rules.map(|(name, hears)| kind(user(name).hears(hears)))).start();
    override_story(&mut call);

    rules.map(|(name, _)| missed(&call, name))
}

fn revokes(call: &mut Sim) -> usize {
    call.exchange().iter().filter(|line| line.starts_with("Revoke")).count()
}

#[test]
fn a_radio_behind_a_gateway_talks_on_through_a_revoke() {
    let mut call = with_listeners([]).start();
    call.speak("radio");
    call.run_for(ms(100));
    call.revoke();
    call.run_for(secs(10));
    let exchange = call.exchange();
    assert!(!exchange.contains(&"radio > Release".to_owned()));
    assert_eq!(exchange.iter().filter(|line| line.starts_with("Revoke")).count(), 1);
}

#[test]
fn a_gateways_voice_takes_a_free_floor_and_its_silence_frees_it() {
    let mut call = with_listeners([user("ann").on_mbms()]).start();
    call.speak("radio");
    call.run_for(secs(1));
    assert_eq!((call.talkers(), call.state("radio")), (vec!["radio"], FloorState::HasPermission));
    call.hush("radio");
    call.run_for(ms(700));
    assert!(call.talkers().is_empty() && call.heard_all("ann", "radio"));
}

#[test]
fn a_higher_priority_request_is_granted_while_the_first_talker_goes_on() {
    let mut call = with_listeners([user("ann")]).start();
    call.talk("ann");
    assert_eq!(call.talk("chief"), GRANTED);
    call.run_for(secs(1));
    assert_eq!(
        (call.talkers(), call.state("ann")),
        (vec!["ann", "chief"], FloorState::HasPermission)
    );
    assert_eq!(revokes(&mut call), 0);
}

#[test]
fn all_the_others_get_a_floor_taken_that_names_the_new_talker() {
    let others = [user("ann").hears(Hears::Overridden).standard(), user("ben").on_mbms()];
    let mut call = with_listeners(others).start();
    call.speak("radio");
    call.run_for(ms(100));
    call.exchange();
    call.talk("chief");
    let expected = ["mbms", "radio", "ann"].map(|to| format!("Taken(chief) dual > {to}"));
    assert_eq!(call.exchange()[2..], expected);
    assert_eq!(call.last(Kind::Taken).unwrap().granted_users().unwrap().len(), 2);
}

#[test]
fn configuration_says_who_hears_the_overriding_talker_the_overridden_one_or_both() {
    assert_eq!(hearing_rules(|agent| agent), [[50, 0], [0, 51], [0, 0]]);
    assert_eq!(hearing_rules(User::standard), [[50, 0], [0, 51], [0, 0]]);
}

#[test]
fn on_mbms_both_streams_share_the_subchannel_and_an_agent_filters_after_merging() {
    assert_eq!(hearing_rules(User::on_mbms), [[50, 0], [0, 51], [0, 0]]);
}

#[test]
fn a_standard_client_on_mbms_hears_both() {
    assert_eq!(hearing_rules(|user| user.standard().on_mbms()), [[0, 0]; 3]);
}

#[test]
fn a_hearing_rule_holds_to_the_frame_for_a_listener_in_mid_switch() {
    let mut call = with_listeners([user("ann").on_mbms()]).start();
    call.speak("radio");
    call.run_for(ms(960));
    call.ue_mut("ann").bearer = Link::DEAD;
    call.run_for(ms(40));
    call.talk("chief");
    call.run_for(ms(980));
    assert!(call.heard("ann", "radio").into_iter().eq(0..51));
    call.release("chief");
    assert!(call.heard_all("ann", "chief"));
}

#[test]
fn only_in_override_does_a_talker_hear_voice() {
    let mut setup = with_listeners([]);
    setup.users[1] = setup.users[1].clone().hears(Hears::Both);
    let mut call = setup.start();
    override_story(&mut call);
    assert!(call.heard_all("radio", "chief") && call.heard_all("chief", "radio"));
    assert_eq!((call.heard("radio", "radio"), call.heard("chief", "chief")), (vec![], vec![]));
}

#[test]
fn when_the_overriding_talker_stops_the_floor_is_granted_back_and_everyone_hears_it() {
    let mut call = with_listeners([user("ann"), user("ben").on_mbms()]).start();
    override_story(&mut call);
    assert_eq!(call.exchange().iter().filter(|line| *line == "Granted > radio").count(), 2);
    for listener in ["chief", "ann", "ben"] {
        assert!(
            call.heard(listener, "radio").ends_with(&(101..151).collect::<Vec<_>>()),
            "{listener}"
        );
    }
}

#[test]
fn when_the_overridden_talker_stops_everyone_hears_the_other() {
    let mut call = with_listeners([user("ann").hears(Hears::Overridden).on_mbms()]).start();
    call.speak("radio");
    call.talk("chief");
    call.hush("radio");
    call.run_for(secs(2));
    assert_eq!(call.talkers(), ["chief"]);
    assert!(call.heard("ann", "chief").len() > 60);
}

#[test]
fn the_same_holds_when_both_began_at_once_each_granted_by_its_own_system() {
    let mut call = with_listeners([user("ann"), user("ben").hears(Hears::Both).on_mbms()]).start();
    call.ue_mut("radio").up = Link::delayed(ms(30));
    call.speak("radio");
    assert_eq!(call.talk("chief"), GRANTED);
    call.run_for(secs(1));
    assert_eq!((call.talkers(), call.heard("ann", "radio")), (vec!["chief", "radio"], vec![]));
    call.release("chief");
    call.run_for(secs(1));
    assert_eq!((call.talkers(), call.state("radio")), (vec!["radio"], FloorState::HasPermission));
    call.hush("radio");
    call.run_for(ms(50));
    assert!(call.heard("ann", "radio").len() >= 50 && call.heard_all("ben", "radio"));
    assert_eq!(revokes(&mut call), 0);
}

#[test]
fn without_override_a_gateway_waits_unheard_and_then_has_the_floor() {
    let mut call =
        Sim::call([user("radio").gateway(), user("alice"), user("ann").standard().on_mbms()]);
    call.talk("alice");
    call.speak("radio");
    call.run_for(secs(5));
    assert_eq!((call.heard("ann", "radio"), revokes(&mut call)), (vec![], 0));
    call.release("alice");
    call.run_for(ms(100));
    assert!(call.talkers() == ["radio"] && !call.heard("ann", "radio").is_empty());
}

#[test]
fn pre_empting_a_gateway_by_revoke_does_not_wait_for_it() {
    let mut call = with_listeners([]).floor(|floor| floor.preempt = Preempt::Revoke).start();
    call.speak("radio");
    call.run_for(ms(100));
    assert_eq!(call.talk("chief"), GRANTED);
    call.run_for(secs(5));
    call.release("chief");
    assert_eq!((revokes(&mut call), call.talkers()), (1, vec!["radio"]));
}

#[test]
fn revoking_an_unstoppable_talker_frees_the_floor_and_mutes_it_until_its_burst_ends() {
    for by_talk_limit in [true, false] {
        let limit = by_talk_limit.then_some(ms(990));
        let mut call =
            with_listeners([user("ann").on_mbms()]).floor(|f| f.max_talk = limit).start();
        call.speak("radio");
        call.run_for(ms(995));
        if !by_talk_limit {
            call.revoke();
        }
        assert!(call.talkers().is_empty());
        assert_eq!(call.press("ann"), GRANTED);
        call.release("ann");
        call.run_for(secs(10));
        assert!(call.heard("ann", "radio").into_iter().eq(0..50));
        assert!(
            call.ue("radio").events.iter().any(|(_, event)| matches!(event, Event::Revoked { .. }))
        );

        call.hush("radio");
        call.run_for(ms(700));
        call.speak("radio");
        call.run_for(ms(100));
        assert_eq!(call.talkers(), ["radio"], "its next burst is heard");
    }
}

#[test]
fn voice_keys_an_agent_that_the_server_does_not_know_as_a_gateway_by_an_ordinary_request() {
    let mut call = Sim::call([User { keyed_by_voice: true, ..user("radio") }, user("ann")]);
    call.speak("radio");
    call.run_for(secs(1));
    call.hush("radio");
    call.run_for(secs(1));
    assert_eq!(call.exchange()[0], "radio > Request");
    assert!(call.heard_all("ann", "radio") && call.talkers().is_empty());
}
