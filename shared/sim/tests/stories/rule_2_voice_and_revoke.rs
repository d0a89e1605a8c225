//! Rule 2: the client owns the voice; the floor participant only permits it.

use mcptt_proto::Ssrc;
use mcptt_proto::delivery::Port;
use mcptt_proto::ue::{Event, FloorState, Path};
use mcptt_proto::wire::floor::{DenyCause, Field, FloorMessage, Kind, RevokeCause};
use mcptt_sim::{Link, Setup, Sim, ms, secs};

use crate::{GRANTED, denied, user};

/// Bob has just been granted the floor, with five seconds of speech still in his buffer.
fn with_a_backlog() -> Sim {
    let users = [user("alice"), user("bob"), user("carol").on_mbms()];
    let mut call = Setup::of(users).floor(|floor| floor.queueing = true).start();
    call.talk("alice");
    call.talk("bob");
    call.run_for(secs(5));
    call.release("alice");
    call
}

fn revoke_bob(call: &mut Sim, cause: RevokeCause) {
    let cause = Field::RejectCause { cause: cause as u16, phrase: String::new() };
    let revoke = FloorMessage::new(Kind::Revoke, call.source(), [cause]);
    call.inject("bob", Path::Unicast, &revoke.to_bytes());
}

#[test]
fn voice_may_be_buffered_before_the_grant_and_is_sent_when_it_comes() {
    let mut call = with_a_backlog();
    call.run_for(secs(1));
    call.release("bob");
    assert!(call.ue("bob").spoken > 300);
    assert!(call.heard_all("alice", "bob") && call.heard_all("carol", "bob"));
}

#[test]
fn the_first_syllable_is_kept_when_the_grant_is_slow() {
    let mut call = Sim::call(["alice", "bob"]);
    call.drop_next("alice", Kind::Granted);
    call.talk("alice");
    call.run_for(secs(1));
    call.release("alice");
    assert!(call.heard_all("bob", "alice"));
}

#[test]
fn a_buffer_that_overflows_keeps_the_beginning_and_says_so() {
    let mut call = Setup::of(["alice", "bob"]).floor(|floor| floor.queueing = true).start();
    call.talk("alice");
    call.talk("bob");
    call.run_for(secs(25));
    call.hush("bob");
    call.release("alice");
    call.run_for(secs(3));
    assert!(call.was_told("bob", &Event::BufferFull));
    assert!(call.heard("alice", "bob").into_iter().eq(0..1000));
}

#[test]
fn the_floor_may_be_released_at_any_time_even_before_any_voice() {
    let mut call = Sim::call(["alice", "bob"]);
    call.press("alice");
    call.release("alice");
    assert!(call.talkers().is_empty());

    call.ue_mut("alice").down = Link::delayed(ms(100));
    assert_eq!(call.talk("alice"), None);
    call.release("alice");
    call.run_for(secs(1));
    assert!(call.talkers().is_empty() && call.ue("bob").heard.is_empty());
    assert_eq!(call.state("alice"), FloorState::HasNoPermission);
}

#[test]
fn letting_go_with_voice_in_the_buffer_sends_it_before_the_release() {
    let mut call = with_a_backlog();
    call.release("bob");
    call.run_for(secs(1));
    assert!(call.heard_all("carol", "bob") && call.talkers().is_empty());
}

#[test]
fn a_release_that_overtakes_the_last_frames_does_not_cut_them_off() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.ue_mut("alice").up = Link::delayed(ms(45));
    call.run_for(secs(1));
    call.ue_mut("alice").up = Link::LAN;
    call.release("alice");
    call.run_for(ms(50));
    assert!(call.heard_all("bob", "alice") && call.talkers().is_empty());
}

#[test]
fn on_revoke_the_user_is_told_with_the_reason_and_the_retry_after_time() {
    let mut call =
        Setup::of(["alice", "bob"]).floor(|floor| floor.max_talk = Some(secs(1))).start();
    call.talk("alice");
    call.run_for(secs(1));
    assert!(
        call.was_told(
            "alice",
            &Event::Revoked { cause: RevokeCause::TooLong, retry_after: Some(5) }
        )
    );
    call.talk("bob");
    call.revoke();
    call.run_for(ms(10));
    assert!(
        call.was_told("bob", &Event::Revoked { cause: RevokeCause::Other, retry_after: Some(5) })
    );
}

