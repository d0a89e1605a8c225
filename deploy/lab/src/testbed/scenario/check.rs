//! Finds what a well-formed scenario gets wrong: unknown names, contradictions and sizes.

use std::collections::HashSet;
use std::time::Duration;

use mcptt_proto::UserId;

use super::{Blow, Expectation, Fault, FaultPath, Outage, Repeat, Scenario, Talk, Victim};
use crate::testbed::plan::Plan;
use crate::testbed::settings;

/// Each host has a process, a few threads and six descriptors of the lab's.
const MAX_HOSTS: usize = 120;
const MAX_BEARERS: usize = 16;
const MAX_GROUPS: usize = 250;
const MAX_NODES: usize = 9;
const MAX_IDLE_GROUPS: usize = 10_000;
const MAX_TIMES: u32 = 10_000;
/// Every frame is kept in memory until the end.
const LONGEST_RUN: Duration = Duration::from_secs(4 * 3600);
/// A link holds its packets for this long.
const LONGEST_DELAY: Duration = Duration::from_secs(60);
const FRAME: Duration = Duration::from_millis(20);

/// The key at fault, and the cause.
pub(crate) type Refusal = (String, String);

fn require(holds: bool, key: &str, cause: impl Into<String>) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err((key.to_owned(), cause.into())) }
}

fn each<T>(
    list: &str,
    items: &[T],
    check: impl Fn(&T) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    items.iter().enumerate().try_for_each(|(index, item)| {
        let under = |key: String| format!("{list}[{index}].{key}").trim_end_matches('.').to_owned();
        check(item).map_err(|(key, cause)| (under(key), cause))
    })
}

pub(super) fn check(scenario: &Scenario) -> Result<(), Refusal> {
    let Scenario { hosts, groups, bearers, .. } = scenario;
    names("hosts", hosts.iter().map(|host| host.id.as_str()).collect(), MAX_HOSTS)?;
    names("groups", groups.iter().map(|group| group.id.as_str()).collect(), MAX_GROUPS)?;
    names("bearers", bearers.iter().map(|bearer| bearer.id.as_str()).collect(), MAX_BEARERS)?;
    each("hosts", hosts, |host| {
        known_bearers(scenario, "coverage", host.coverage.iter().flatten())
    })?;
    each("groups", groups, |group| known_hosts(scenario, "members", &group.members))?;
    each("talk", &scenario.talk, |item| talk(scenario, item))?;
    each("faults", &scenario.faults, |item| fault(scenario, item))?;
    each("outages", &scenario.outages, |item| outage(scenario, item))?;
    if let Some(cluster) = scenario.cluster {
        for (key, count) in [("cluster.nodes", cluster.nodes), ("cluster.etcd", cluster.etcd)] {
            require((1..=MAX_NODES).contains(&count), key, format!("expected 1 to {MAX_NODES}"))?;
        }
        require(
            cluster.idle_groups <= MAX_IDLE_GROUPS,
            "cluster.idle_groups",
            format!("the limit is {MAX_IDLE_GROUPS}"),
        )?;
    }
    each("expect", &scenario.expect, |item| expectation(scenario, item))?;
    require(scenario.duration <= Some(LONGEST_RUN), "duration", "a run lasts at most 4h")?;
    settings::check(scenario)?;

    let plan = Plan::new(scenario);
    let mut busy_until = vec![0.0; hosts.len()];
    for burst in &plan.bursts {
        let (key, who) = (format!("talk[{}]", burst.talk), &hosts[burst.host].id);
        let second = burst.at / 1e3;
        let free = burst.at >= busy_until[burst.host];
        require(free, &key, format!("{who} is still talking at {second:.2}s"))?;
        require(burst.end() <= plan.length, &key, "it ends after `duration`; raise that")?;
        busy_until[burst.host] = burst.end();
    }
    for pair in plan.outages.windows(2) {
        let cause = "it begins before an earlier outage is over; one at a time";
        require(pair[0].until <= pair[1].from, &format!("outages[{}]", pair[1].outage), cause)?;
    }
    plan.windows.iter().try_for_each(|window| {
        let key = format!("faults[{}]", window.fault);
        require(window.from < plan.length, &key, "it begins after `duration`; raise that")
    })
}

