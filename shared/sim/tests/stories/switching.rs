//! The switching targets, in virtual time. `mbms-lab run` measures them on real networks.

use std::time::Duration;

use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::SwitchReason::{Loss, Mapped, NoCoverage, Proved, Silence, Unmapped};
use mcptt_sim::{Link, Setup, Sim, ms, secs};

use crate::{switches, user};

/// Alice will talk, and bob listens on MBMS.
pub(crate) fn pair(seed: u64) -> Setup {
    Setup { seed, ..Setup::of([user("alice"), user("bob").on_mbms()]) }.floor(|f| f.max_talk = None)
}

pub(crate) fn channel(call: &Sim) -> Channel {
    call.ue("bob").status().channel
}

/// Alice stops, and bob has heard every frame of hers once and in order.
pub(crate) fn assert_nothing_lost(call: &mut Sim) {
    call.release("alice");
    call.run_for(secs(1));
    assert!(call.heard_all("bob", "alice"), "{:?}", call.ue("bob").status());
    assert_eq!(call.ue("bob").status().frames.lost, 0);
}

#[test]
fn on_a_healthy_bearer_no_voice_goes_by_unicast() {
    let mut call = pair(0).start();
    call.talk("alice");
    call.run_for(secs(10));
    assert_nothing_lost(&mut call);
    let frames = call.ue("bob").status().frames;
    assert_eq!((frames.mbms, frames.duplicate, call.voice_by_unicast("bob")), (502, 0, 0));
}

#[test]
fn a_silent_blackout_in_mid_burst_loses_nothing_and_is_over_in_100_ms() {
    for phase in 0..40 {
        let mut call = pair(phase).start();
        call.talk("alice");
        call.run_for(ms(10 + 13 * phase));
        call.ue_mut("bob").bearer = Link::DEAD;
        call.run_for(secs(1));
        assert_nothing_lost(&mut call);
        assert_eq!(switches(&call, "bob"), [Proved, Silence]);
        let gap = call.ue("bob").longest_gap(Duration::ZERO);
        assert!(gap <= ms(110), "phase {phase}: {gap:?}");
    }
}

#[test]
fn one_stall_does_not_slow_the_next_fallback() {
    let mut call = pair(0).start();
    call.talk("alice");
    call.run_for(secs(5));
    for (link, time) in [(Link::delayed(ms(60)), 300), (Link::LAN, 1000), (Link::DEAD, 1000)] {
        call.ue_mut("bob").bearer = link;
        call.run_for(ms(time));
    }
    assert_eq!(switches(&call, "bob"), [Proved, Silence]);
    assert!(call.ue("bob").longest_gap(Duration::ZERO) <= ms(100));
}

#[test]
fn when_the_bearer_dies_between_bursts_the_next_is_whole_and_little_late() {
    for wait in (0..500).step_by(25) {
        let mut call = pair(0).start();
        call.ue_mut("bob").bearer = Link::DEAD;
        call.run_for(ms(wait));
        let pressed = call.time();
        call.talk("alice");
        call.run_for(ms(100));
        assert_nothing_lost(&mut call);
        assert!(call.ue("bob").heard[0].at - pressed <= ms(350));
    }
}

#[test]
fn the_return_and_a_planned_suspension_leave_no_gap() {
    let mut call = pair(0).start();
    call.talk("alice");
    call.ue_mut("bob").bearer = Link::DEAD;
    call.run_for(secs(5));
    let healed = call.time();
    call.ue_mut("bob").bearer = Link::LAN;
    for suspended in [true, false] {
        call.run_for(secs(2));
        call.suspend(0, suspended);
    }
    call.run_for(secs(2));
    assert_nothing_lost(&mut call);
    assert_eq!(switches(&call, "bob"), [Proved, Silence, Proved, Unmapped, Proved]);
    assert_eq!(call.ue("bob").longest_gap(healed), ms(20));
}

#[test]
fn thirty_percent_loss_falls_back_within_a_second_and_loses_nothing() {
    let mut times = Vec::new();
    for seed in 0..40 {
        let mut call = pair(seed).start();
        call.talk("alice");
        call.run_for(secs(1));
        call.ue_mut("bob").bearer = Link::lossy(0.3);
        let start = call.time();
        while channel(&call) == Channel::Mbms {
            call.run_for(ms(10));
        }
        times.push(call.time() - start);
        call.run_for(secs(1));
        assert_nothing_lost(&mut call);
        assert!(matches!(switches(&call, "bob")[..], [Proved, Loss | Silence]));
    }
    times.sort();
    assert!(times[39] <= secs(1), "{times:?}");
}

#[test]
fn a_slow_unicast_and_a_slower_bearer_lose_nothing_in_either_direction() {
    for phase in 0..10 {
        let mut call = pair(phase).start();
        call.ue_mut("bob").set_unicast(Link::delayed(ms(50)));
        call.ue_mut("bob").bearer = Link::delayed(ms(120));
        call.talk("alice");
        for bearer in [Link::DEAD, Link::delayed(ms(120))] {
            call.run_for(ms(4000 + 7 * phase));
            call.ue_mut("bob").bearer = bearer;
        }
        call.run_for(secs(5));
        assert_eq!(channel(&call), Channel::Mbms);
        assert_nothing_lost(&mut call);
    }
}

#[test]
fn heartbeats_on_an_idle_subchannel_take_under_five_kbits() {
    let mut call = pair(0).start();
    let before = call.bearer_bytes();
    call.run_for(secs(10));
    assert_eq!((call.bearer_bytes() - before) * 8 / 10, 4800);
}

#[test]
fn without_heartbeat_and_replay_a_blackout_costs_two_seconds_of_speech() {
    let bare = |d: &mut mcptt_proto::server::DeliverySettings| {
        (d.heartbeat, d.replay, d.repair) = (false, false, false)
    };
    let mut call = pair(0).delivery(bare).start();
    call.talk("alice");
    call.run_for(secs(1));
    call.ue_mut("bob").bearer = Link::DEAD;
    call.run_for(secs(4));
    assert_eq!(switches(&call, "bob"), [Mapped, NoCoverage]);
    assert!((90..110).contains(&call.ue("bob").status().frames.lost));
}

#[test]
fn a_report_that_is_lost_is_made_again() {
    let mut call = pair(0).start();
    call.talk("alice");
    (call.ue_mut("bob").bearer, call.ue_mut("bob").up) = (Link::DEAD, Link::DEAD);
    call.run_for(ms(500));
    call.ue_mut("bob").up = Link::LAN;
    call.run_for(secs(3));
    assert_eq!(call.server().subchannels().next().map(|(.., listeners)| listeners), Some(0));
    assert_nothing_lost(&mut call);
}

#[test]
fn a_ue_moves_from_one_bearer_to_another() {
    let mut call = pair(0).start();
    call.talk("alice");
    let first = call.ue("bob").status().bearer;
    call.ue_mut("bob").user.cell = Some(1);
    call.run_for(ms(1500));
    assert_eq!(switches(&call, "bob"), [Proved, Silence, Proved]);
    assert_ne!(call.ue("bob").status().bearer, first);
    assert_nothing_lost(&mut call);
}

#[test]
fn a_burst_too_long_for_one_stream_goes_on_in_the_next() {
    let mut call = pair(0).start();
    call.talk("alice");
    call.run_for(secs(1320));
    assert_nothing_lost(&mut call);
    let heard = &call.ue("bob").heard;
    assert!(heard.len() > 66_000 && heard.iter().all(|h| h.ssrc == heard[0].ssrc));
    assert_eq!(switches(&call, "bob"), [Proved]);
}