#[test]
fn the_retry_after_time_travels_in_a_duration_field() {
    let mut call = Setup::of(["alice", "bob"]).floor(|floor| floor.retry_after = ms(6500)).start();
    call.talk("alice");
    call.revoke();
    assert!(call.last(Kind::Revoke).unwrap().fields.contains(&Field::Duration(7)));
}

#[test]
fn on_revoke_no_new_voice_is_accepted() {
    let mut call = with_a_backlog();
    revoke_bob(&mut call, RevokeCause::Other);
    let before = call.ue("bob").spoken;
    call.run_for(secs(2));
    assert!(call.ue("bob").spoken > before + 90);
    assert_eq!(call.heard("carol", "bob").last(), Some(&(before - 1)));
}

#[test]
fn no_floor_request_leaves_while_the_retry_after_time_runs() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.revoke();
    call.run_for(ms(4900));
    call.exchange();
    assert_eq!(call.press("alice"), denied(DenyCause::RetryAfter));
    assert!(!call.exchange().contains(&"alice > Request".to_owned()));
    call.run_for(ms(100));
    assert_eq!(call.press("alice"), GRANTED);
}

#[test]
fn the_server_holds_a_user_to_the_retry_after_time_even_in_a_new_session() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.revoke();
    call.join("alice");
    assert_eq!(call.press("alice"), denied(DenyCause::RetryAfter));
    assert!(call.exchange().contains(&"Deny(RetryAfter) > alice".to_owned()));
}

#[test]
fn too_long_pre_empted_or_other_sends_the_buffer_and_then_the_release() {
    for cause in [RevokeCause::TooLong, RevokeCause::PreEmpted, RevokeCause::Other] {
        let mut call = with_a_backlog();
        call.hush("bob");
        call.exchange();
        revoke_bob(&mut call, cause);
        call.run_for(ms(100));
        assert_eq!((call.state("bob"), call.exchange()), (FloorState::PendingRevoke, vec![]));
        call.run_for(ms(500));
        assert_eq!(call.exchange()[0], "bob > Release");
        assert!(call.heard_all("alice", "bob") && call.heard_all("carol", "bob"), "{cause:?}");
    }
}

#[test]
fn only_one_user_no_resources_or_no_permission_discards_the_buffer_and_releases_at_once() {
    for cause in [RevokeCause::OnlyOneUser, RevokeCause::NoResources, RevokeCause::NoPermission] {
        let mut call = with_a_backlog();
        let sent = call.heard("alice", "bob").len();
        call.exchange();
        revoke_bob(&mut call, cause);
        assert_eq!(call.exchange(), ["bob > Release"]);
        call.run_for(secs(1));
        call.hush("bob");
        call.press("bob");
        call.run_for(secs(1));
        assert!(call.heard("alice", "bob").len() <= sent + 2, "{cause:?}");
    }
}

#[test]
fn the_server_revokes_a_talker_who_is_left_alone_or_when_it_closes() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.leave("bob");
    assert!(
        call.was_told(
            "alice",
            &Event::Revoked { cause: RevokeCause::OnlyOneUser, retry_after: None }
        )
    );
    call.join("bob");
    call.talk("bob");
    call.close();
    call.run_for(ms(10));
    assert!(
        call.was_told(
            "bob",
            &Event::Revoked { cause: RevokeCause::NoResources, retry_after: None }
        )
    );
}

#[test]
fn voice_without_permission_is_not_forwarded_and_draws_three_revokes_at_most() {
    let mut call = Sim::call([user("alice").standard(), user("bob")]);
    call.ue_mut("alice").down = Link::DEAD;
    for sequence in 0..400 {
        let payload = &[&[0xf0, 0x40][..], &[0; 16]].concat();
        let (timestamp, ssrc) = (u32::from(sequence) * 320, Ssrc(5));
        let rtp = mcptt_proto::wire::rtp::Rtp {
            marker: false,
            payload_type: 97,
            sequence,
            timestamp,
            ssrc,
            payload,
        };
        call.send_raw("alice", Port::Voice, &rtp.to_bytes());
    }
    assert_eq!(call.exchange(), ["Revoke(NoPermission) > alice"; 3]);
    assert_eq!(call.voice_by_unicast("bob"), 0);
}
