//! What a scenario makes happen: talk bursts and faults.

use std::fmt;
use std::time::Duration;

use mcptt_net::config::{duration, optional_duration};
use mcptt_proto::{GroupId, UserId};
use serde::{Deserialize, Serialize, Serializer};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Talk {
    pub who: UserId,
    /// By default, the talker's first.
    pub group: Option<GroupId>,
    #[serde(with = "duration")]
    pub at: Duration,
    #[serde(rename = "for", with = "duration")]
    pub length: Duration,
    pub priority: Option<u8>,
    #[serde(default)]
    pub emergency: bool,
    /// A press that is not granted skips the burst, and fails nothing.
    #[serde(default)]
    pub may_be_refused: bool,
    pub repeat: Option<Repeat>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Repeat {
    pub times: u32,
    #[serde(with = "duration")]
    pub every: Duration,
    /// Each start is put off by a seeded random time up to this.
    #[serde(default, with = "duration")]
    pub vary: Duration,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Fault {
    /// Without it, the fault is there before the programs start.
    #[serde(with = "optional_duration")]
    pub at: Option<Duration>,
    #[serde(rename = "for", with = "optional_duration")]
    pub length: Option<Duration>,
    pub repeat: Option<Repeat>,
    pub hosts: Vec<UserId>,
    pub path: FaultPath,
    /// Narrows the bearer path to one bearer.
    pub bearer: Option<String>,
    pub blackout: bool,
    pub loss: Option<Percent>,
    /// The mean length of a run of lost packets.
    pub burst: Option<u16>,
    #[serde(with = "optional_duration")]
    pub delay: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub jitter: Option<Duration>,
    pub reorder: bool,
    #[serde(with = "optional_duration")]
    pub batch: Option<Duration>,
    pub duplicate: Option<Percent>,
    pub suspend: Option<String>,
    pub move_to: Option<Vec<String>>,
    /// The run may pass although this fault met nothing.
    pub may_miss: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FaultPath {
    #[default]
    Bearer,
    /// Both directions.
    Unicast,
    Uplink,
    Downlink,
}

impl Fault {
    /// What it does to packets, in words.
    pub(crate) fn impairments(&self) -> Vec<String> {
        let runs = self.burst.map(|burst| format!(" in runs of {burst}")).unwrap_or_default();
        let words = [
            self.blackout.then(|| "blackout".to_owned()),
            self.loss.map(|loss| format!("{loss} loss{runs}")),
            self.delay.map(|delay| format!("{delay:?} delay")),
            self.jitter.map(|jitter| format!("{jitter:?} jitter")),
            self.batch.map(|batch| format!("{batch:?} batches")),
            self.duplicate.map(|share| format!("{share} duplicates")),
        ];
        words.into_iter().flatten().collect()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.suspend, &self.move_to) {
            (Some(bearer), _) => write!(f, "suspension of {bearer}"),
            (_, Some(bearers)) if bearers.is_empty() => f.write_str("move out of coverage"),
            (_, Some(bearers)) => write!(f, "move to {}", bearers.join(" and ")),
            _ => {
                let place = match self.path {
                    FaultPath::Bearer => self.bearer.as_deref().unwrap_or("the bearer"),
                    FaultPath::Unicast => "unicast",
                    FaultPath::Uplink => "the uplink",
                    FaultPath::Downlink => "the downlink",
                };
                write!(f, "{} on {place}", self.impairments().join(", "))
            }
        }
    }
}

/// A share written `5%`. The sign is required, since 0.5 could mean either.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Percent(pub f64);

impl TryFrom<String> for Percent {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let number = text.trim().strip_suffix('%').and_then(|number| number.trim().parse().ok());
        (number.filter(|number| (0.0..=100.0).contains(number)).map(Self))
            .ok_or("expected a share from 0% to 100%, with its sign, such as 5% or 0.5%")
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.0)
    }
}

impl Serialize for Percent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
