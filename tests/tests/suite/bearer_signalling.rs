//! A standard client's way onto a bearer and off it: announcement, reports, Map and Unmap.

use end_to_end::{Bearer, Bmsc, Client, Dialog, Port, json, sip};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::subchannel::SubchannelMessage;

/// Alice listens on the bearer, and Bob is outside it.
struct Cell {
    alice: Client,
    hers: Dialog,
    bob: Client,
    his: Dialog,
    general_purpose: Port,
    subchannel: Port,
    bmsc: Bmsc,
    bearer: Bearer,
}

impl Cell {
    fn start() -> Self {
        let bearer = Bearer::with_subchannels(1);
        let [general_purpose, subchannel] =
            [bearer.general_purpose, bearer.subchannels[0]].map(Port::join);
        let fire = json!({"delivery": {"min_listeners": 1}, "floor": {"end_of_media": "60s"}});
        let bmsc = Bmsc::with_fire(fire, &[bearer.settings()]);
        let [(alice, hers), (bob, his)] =
            ["alice", "bob"].map(|user| Client::join(&bmsc, user, "fire"));
        let cell = Self { alice, hers, bob, his, general_purpose, subchannel, bmsc, bearer };
        cell.alice.report(true, &cell.bearer.tmgi, None);
        cell.follow_map();
        cell.bob.take_floor(&cell.his);
        cell
    }

    fn follow_map(&self) {
        self.general_purpose.next("the Map", |datagram| {
            datagram.control().iter().any(|control| match control {
                Control::Subchannel(_, SubchannelMessage::Map { group, subchannel, .. }) => {
                    *group == sip::uri("fire") && subchannel.voice() == self.bearer.subchannels[0]
                }
                _ => false,
            })
        });
        let usage = sip::listening_report(true, &self.bearer.tmgi, Some(&self.hers.session));
        let parts = [(sip::SDP, &*self.alice.sdp("mc_priority=5")), (sip::USAGE, &usage)];
        self.alice.expect_ok(&self.alice.request_in(&self.hers, "INVITE").with_body(&parts));
        assert_eq!(self.bmsc.participant("fire", "alice")["channel"], "mbms");
    }

    fn report_suspension(&self, status: &str) {
        let usage = format!(
            "<mcptt-mbms-usage-info xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\"><mbms-suspension-status>\
             <mbms-suspension-status>{status}</mbms-suspension-status>\
             <number-of-reported-bearers>1</number-of-reported-bearers>\
             <suspended-TMGI>{}</suspended-TMGI></mbms-suspension-status>\
             <version>1</version></mcptt-mbms-usage-info>",
            self.bearer.tmgi
        );
        let request = self.alice.request("MESSAGE", &sip::uri("mbms"));
        self.alice.expect_ok(&request.with_body(&[(sip::USAGE, &usage)]));
    }
}

fn expect_unmap(port: &Port) {
    let unmap = SubchannelMessage::Unmap { group: sip::uri("fire") };
    let is_it = |control: &Control| matches!(control, Control::Subchannel(_, m) if *m == unmap);
    port.next("the Unmap", |datagram| datagram.control().iter().any(is_it));
}

#[test]
fn announcement_names_the_bearer_and_its_general_purpose_subchannel() {
    let bearer = Bearer::with_subchannels(1);
    let bmsc = Bmsc::with_fire(json!({}), &[bearer.settings()]);
    let message = Client::registered(&bmsc, "alice").next_request("MESSAGE");
    assert_eq!(message.header("P-Asserted-Identity"), Some("<sip:mbms@example.org>"));
    for text in [
        sip::USAGE.to_owned(),
        format!("<tmgi>{}</tmgi>", bearer.tmgi),
        "<mbms-service-area-id>002a<".to_owned(),
        format!("m=application {} udp mcptt", bearer.general_purpose.port()),
        format!("c=in ip4 {}", bearer.general_purpose.ip()),
    ] {
        assert!(message.body.to_lowercase().contains(&text), "no {text} in {message}");
    }
}

#[test]
fn report_that_the_bearer_is_gone_brings_unicast_back() {
    let cell = Cell::start();
    cell.bob.speak(&cell.his, 0..5);
    cell.subchannel.expect_frames(0..5);
    cell.alice.report(false, &cell.bearer.tmgi, None);
    cell.bmsc.wait_for_channel("fire", "alice", "unicast");
    cell.bob.speak(&cell.his, 5..10);
    cell.alice.voice.expect_frames(5..10);
}

#[test]
fn suspending_report_unmaps_the_call_until_it_is_taken_back() {
    let cell = Cell::start();
    let floor =
        Port::join((cell.bearer.subchannels[0].ip(), cell.bearer.subchannels[0].port() + 1).into());
    let events = cell.bmsc.api.events();
    cell.report_suspension("suspending");
    events.expect(json!({"type": "suspended"}));
    expect_unmap(&floor);
    cell.bmsc.wait_for_channel("fire", "alice", "unicast");
    cell.bob.speak(&cell.his, 0..5);
    cell.alice.voice.expect_frames(0..5);

    cell.general_purpose.clear();
    cell.report_suspension("not-suspending");
    cell.follow_map();
    cell.subchannel.clear();
    cell.bob.speak(&cell.his, 5..10);
    cell.subchannel.expect_frames(5..10);
}

#[test]
fn removed_bearer_is_unmapped_and_then_cancelled() {
    let mut cell = Cell::start();
    let floor =
        Port::join((cell.bearer.subchannels[0].ip(), cell.bearer.subchannels[0].port() + 1).into());
    cell.bmsc.reload(json!({"bearers": []}));
    expect_unmap(&floor);
    cell.alice.sip.any("the cancellation", |message| {
        message.is_request("MESSAGE") && !message.body.contains("mbms-service-areas")
    });
    cell.bob.speak(&cell.his, 0..5);
    cell.alice.voice.expect_frames(0..5);
}
