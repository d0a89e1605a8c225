//! The scenario file, as it is written.

mod check;
mod expectation;
mod outage;
mod timeline;

use std::path::Path;
use std::time::Duration;

use mcptt_net::config::{ConfigError, Document, optional_duration};
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::{GroupId, UserId};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

pub(super) use self::check::Refusal;
pub(super) use self::expectation::Expectation;
pub(super) use self::outage::{Blow, Cluster, Outage, Victim};
pub(super) use self::timeline::{Fault, FaultPath, Percent, Repeat, Talk};
use super::settings;

/// Keys that are handed to one of the programs.
pub(super) type Settings = Map<String, Value>;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Scenario {
    pub name: String,
    pub description: String,
    pub seed: u64,
    /// Without it the programs run `open`, so that the capture can be read.
    pub secure: bool,
    /// The agents can go on without the server, on their unicast network.
    pub off_network: bool,
    pub cluster: Option<Cluster>,
    pub start_when: StartWhen,
    #[serde(with = "optional_duration")]
    pub duration: Option<Duration>,
    pub bmsc: Settings,
    pub agent: Settings,
    pub bearers: Vec<Bearer>,
    pub hosts: Vec<Host>,
    pub groups: Vec<Group>,
    pub talk: Vec<Talk>,
    pub faults: Vec<Fault>,
    pub outages: Vec<Outage>,
    pub expect: Vec<Expectation>,
}

/// What every host must have reached for the timeline to begin.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum StartWhen {
    /// In its calls, and on MBMS if it has coverage.
    #[default]
    OnMbms,
    Joined,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Bearer {
    pub id: String,
    /// By default, one for each group.
    pub subchannels: Option<u8>,
    #[serde(default)]
    pub settings: Settings,
}

/// A UE.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Host {
    pub id: UserId,
    /// The bearers that reach it. By default, the first.
    pub coverage: Option<Vec<String>>,
    #[serde(default)]
    pub agent: Settings,
    #[serde(default)]
    pub user: Settings,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Group {
    pub id: GroupId,
    #[serde(default)]
    pub members: Vec<UserId>,
    #[serde(default)]
    pub settings: Settings,
}

impl Scenario {
    /// Reads a file, fills in its defaults and checks it.
    pub(super) fn read(
        path: &Path,
        baseline: bool,
        seed: Option<u64>,
    ) -> Result<Self, ConfigError> {
        Self::from_document(&Document::read(path)?, baseline, seed)
    }

    pub(super) fn from_document(
        document: &Document,
        baseline: bool,
        seed: Option<u64>,
    ) -> Result<Self, ConfigError> {
        let mut scenario: Self = document.parse()?;
        scenario.seed = seed.unwrap_or(scenario.seed);
        scenario.fill_in();
        if baseline {
            let off = json!({"delivery": {
                "heartbeat": false, "replay": false, "repair": false,
                "fec": {"min_parity": 0, "max_parity": 0},
            }});
            for group in &mut scenario.groups {
                settings::overlay(&mut group.settings, off.as_object().into_iter().flatten());
            }
        }
        check::check(&scenario).map_err(|(key, cause)| document.error_at(&key, cause))?;
        Ok(scenario)
    }

    fn fill_in(&mut self) {
        let everyone: Vec<_> = self.hosts.iter().map(|host| host.id.clone()).collect();
        if self.name.is_empty() {
            self.name = "Unnamed scenario".to_owned();
        }
        if self.bearers.is_empty() {
            let id = "cell".to_owned();
            self.bearers.push(Bearer { id, subchannels: None, settings: Settings::new() });
        }
        for bearer in &mut self.bearers {
            bearer.subchannels.get_or_insert(self.groups.len().try_into().unwrap_or(u8::MAX));
        }
        for host in &mut self.hosts {
            host.coverage.get_or_insert_with(|| vec![self.bearers[0].id.clone()]);
        }
        let lists = (self.groups.iter_mut().map(|group| &mut group.members))
            .chain(self.faults.iter_mut().map(|fault| &mut fault.hosts))
            .chain(self.expect.iter_mut().map(|expectation| &mut expectation.hosts));
        lists.filter(|list| list.is_empty()).for_each(|list| list.clone_from(&everyone));
        for talk in self.talk.iter_mut().filter(|talk| talk.group.is_none()) {
            let first = self.groups.iter().find(|group| group.members.contains(&talk.who));
            talk.group = first.map(|group| group.id.clone());
        }
    }

    pub(super) fn host(&self, id: &UserId) -> Option<usize> {
        self.hosts.iter().position(|host| host.id == *id)
    }

    pub(super) fn group(&self, id: &GroupId) -> Option<usize> {
        self.groups.iter().position(|group| group.id == *id)
    }

    pub(super) fn bearer(&self, id: &str) -> Option<usize> {
        self.bearers.iter().position(|bearer| bearer.id.eq_ignore_ascii_case(id))
    }

    /// The groups that a host is a member of, with their places in the file.
    pub(super) fn groups_of(&self, host: usize) -> impl Iterator<Item = (usize, &Group)> {
        let id = &self.hosts[host].id;
        self.groups.iter().enumerate().filter(|(_, group)| group.members.contains(id))
    }
}

#[cfg(test)]
impl Scenario {
    /// Alice and Bob in one group, and whatever `rest` adds.
    pub(super) fn of_two(rest: &str) -> Result<Self, ConfigError> {
        let text = format!("hosts: [{{id: alice}}, {{id: bob}}]\ngroups: [{{id: fire}}]\n{rest}");
        Self::from_document(&Document::from_text("lab.yaml", &text)?, false, None)
    }
}

impl Group {
    pub(super) fn voice(&self) -> VoiceFormat {
        let given = self.settings.get("voice").map(Value::to_string).unwrap_or_default();
        Document::from_json(given.as_bytes()).and_then(|voice| voice.parse()).unwrap_or_default()
    }
}
