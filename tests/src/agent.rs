//! A real `ue-agent`, and the application beside it.

use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::wait::{DEADLINE, within};
use crate::{Api, Bmsc, Port, Process, Radio, program, settings, voice};

const APPLICATION_SSRC: u32 = 0x0a99_11ca;

/// These settings, and a switch that does not take a stall of a busy machine for a dead bearer.
pub fn steady(mut changes: Value) -> Value {
    settings::merge(&mut changes, json!({"switching": {"min_silence": "2s", "max_delay": "2s"}}));
    changes
}

#[derive(Debug)]
pub struct Agent {
    pub user: String,
    pub api: Api,
    pub process: Process,
    /// What leaves `rtp_out`.
    pub heard: Port,
    pub rtp_in: SocketAddr,
    /// Where its YAML file is, and so where relative paths lead.
    pub folder: TempDir,
}

impl Agent {
    /// Merges `changes` into settings for the group `fire` over QUIC, and waits only for its API.
    pub fn start(bmsc: &Bmsc, user: &str, mut changes: Value) -> Self {
        if changes.get("server").is_none() {
            settings::merge(&mut changes, json!({"server": bmsc.url("quic")}));
        }
        Self::on_its_own(user, changes)
    }

    /// The same with no server, unless `changes` names one.
    pub fn on_its_own(user: &str, changes: Value) -> Self {
        let (heard, folder) = (Port::open(), TempDir::new().unwrap());
        let mut all = json!({
            "user": user,
            "security": "open",
            "groups": ["fire"],
            "http": {"listen": "127.0.0.1:0"},
            "multicast": {"interface": "lo"},
            "audio": {"rtp_in": "127.0.0.1:0", "rtp_out": heard.address()},
        });

        settings::merge(&mut all, changes);
        let file = folder.path().join("ue-agent.yaml");
        settings::write(&file, &all);

        let mut process =
            Process::spawn(user, program("ue-agent").args(["run", "--config"]).arg(file));
        let logged = process.wait_for_log("HTTP API on http://");
        let token = all["http"]["token"].as_str().map(str::to_owned);
        let api = Api { address: logged.split(' ').next().unwrap().parse().unwrap(), token };
        let rtp_in = api.get("/v1/status")["rtp_in"].as_str().unwrap().parse().unwrap();
        Self { user: user.to_owned(), api, process, heard, rtp_in, folder }
    }

    /// The same, and waits until it is in its first group's call.
    #[track_caller]
    pub fn join(bmsc: &Bmsc, user: &str, changes: Value) -> Self {
        let agent = Self::start(bmsc, user, changes);
        agent.wait_until("in the call", |group| group["session"].is_string());
        agent
    }

    /// Waits until it is in its first group's call or, if that is prearranged, can be invited to it.
    #[track_caller]
    pub fn wait_until_ready(&self) {
        self.wait_until("ready for a call", |group| {
            let reason = group["reason"].as_str().unwrap_or_default();
            group["session"].is_string() || reason.contains("a press starts one")
        });
    }

    pub fn status(&self) -> Value {
        self.api.get("/v1/status")
    }

    /// The status of its first group.
    pub fn group(&self) -> Value {
        self.status()["groups"][0].take()
    }

    /// Waits until the status of its first group is as described, and gives it.
    #[track_caller]
    pub fn wait_until(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let Some(group) = within(DEADLINE, || Some(self.group()).filter(&holds)) else {
            panic!("timed out waiting until {} is {what}: {}", self.user, self.status());
        };
        group
    }

    /// Waits until both it and the server have it on `unicast` or `mbms` in its first group.
    #[track_caller]
    pub fn wait_for_channel(&self, bmsc: &Bmsc, channel: &str) {
        let group = self.wait_until(channel, |group| group["channel"] == channel);
        bmsc.wait_for_channel(group["id"].as_str().unwrap(), &self.user, channel);
    }

    /// Presses with this body, which may be null, and gives the answer.
    #[track_caller]
    pub fn press(&self, body: Value) -> Value {
        self.api.post("/v1/ptt/press", body)
    }

    /// Presses, and must be granted.
    #[track_caller]
    pub fn take_floor(&self) {
        assert_eq!(self.press(Value::Null), json!({"result": "granted"}), "{}", self.user);
    }

    #[track_caller]
    pub fn release(&self) {
        self.api.post("/v1/ptt/release", Value::Null);
    }

    /// Sends these frames to `rtp_in` at the pace of speech.
    pub fn speak(&self, numbers: impl IntoIterator<Item = u32>) {
        voice::pace(numbers, |number| {
            self.heard.send(&voice::packet(APPLICATION_SSRC, number), self.rtp_in);
        });
    }

    /// Speaks frame `first`, goes on until `done`, and gives the number of the next frame.
    #[track_caller]
    pub fn speak_until(&self, first: u32, what: &str, mut done: impl FnMut() -> bool) -> u32 {
        let limit = first + DEADLINE.div_duration_f32(voice::FRAME) as u32;
        let mut next = first;
        let numbers = (first..limit).take_while(|&number| number == first || !done());
        self.speak(numbers.inspect(|number| next = number + 1));
        assert!(next < limit, "timed out waiting for {what}");
        next
    }

    /// One burst, through which `listener` gains the bearer, loses it and gains it again. Each stage
    /// lasts for ten frames on its channel, and until `is_on` that. Gives the number of frames.
    #[track_caller]
    pub fn talk_through_switches(
        &self,
        radio: &Radio,
        listener: &Self,
        is_on: impl Fn(&str) -> bool,
    ) -> u32 {
        self.take_floor();
        let mut next = 0;
        for channel in ["mbms", "unicast", "mbms"] {
            radio.filter(move |_| channel == "mbms");
            let played = || listener.group()["frames"][channel].as_u64().unwrap();
            let before = played();
            next = self.speak_until(next, channel, || played() > before + 9 && is_on(channel));
        }
        self.release();
        next
    }

    /// One whole talk burst. Returns when the server has answered the release.
    #[track_caller]
    pub fn talk(&self, numbers: impl IntoIterator<Item = u32>) {
        self.take_floor();
        self.speak(numbers);
        self.release();
        self.wait_until("rid of the floor", |group| group["floor"] == "has_no_permission");
    }
}
