//! When a group is on a bearer, and how its Maps and Unmaps are paced.

use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::SwitchReason::{Mapped, Proved, Unmapped};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::subchannel::SubchannelMessage;
use mcptt_sim::{Link, Setup, Sim, ms, secs};

use crate::switching::{assert_nothing_lost, channel, pair};
use crate::{switches, user};

fn messages<'a>(packets: impl Iterator<Item = &'a [u8]>) -> Vec<SubchannelMessage> {
    let control = packets.filter_map(|packet| Control::parse_all(packet).ok()).flatten();
    control
        .filter_map(|c| if let Control::Subchannel(_, message) = c { Some(message) } else { None })
        .collect()
}

fn maps_in_a_minute(call: &mut Sim) -> usize {
    let before = messages(call.on_general_purpose()).len();
    call.run_for(secs(60));
    messages(call.on_general_purpose()).len() - before
}

#[test]
fn a_group_is_mapped_while_it_has_enough_listeners_however_long_it_is_silent() {
    let users = [user("alice"), user("bob").on_mbms(), user("carol").on_mbms()];
    let mut call = Setup::of(users).delivery(|delivery| delivery.min_listeners = 2).start();
    call.run_for(secs(120));
    assert_eq!(switches(&call, "bob"), [Proved]);
    call.talk("alice");
    call.leave("carol");
    call.run_for(secs(4));
    assert_eq!(
        (switches(&call, "bob"), call.server().subchannels().count()),
        (vec![Proved, Unmapped], 0)
    );
    assert_nothing_lost(&mut call);
}

#[test]
fn a_group_that_is_set_to_unicast_is_never_mapped() {
    let mut call = pair(0).delivery(|delivery| delivery.mbms = false).start();
    call.talk("alice");
    assert_nothing_lost(&mut call);
    assert_eq!((channel(&call), call.bearer_bytes()), (Channel::Unicast, 0));
}

#[test]
fn maps_back_off_unless_a_standard_client_waits_for_one() {
    let mut call = Sim::call([user("alice").standard(), user("bob").on_mbms()]);
    assert!(maps_in_a_minute(&mut call) <= 10);
    call.ue_mut("alice").user.cell = Some(0);
    call.run_for(ms(300));
    assert_eq!(switches(&call, "alice"), [Mapped], "the next Map is brought forward for it");
    assert!(maps_in_a_minute(&mut call) <= 12);
}

#[test]
fn an_agent_that_joins_gets_its_map_by_unicast() {
    let mut call = Sim::call([user("alice").on_mbms(), user("bob").on_mbms()]);
    call.run_for(secs(17));
    let maps = messages(call.on_general_purpose()).len();
    call.join("bob");
    call.run_for(secs(1));
    assert_eq!((channel(&call), messages(call.on_general_purpose()).len()), (Channel::Mbms, maps));
}

#[test]
fn a_suspension_pages_then_unmaps_three_times_and_moves_a_standard_client_too() {
    let mut call = Sim::call([user("alice"), user("bob").standard().on_mbms()]);
    call.talk("alice");
    call.run_for(secs(1));
    call.suspend(0, true);
    call.ue_mut("bob").bearer = Link::DEAD;
    call.run_for(secs(1));
    let group = || "sip:fire@example.org".to_owned();
    let unmap = || SubchannelMessage::Unmap { group: group() };
    let expected = [SubchannelMessage::Paging { group: group() }, unmap(), unmap(), unmap()];
    assert_eq!(messages(call.on_subchannels()), expected);
    assert_nothing_lost(&mut call);
}
