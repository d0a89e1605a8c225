//! What the lab and its workers say to each other: one JSON line each way for every order.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::AddAssign;
use std::path::PathBuf;
use std::time::Duration;

use mcptt_net::config::Security;
use serde::{Deserialize, Serialize};

use super::histogram::Histogram;
use super::plan::{Role, Ue};

/// The UEs that share a loopback address.
const ON_AN_ADDRESS: usize = 50;

/// How UEs reach the server, and what they are called there.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Access {
    pub server: String,
    pub domain: String,
    pub security: Security,
    pub ca: Option<PathBuf>,
    /// Of every user and group that this run makes.
    pub prefix: String,
    pub password: String,
    /// Where multicast comes in.
    pub interface: Option<String>,
    pub is_on_loopback: bool,
    /// Addresses for the UEs to share, if the server is elsewhere.
    pub from: Vec<IpAddr>,
}

impl Access {
    pub(crate) fn user(&self, number: usize) -> String {
        format!("{}u{number}", self.prefix)
    }

    pub(crate) fn group(&self, number: usize) -> String {
        format!("{}g{number}", self.prefix)
    }

    /// One address has too few ports for a large crowd.
    pub(super) fn local_address(&self, ue: &Ue) -> Option<IpAddr> {
        if !self.from.is_empty() {
            return Some(self.from[ue.number % self.from.len()]);
        }
        self.is_on_loopback.then(|| loopback_of(ue).into())
    }
}

pub(super) fn loopback_of(ue: &Ue) -> Ipv4Addr {
    let [high, low] = ((ue.number / ON_AN_ADDRESS) as u16).to_be_bytes();
    Ipv4Addr::new(127, high + 1, low, 1)
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Order {
    /// The first order. Its answer comes at once, and the UEs start in the background.
    Start(Access, Vec<Ue>),
    Census,
    /// Talkers speak bursts of about this length, with short pauses, until they are hushed.
    Talk(Duration),
    /// The restless come and go, and listeners lose and regain coverage, until they are hushed.
    Churn,
    /// Answered when every talker has let go.
    Hush,
    /// Takes multicast away from every listener.
    Shield,
    /// Each visitor joins and leaves, this many times.
    Visit(usize),
    /// Takes the counts, which start again from nothing.
    Tally,
    /// The agents in this role log off, or with `None` all do.
    Leave(Option<Role>),
}

/// The answer to any order. Those of several workers add up.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub in_call: usize,
    pub on_mbms: usize,
    /// Why some UE is not where it should be.
    pub trouble: Option<String>,
    pub tasks: usize,
    /// Frames put into `rtp_in`, by group.
    pub spoken: BTreeMap<usize, u64>,
    /// Frames at the listeners' `rtp_out` that came in order.
    pub heard: u64,
    /// Those that came twice, out of order, changed, or from another group.
    pub wrong: u64,
    pub refused_presses: u64,
    /// Leavings, restarts and losses of coverage.
    pub changes: u64,
    pub press_to_grant: Histogram,
    pub mouth_to_ear: Histogram,
    pub first_voice: Histogram,
    /// How late the worker's own timers were.
    pub lag: Histogram,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.in_call += other.in_call;
        self.on_mbms += other.on_mbms;
        self.trouble = self.trouble.take().or(other.trouble);
        self.tasks += other.tasks;
        self.spoken.extend(other.spoken);
        self.heard += other.heard;
        self.wrong += other.wrong;
        self.refused_presses += other.refused_presses;
        self.changes += other.changes;
        self.press_to_grant += other.press_to_grant;
        self.mouth_to_ear += other.mouth_to_ear;
        self.first_voice += other.first_voice;
        self.lag += other.lag;
    }
}