fn names(list: &str, names: Vec<&str>, most: usize) -> Result<(), Refusal> {
    let cause = format!("list from 1 to {most} of them, each as in `- id: name`");
    require((1..=most).contains(&names.len()), list, cause)?;
    let mut seen = HashSet::new();
    names.iter().enumerate().try_for_each(|(index, name)| {
        let new = seen.insert(name.to_ascii_lowercase());
        require(new, &format!("{list}[{index}].id"), format!("\"{name}\" is listed twice"))
    })
}

fn known<'a>(
    key: &str,
    kind: &str,
    mut used: impl Iterator<Item = &'a str>,
    listed: Vec<&str>,
) -> Result<(), Refusal> {
    used.try_for_each(|name| {
        let found = listed.iter().any(|listed| listed.eq_ignore_ascii_case(name));
        require(found, key, format!("no {kind} \"{name}\" (there are {})", listed.join(", ")))
    })
}

fn known_hosts(scenario: &Scenario, key: &str, used: &[UserId]) -> Result<(), Refusal> {
    let listed = scenario.hosts.iter().map(|host| host.id.as_str()).collect();
    known(key, "host", used.iter().map(UserId::as_str), listed)
}

fn known_bearers<'a>(
    scenario: &Scenario,
    key: &str,
    used: impl IntoIterator<Item = &'a String>,
) -> Result<(), Refusal> {
    let listed = scenario.bearers.iter().map(|bearer| bearer.id.as_str()).collect();
    known(key, "bearer", used.into_iter().map(String::as_str), listed)
}

fn known_group(scenario: &Scenario, used: Option<&mcptt_proto::GroupId>) -> Result<(), Refusal> {
    let listed = scenario.groups.iter().map(|group| group.id.as_str()).collect();
    known("group", "group", used.map(|id| id.as_str()).into_iter(), listed)
}

fn schedule(at: Duration, length: Duration, repeat: Option<Repeat>) -> Result<(), Refusal> {
    let mut end = at + length;
    if let Some(Repeat { times, every, vary }) = repeat {
        let cause = format!("expected 1 to {MAX_TIMES}");
        require((1..=MAX_TIMES).contains(&times), "repeat.times", cause)?;
        let cause = "each time must end before the next: make it at least `for` plus `vary`";
        require(every >= length + vary, "repeat.every", cause)?;
        end += every * (times - 1) + vary;
    }
    require(end <= LONGEST_RUN, "", "it ends after 4h, the longest that a run lasts")
}

fn talk(scenario: &Scenario, talk: &Talk) -> Result<(), Refusal> {
    known_hosts(scenario, "who", std::slice::from_ref(&talk.who))?;
    known_group(scenario, talk.group.as_ref())?;
    let group = talk.group.as_ref().and_then(|id| scenario.group(id));
    let member = group.is_some_and(|group| scenario.groups[group].members.contains(&talk.who));
    require(member, "who", format!("{} is not a member of the group", talk.who))?;
    require(talk.length >= FRAME, "for", "a burst lasts at least one frame of 20ms")?;
    schedule(talk.at, talk.length, talk.repeat)
}

fn fault(scenario: &Scenario, fault: &Fault) -> Result<(), Refusal> {
    known_hosts(scenario, "hosts", &fault.hosts)?;
    known_bearers(scenario, "bearer", &fault.bearer)?;
    known_bearers(scenario, "suspend", &fault.suspend)?;
    known_bearers(scenario, "move_to", fault.move_to.iter().flatten())?;
    let impairs = !fault.impairments().is_empty();
    let kinds = [impairs, fault.suspend.is_some(), fault.move_to.is_some()];
    let cause = "a fault is one of three: `suspend`, `move_to`, or any mix of `blackout`, `loss`, \
        `delay`, `jitter`, `batch` and `duplicate`";
    require(kinds.into_iter().filter(|&given| given).count() == 1, "", cause)?;
    let on_bearer = fault.path == FaultPath::Bearer;
    require(impairs || on_bearer, "path", "`suspend` and `move_to` take no path")?;
    let narrows = fault.bearer.is_none() || (impairs && on_bearer);
    require(narrows, "bearer", "it only narrows a fault whose path is the bearer")?;
    let everyone = fault.hosts.len() == scenario.hosts.len();
    require(fault.suspend.is_none() || everyone, "hosts", "a suspension is for every host")?;
    require(fault.jitter.is_some() || !fault.reorder, "reorder", "it needs `jitter`")?;
    if let Some(burst) = fault.burst.map(f64::from) {
        let loss = fault.loss.ok_or(("burst".to_owned(), "it needs `loss`".to_owned()))?;
        let cause = format!("runs of {burst} are too short to lose {loss}");
        require(burst >= 1.0 && loss.0 <= 100.0 * burst / (burst + 1.0), "burst", cause)?;
    }
    for (key, span) in [("delay", fault.delay), ("jitter", fault.jitter), ("batch", fault.batch)] {
        require(span <= Some(LONGEST_DELAY), key, "the limit is 60s")?;
    }
    require(fault.batch != Some(Duration::ZERO), "batch", "it must be longer than 0s")?;
    require(fault.length != Some(Duration::ZERO), "for", "it must be longer than 0s")?;
    require(fault.repeat.is_none() || fault.length.is_some(), "repeat", "it needs `for`")?;
    let timed = fault.at.is_some() || (impairs && fault.length.is_none());
    require(timed, "at", "say when it begins, as in `at: 2s`")?;
    schedule(fault.at.unwrap_or_default(), fault.length.unwrap_or_default(), fault.repeat)
}

