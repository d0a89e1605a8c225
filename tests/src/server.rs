//! A real `bmsc`.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Api, Lease, Process, program, settings, wait_until};

/// Unless a test says otherwise, these are the users, and all are in the chat group `fire`.
pub const USERS: [&str; 5] = ["alice", "bob", "carol", "dave", "erin"];

#[derive(Debug)]
pub struct Bmsc {
    pub api: Api,
    process: Option<Process>,
    settings: Value,
    _lease: Lease,
    folder: TempDir,
}

impl Bmsc {
    /// Merges `changes` into the default settings, and returns once the server answers.
    pub fn start(changes: Value) -> Self {
        let mut bmsc = Self::prepare(changes);
        bmsc.restart();
        bmsc
    }

    /// With these bearers, and with these keys added to the group `fire`.
    pub fn with_fire(changes: Value, bearers: &[Value]) -> Self {
        let mut fire = json!({"id": "fire", "members": USERS});
        settings::merge(&mut fire, changes);
        Self::start(json!({"groups": [fire], "bearers": bearers}))
    }

    /// Gives it its addresses, but leaves the start to [`restart`](Self::restart).
    pub fn prepare(changes: Value) -> Self {
        let lease = Lease::take();
        let mut settings = json!({
            "security": "open",
            "http": {"listen": lease.second(), "token": "test-token"},
            "sip": {"udp": lease.first(), "tcp": lease.first(), "quic": lease.second()},
            "users": USERS.map(|id| json!({"id": id})),
            "groups": [{"id": "fire", "members": USERS}],
        });
        settings::merge(&mut settings, changes);
        let token = settings["http"]["token"].as_str().map(str::to_owned);
        let api = Api { address: address_in(&settings["http"]["listen"]), token };
        Self { api, process: None, settings, _lease: lease, folder: TempDir::new().unwrap() }
    }

    /// Kills it if it is running, and starts it on the same addresses.
    pub fn restart(&mut self) {
        self.process = None;
        settings::write(&self.file(), &self.settings);
        let mut command = program("bmsc");
        let mut process =
            Process::spawn("bmsc", command.args(["serve", "--config"]).arg(self.file()));
        process.wait_for_log("listening for HTTP");
        self.process = Some(process);
        self.api.get("/readyz");
    }

    /// Merges `changes` into its file, sends SIGHUP, and waits until they are taken.
    pub fn reload(&mut self, changes: Value) {
        settings::merge(&mut self.settings, changes);
        settings::write(&self.file(), &self.settings);
        let reloads = |process: &Process| process.log().matches("reloaded users").count();
        let process = self.process();
        let before = reloads(process);
        process.signal("SIGHUP");
        wait_until("bmsc to reload", || reloads(process) > before);
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("bmsc has been started")
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("bmsc.yaml")
    }

    /// Where it takes SIP over `udp`, `tcp` or `quic`.
    pub fn sip(&self, transport: &str) -> SocketAddr {
        address_in(&self.settings["sip"][transport])
    }

    /// The same, as an agent's `server`.
    pub fn url(&self, transport: &str) -> String {
        format!("{transport}://{}", self.sip(transport))
    }

    /// `/v1/calls/{group}`, or null if there is no call.
    pub fn call(&self, group: &str) -> Value {
        let reply = self.api.request("GET", &format!("/v1/calls/{group}"), b"");
        if reply.status == 404 { Value::Null } else { reply.json() }
    }

    /// A user's entry in that call, or null.
    pub fn participant(&self, group: &str, user: &str) -> Value {
        let call = self.call(group);
        let mut participants = call["participants"].as_array().into_iter().flatten();
        participants.find(|entry| entry["user"] == user).cloned().unwrap_or_default()
    }

    /// Waits until the server has this user on `unicast` or `mbms`.
    #[track_caller]
    pub fn wait_for_channel(&self, group: &str, user: &str, channel: &str) {
        wait_until(&format!("bmsc to have {user} on {channel}"), || {
            self.participant(group, user)["channel"] == channel
        });
    }
}

fn address_in(setting: &Value) -> SocketAddr {
    setting.as_str().expect("the settings give this address").parse().unwrap()
}
