//! A server and one UE's host, with a unicast network `wan` and a bearer `radio` between them.

use std::cell::Cell;

use serde_json::{Value, json};

use crate::{Agent, Bmsc, Host, USERS, settings, shell};

/// The server is on the test's own host. Both default routes are through `wan`.
#[derive(Debug)]
pub struct Site {
    pub ue: Host,
}

impl Site {
    pub const SERVER: &str = "10.0.0.1";
    pub const TMGI: &str = "00000100f110";

    pub fn without_radio() -> Self {
        let ue = Host::new(1);
        ue.cable(("wan", "10.0.0.1/24"), ("wan", "10.0.0.2/24"));
        shell("ip route add default via 10.0.0.2");
        ue.shell("ip route add default via 10.0.0.1");
        Self { ue }
    }

    pub fn with_radio() -> Self {
        let site = Self::without_radio();
        site.add_radio();
        site
    }

    pub fn add_radio(&self) {
        self.ue.cable(("radio", "10.1.0.1/24"), ("radio", "10.1.0.2/24"));
    }

    /// An entry for `bearers`, with these changes.
    pub fn bearer(changes: Value) -> Value {
        let mut bearer = json!({
            "tmgi": Self::TMGI,
            "interface": "radio",
            "general_purpose": "239.1.0.1:40000",
            "subchannels": ["239.1.0.2:40002"],
        });
        settings::merge(&mut bearer, changes);
        bearer
    }

    /// An entry for `groups` that goes on MBMS for one listener, and has no talk limit.
    pub fn group(id: &str) -> Value {
        json!({"id": id, "members": USERS, "delivery": {"min_listeners": 1}, "floor": {"max_talk": "0s"}})
    }

    /// A server at [`SERVER`](Self::SERVER), with the group `fire`.
    pub fn bmsc(changes: Value) -> Bmsc {
        let at = |port| format!("{}:{port}", Self::SERVER);
        let mut all = json!({
            "sip": {"udp": at(5060), "tcp": at(5060), "quic": at(5061)},
            "media": {"address": Self::SERVER},
            "groups": [Self::group("fire")],
        });
        settings::merge(&mut all, changes);
        Bmsc::start(all)
    }

    /// A server whose one bearer has these changes.
    pub fn bmsc_with_bearer(changes: Value) -> Bmsc {
        Self::bmsc(json!({"bearers": [Self::bearer(changes)]}))
    }

    /// An agent on the UE's host that listens on `radio`, and is quick to return to it.
    pub fn listener(&self, bmsc: &Bmsc, user: &str, changes: Value) -> Agent {
        let mut all = json!({
            "multicast": {"interface": "radio"},
            "switching": {"hold": "200ms", "max_hold": "1s"},
        });
        settings::merge(&mut all, changes);
        self.ue.agent(bmsc, user, all)
    }
}

/// One long talk burst by an agent with no MBMS, during which a test changes the network.
#[derive(Debug)]
pub struct Burst<'a> {
    bmsc: &'a Bmsc,
    talker: Agent,
    next: Cell<u32>,
}

impl<'a> Burst<'a> {
    /// Alice joins `fire` from the caller's host, and takes the floor.
    pub fn begin(bmsc: &'a Bmsc) -> Self {
        Self::by(bmsc, Agent::join(bmsc, "alice", json!({"multicast": {"enabled": false}})))
    }

    pub fn by(bmsc: &'a Bmsc, talker: Agent) -> Self {
        talker.take_floor();
        Self { bmsc, talker, next: Cell::new(0) }
    }

    #[track_caller]
    pub fn until(&self, what: &str, done: impl FnMut() -> bool) {
        self.next.set(self.talker.speak_until(self.next.get(), what, done));
    }

    /// Speaks until both sides have `listener` on `channel`, and it has played ten more frames by it.
    #[track_caller]
    pub fn until_played(&self, listener: &Agent, channel: &str) {
        let played = |group: &Value| group["frames"][channel].as_u64().unwrap();
        let before = played(&listener.group());
        self.until(&format!("{} to play by {channel}", listener.user), || {
            let group = listener.group();
            let servers = self.bmsc.participant(group["id"].as_str().unwrap(), &listener.user);
            group["channel"] == channel
                && servers["channel"] == channel
                && played(&group) >= before + 10
        });
    }

    /// Each listener must have heard every frame once and in order, in one SIP session.
    #[track_caller]
    pub fn end_whole(self, listeners: &[&Agent]) {
        self.talker.release();
        for listener in listeners {
            listener.heard.expect_frames(0..self.next.get());
            let group = listener.group();
            assert!(group["frames"]["lost"] == 0 && group["sip_sessions"] == 1, "{group}");
        }
    }
}
