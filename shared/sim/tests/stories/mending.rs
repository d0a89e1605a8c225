//! FEC and repair.

use mcptt_proto::server::Fec;
use mcptt_proto::ue::SwitchReason::Proved;
use mcptt_proto::wire::fec;
use mcptt_proto::wire::rtp::Rtp;
use mcptt_sim::{Link, Setup, Sim, ms, secs};

use crate::switching::{assert_nothing_lost, pair};
use crate::{switches, user};

fn on_the_bearer(call: &Sim, payload_type: u8) -> usize {
    let packets = call.on_subchannels().filter_map(|packet| Rtp::parse(packet).ok());
    packets.filter(|rtp| rtp.payload_type == payload_type).count()
}

/// The next frame is lost on these listeners' bearer.
fn lose_one_frame(call: &mut Sim, listeners: &[String]) {
    for link in [Link::DEAD, Link::LAN] {
        listeners.iter().for_each(|name| call.ue_mut(name).bearer = link);
        call.run_for(ms(20));
    }
}

#[test]
fn at_five_percent_loss_the_ue_stays_on_mbms_and_fec_mends_nine_in_ten() {
    for seed in 0..3 {
        let mut call = pair(seed).start();
        call.ue_mut("bob").bearer = Link::lossy(0.05);
        call.talk("alice");
        call.run_for(secs(40));
        assert_nothing_lost(&mut call);
        call.run_for(secs(30));
        let frames = call.ue("bob").status().frames;
        assert_eq!(switches(&call, "bob"), [Proved]);
        assert!(
            frames.recovered > 60 && frames.recovered_by_fec * 10 >= frames.recovered * 9,
            "{frames:?}"
        );
    }
}

#[test]
fn parity_follows_the_loss_that_listeners_report() {
    let mut call = pair(0).start();
    call.talk("alice");
    let mut parity_in = |link: Link, seconds: u64| {
        call.ue_mut("bob").bearer = link;
        call.run_for(secs(seconds));
        let before = on_the_bearer(&call, fec::PAYLOAD_TYPE);
        call.run_for(secs(2));
        on_the_bearer(&call, fec::PAYLOAD_TYPE) - before
    };
    // Regular loss, so that what is reported stays at 4 %: two parity packets for every four frames.
    let lossy = Link { loss_spacing: ms(330), ..Link::DEAD };
    assert_eq!(
        [parity_in(Link::LAN, 1), parity_in(lossy, 5), parity_in(Link::LAN, 45)],
        [0, 50, 0]
    );
}

#[test]
fn fixed_parity_mends_a_loss_with_repair_turned_off() {
    let fec = Fec { block: 5, min_parity: 1, max_parity: 1 };
    let mut call = pair(0).delivery(|d| (d.repair, d.fec) = (false, fec)).start();
    call.talk("alice");
    call.run_for(secs(1));
    lose_one_frame(&mut call, &["bob".to_owned()]);
    call.run_for(secs(1));
    assert_nothing_lost(&mut call);
    assert_eq!(
        (call.ue("bob").status().frames.recovered_by_fec, call.voice_by_unicast("bob")),
        (1, 0)
    );
}

#[test]
fn without_parity_a_lost_frame_is_repaired_by_unicast_unless_that_is_turned_off() {
    for repair in [true, false] {
        let mut call = pair(0).delivery(|d| (d.repair, d.fec.max_parity) = (repair, 0)).start();
        call.talk("alice");
        lose_one_frame(&mut call, &["bob".to_owned()]);
        call.run_for(secs(1));
        let frames = call.ue("bob").status().frames;
        assert_eq!((frames.recovered, frames.lost), if repair { (1, 0) } else { (0, 1) });
        assert_eq!(call.voice_by_unicast("bob"), usize::from(repair));
    }
}

#[test]
fn the_last_frames_of_a_burst_are_repaired_though_nothing_follows_them() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.ue_mut("bob").down = Link::DEAD;
    call.run_for(ms(100));
    call.release("alice");
    call.ue_mut("bob").down = Link::LAN;
    assert_nothing_lost(&mut call);
}

#[test]
fn an_outage_longer_than_the_history_is_counted_to_the_frame() {
    let mut call = Sim::call(["alice", "bob"]);
    call.talk("alice");
    call.ue_mut("bob").set_unicast(Link::DEAD);
    call.run_for(secs(2));
    call.release("alice");
    call.talk("alice");
    call.run_for(secs(6));
    call.ue_mut("bob").set_unicast(Link::LAN);
    call.run_for(secs(3));
    call.release("alice");
    let frames = call.ue("bob").status().frames;
    assert_eq!(frames.played() + frames.lost, u64::from(call.ue("alice").spoken));
    assert!((150..160).contains(&frames.lost), "{frames:?}");
}

#[test]
fn a_crowd_that_misses_the_same_frame_gets_it_once_more_on_the_subchannel() {
    let crowd: Vec<String> = (0..60).map(|number| format!("ue{number}")).collect();
    let users = crowd.iter().map(|name| user(name).on_mbms()).chain([user("alice")]);
    let mut call = Setup::of(users).delivery(|delivery| delivery.fec.max_parity = 0).start();
    call.talk("alice");
    lose_one_frame(&mut call, &crowd);
    call.run_for(ms(200));
    call.release("alice");
    assert!(crowd.iter().all(|name| call.heard_all(name, "alice")));
    assert_eq!(crowd.iter().map(|name| call.voice_by_unicast(name)).sum::<usize>(), 7);
    assert_eq!(on_the_bearer(&call, 97), call.ue("alice").spoken as usize + 1);
}