fn outage(scenario: &Scenario, outage: &Outage) -> Result<(), Refusal> {
    known_group(scenario, outage.group.as_ref())?;
    require(
        outage.group.is_none() || outage.of == Victim::Owner,
        "group",
        "it goes with `of: owner`",
    )?;
    let is_cut = matches!(outage.how, Blow::CutFromEtcd | Blow::Isolate);
    require(
        scenario.cluster.is_some() || outage.of == Victim::Bmsc && !is_cut,
        "",
        "it needs `cluster`",
    )?;
    let is_etcd = matches!(outage.of, Victim::Etcd | Victim::EtcdLeader);
    require(!(is_cut && is_etcd), "how", "only a node can be cut off from etcd")?;
    require(outage.repeat.is_none() || outage.length.is_some(), "repeat", "it needs `for`")?;
    schedule(outage.at, outage.length.unwrap_or_default(), outage.repeat)
}

fn expectation(scenario: &Scenario, expectation: &Expectation) -> Result<(), Refusal> {
    known_hosts(scenario, "hosts", &expectation.hosts)?;
    known_group(scenario, expectation.group.as_ref())?;
    known_bearers(scenario, "bearer", &expectation.bearer)?;
    let (hosts, group) = (expectation.hosts.clone(), expectation.group.clone());
    let blank = Expectation { hosts, group, ..Expectation::default() };
    require(*expectation != blank, "", "it expects nothing; add a limit such as `lost: 0`")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_refused_with_its_line_key_and_cause() {
        for (mistake, message) in [
            ("talk: [{who: alcie, at: 1s, for: 1s}]", "talk[0].who: no host \"alcie\""),
            ("talk: [{who: bob, at: 0s, for: 2s}, {who: bob, at: 1s, for: 1s}]", "still talking"),
            ("faults: [{at: 1s}]", "faults[0]: a fault is one of three"),
            ("faults: [{loss: 0.05}]", "faults[0].loss: expected a share"),
            ("faults: [{loss: 90%, burst: 2}]", "too short to lose 90%"),
            ("faults: [{suspend: cell}]", "faults[0].at: say when"),
            ("faults: [{at: 1s, move_to: south}]", "no bearer \"south\" (there are cell)"),
            ("faults: [{at: 5h, blackout: true}]", "it ends after 4h"),
            ("outages: [{of: owner, at: 1s}]", "outages[0]: it needs `cluster`"),
            ("outages: [{of: bmsc, at: 1s}, {of: bmsc, at: 2s}]", "outages[1]: it begins before"),
            ("expect: [{hosts: bob}]", "expect[0]: it expects nothing"),
            ("agent: {swiching: {hold: 1s}}", "swiching"),
            ("agent: {http: {listen: 127.0.0.1:9}}", "agent.http: the lab sets"),
        ] {
            let error = Scenario::of_two(mistake).unwrap_err().to_string();
            assert!(error.starts_with("lab.yaml:3: ") && error.contains(message), "{error}");
        }
    }

    #[test]
    fn every_shipped_scenario_is_valid_as_written_and_as_a_baseline() {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios");
        for file in std::fs::read_dir(folder).unwrap() {
            let scenario = Scenario::read(&file.unwrap().path(), true, None).unwrap();
            assert!(!scenario.expect.is_empty());
            assert_eq!(scenario.groups[0].settings["delivery"]["heartbeat"], false);
        }
    }
}
