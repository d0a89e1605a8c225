//! What real radios and multicast networks do, as far as the machines are concerned.

use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::Event;
use mcptt_proto::ue::SwitchReason::{Proved, Silence, TooSlow, Unmapped};
use mcptt_sim::{Link, Setup, Sim, ms, secs};

use crate::switching::{assert_nothing_lost, channel, pair};
use crate::{switches, user};

/// Bob joins with this bearer from the start.
fn joining_on(bearer: Link, seed: u64) -> Sim {
    let mut call = pair(seed).start();
    call.leave("bob");
    (call.ue_mut("bob").bearer, call.ue_mut("bob").events) = (bearer, Vec::new());
    call.join("bob");
    call
}

#[test]
fn ten_minutes_of_batches_jitter_and_pauses_cause_no_fallback_and_no_repair() {
    let mut call = joining_on(Link { batch: ms(80), jitter: ms(30), ..Link::LAN }, 0);
    call.run_for(secs(2));
    let mut rng = fastrand::Rng::with_seed(1);
    while call.time() < secs(600) {
        call.talk("alice");
        for _ in 0..3 {
            call.speak("alice");
            call.run_for(ms(rng.u64(100..3000)));
            call.hush("alice");
            call.run_for(ms(rng.u64(..2000)));
        }
        call.release("alice");
        call.run_for(ms(rng.u64(..40_000)) / rng.u32(1..10));
    }
    assert_nothing_lost(&mut call);
    assert_eq!((switches(&call, "bob"), call.voice_by_unicast("bob")), (vec![Proved], 0));
}

#[test]
fn a_bearer_too_slow_for_the_mouth_to_ear_limit_is_not_used_and_status_says_why() {
    for slow in [Link { batch: ms(640), ..Link::LAN }, Link::delayed(ms(400))] {
        for talking in [false, true] {
            let mut call = joining_on(slow, 0);
            if talking {
                call.talk("alice");
            }
            call.run_for(secs(20));
            assert_eq!(switches(&call, "bob"), []);
            assert!(call.ue("bob").status().not_mbms.unwrap().contains("too slow"));
        }
    }
}

#[test]
fn a_bearer_that_grows_too_slow_is_left() {
    let mut call = pair(0).start();
    call.talk("alice");
    for delay in (0..400).step_by(10) {
        call.ue_mut("bob").bearer = Link::delayed(ms(delay));
        call.run_for(ms(100));
    }
    assert_eq!(switches(&call, "bob"), [Proved, TooSlow]);
    assert_nothing_lost(&mut call);
}

#[test]
fn packets_that_unicast_overtakes_in_the_radios_queue_are_played_in_order() {
    let mut setup =
        pair(0).delivery(|delivery| (delivery.replay, delivery.repair) = (false, false));
    setup.users[1].switching.min_silence = ms(300);
    let mut call = setup.start();
    call.ue_mut("bob").bearer = Link::delayed(ms(200));
    call.talk("alice");
    call.run_for(secs(2));
    call.suspend(0, true);
    call.run_for(secs(1));
    assert_eq!(switches(&call, "bob"), [Proved, Unmapped]);
    assert_nothing_lost(&mut call);
}

#[test]
fn when_coverage_comes_and_goes_the_wait_before_returning_grows() {
    let mut call = pair(0).start();
    call.talk("alice");
    for _ in 0..250 {
        for (link, time) in [(Link::DEAD, 200), (Link::LAN, 800)] {
            call.ue_mut("bob").bearer = link;
            call.run_for(ms(time));
        }
    }
    let switched = |(at, event): &(std::time::Duration, Event)| {
        matches!(event, Event::Switched { .. }).then_some(*at)
    };
    let times: Vec<_> = call.ue("bob").events.iter().filter_map(switched).skip(1).collect();
    let waits: Vec<_> = times.chunks_exact(2).map(|pair| (pair[1] - pair[0]).as_secs()).collect();
    assert_eq!(waits, [3, 6, 12, 24, 48, 60, 60]);
    assert_nothing_lost(&mut call);
}

#[test]
fn coverage_that_comes_and_goes_several_times_a_second_is_never_returned_to() {
    let mut call = pair(0).start();
    call.talk("alice");
    for link in [Link::DEAD, Link::LAN].into_iter().cycle().take(200) {
        call.ue_mut("bob").bearer = link;
        call.run_for(ms(150));
    }
    assert_eq!(switches(&call, "bob"), [Proved, Silence]);
    assert_nothing_lost(&mut call);
}

#[test]
fn a_healthy_minute_resets_the_wait() {
    let mut call = pair(0).start();
    for healthy in [4, 7, 75, 4] {
        call.ue_mut("bob").bearer = Link::DEAD;
        call.run_for(ms(500));
        call.ue_mut("bob").bearer = Link::LAN;
        call.run_for(secs(healthy));
        assert_eq!(channel(&call), Channel::Mbms, "after {healthy} s");
    }
}

#[test]
fn listeners_do_not_blame_the_bearer_for_a_silent_talker_or_its_uplink() {
    let mut call = pair(0).start();
    call.talk("alice");
    call.hush("alice");
    call.run_for(secs(3));
    call.speak("alice");
    for uplink in [Link::lossy(0.5), Link::DEAD] {
        call.ue_mut("alice").up = uplink;
        call.run_for(secs(6));
    }
    assert_eq!((switches(&call, "bob"), call.ue("bob").status().frames.lost), (vec![Proved], 0));
    assert_eq!(call.voice_by_unicast("bob"), 0);
}

#[test]
fn a_join_that_takes_ten_seconds_leaves_the_ue_on_unicast_until_packets_come() {
    let mut call = joining_on(Link::DEAD, 0);
    call.talk("alice");
    call.run_for(secs(10));
    assert_eq!(switches(&call, "bob"), []);
    call.ue_mut("bob").bearer = Link::LAN;
    call.run_for(secs(1));
    assert_eq!(switches(&call, "bob"), [Proved]);
    assert_nothing_lost(&mut call);
}

#[test]
fn a_packet_that_arrives_twice_is_played_once() {
    let mut call = joining_on(Link { duplication: 1.0, ..Link::LAN }, 0);
    call.run_for(secs(1));
    call.talk("alice");
    call.run_for(secs(2));
    assert_nothing_lost(&mut call);
    let frames = call.ue("bob").status().frames;
    assert_eq!((frames.duplicate, switches(&call, "bob")), (frames.mbms, vec![Proved]));
}

#[test]
fn another_sender_on_the_same_address_is_not_played_and_proves_nothing() {
    let mut other = Setup { seed: 99, ..Setup::of([user("zed"), user("yan").on_mbms()]) }.start();
    other.talk("zed");
    other.run_for(secs(3));
    // Half of all seeds put a call's SSRCs in the same place, just before they wrap.
    let mut calls = (0..).map(|seed| pair(seed).start());
    let mut call = calls.find(|call| call.source().since(other.source()).abs() > 10_000).unwrap();
    call.ue_mut("bob").bearer = Link::DEAD;
    for packet in other.on_subchannels() {
        call.inject("bob", call.subchannel(0), packet);
        call.run_for(ms(10));
    }
    assert_eq!(switches(&call, "bob"), [Proved, Silence]);
    assert!(call.ue("bob").heard.is_empty() && call.ue("bob").status().talkers.is_empty());
}
