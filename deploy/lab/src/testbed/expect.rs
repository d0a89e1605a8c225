//! Holds the figures against what the scenario expects, and against what every run must show.

use std::time::Duration;

use mcptt_proto::delivery::Channel;
use serde::Serialize;
use serde_json::{Value, json};

use super::clock::ms;
use super::measure::{Heard, Measured, Member, largest, median};
use super::plan::Plan;
use super::run::Record;
use super::scenario::{Expectation, FaultPath, Scenario};

#[derive(Debug, Serialize)]
pub(super) struct Check {
    pub name: String,
    /// The hosts and the group that it is about, when that is not all of them.
    pub scope: String,
    pub expected: String,
    /// `null` when the run gave nothing to measure, which fails the check.
    pub measured: Value,
    pub unit: &'static str,
    pub held: bool,
}

#[derive(Debug, Default)]
struct Checks {
    scope: String,
    done: Vec<Check>,
}

pub(super) fn judge(
    scenario: &Scenario,
    plan: &Plan,
    record: &Record,
    measured: &Measured,
) -> Vec<Check> {
    let mut checks = Checks::default();
    for expectation in &scenario.expect {
        let members = measured.members.iter().filter(|member| {
            expectation.hosts.contains(&member.user)
                && expectation.group.as_ref().is_none_or(|group| *group == member.group)
        });
        let hosts = expectation.hosts.iter().map(ToString::to_string);
        let hosts = hosts.filter(|_| expectation.hosts.len() < scenario.hosts.len());
        let group = expectation.group.iter().map(|group| format!("group {group}"));
        checks.scope = Vec::from_iter(hosts.chain(group)).join(", ");
        let members = Vec::from_iter(members);
        checks.voice(expectation, &members);
        checks.switching(expectation, &members);
        checks.recovery(expectation, &members, record);
        checks.at_most("idle_kbps", expectation.idle_kbps, measured.idle_kbps, "kbit/s");
    }
    checks.scope.clear();
    checks.soundness(scenario, plan, record, measured);
    checks.done
}

impl Checks {
    fn voice(&mut self, expected: &Expectation, members: &[&Member]) {
        let listeners = || members.iter().map(|member| &member.heard).filter(|h| h.expected > 0);
        let total = |count: &dyn Fn(&Heard) -> usize| {
            listeners().map(|heard| count(heard) as f64).reduce(|a, b| a + b)
        };
        self.count("lost", expected.lost, total(&|heard| heard.lost));
        self.count("repeated", expected.repeated, total(&|heard| heard.repeated));
        self.count("out_of_order", expected.out_of_order, total(&|heard| heard.out_of_order));
        let gap = largest(listeners().filter_map(|heard| heard.longest_gap_ms));
        self.time("longest_gap", expected.longest_gap, gap);
        let latency = largest(listeners().filter_map(|heard| heard.longest_latency_ms));
        self.time("latency", expected.latency, latency);
        let starts: Option<Vec<_>> = listeners().map(|heard| heard.first_frame_late_ms).collect();
        self.time("first_frame_late", expected.first_frame_late, starts.and_then(largest));

        let mended: u64 = members.iter().map(|member| member.frames.recovered_by_fec).sum();
        let missed: u64 = members.iter().map(|m| m.frames.recovered + m.heard.lost as u64).sum();
        let share = (missed > 0).then(|| 100.0 * mended as f64 / missed as f64);
        self.at_least("min_fec_share", expected.min_fec_share.map(|share| share.0), share, "%");
    }

    fn switching(&mut self, expected: &Expectation, members: &[&Member]) {
        let trials = || members.iter().flat_map(|member| &member.trials);
        let gaps = || trials().filter_map(|trial| trial.gap_ms);
        self.at_least(
            "min_trials",
            expected.min_trials.map(f64::from),
            Some(gaps().count() as f64),
            "",
        );
        self.time("median_gap", expected.median_gap, median(gaps()));
        let fallbacks: Option<Vec<_>> = trials().map(|trial| trial.fallback_ms).collect();
        self.time("fallback_within", expected.fallback_within, fallbacks.and_then(largest));
        let switches = members.iter().flat_map(|member| &member.switches);
        self.time("return_gap", expected.return_gap, largest(switches.filter_map(|s| s.gap_ms)));

        let counts = |channel| members.iter().map(move |m| m.switches_to(channel).count() as f64);
        let switches = members.iter().map(|member| member.switches.len() as f64);
        self.count("switches", expected.switches, largest(switches));
        self.count("fallbacks", expected.fallbacks, largest(counts(Channel::Unicast)));
        for (name, limit, channel) in [
            ("min_fallbacks", expected.min_fallbacks, Channel::Unicast),
            ("min_returns", expected.min_returns, Channel::Mbms),
        ] {
            self.at_least(name, limit.map(f64::from), counts(channel).reduce(f64::min), "");
        }

        let sessions: Option<Vec<_>> =
            members.iter().map(|m| m.sip_sessions.map(f64::from)).collect();
        self.count("sip_sessions", expected.sip_sessions, sessions.and_then(largest));
        self.all("channel", json!(expected.channel), members.iter().map(|m| json!(m.channel)));
        self.all("bearer", json!(expected.bearer), members.iter().map(|m| json!(m.bearer)));
    }

    fn recovery(&mut self, expected: &Expectation, members: &[&Member], record: &Record) {
        let own = record
            .grants
            .iter()
            .filter(|(host, _)| members.iter().any(|member| member.host == *host));
        let mut waits = Vec::from_iter(own.map(|(_, wait)| *wait));
        waits.sort_by(f64::total_cmp);
        let percentile = waits.get((waits.len() * 95).div_ceil(100).saturating_sub(1));
        self.time("press_to_grant", expected.press_to_grant, percentile.copied());
        let worst = |times: fn(&Member) -> &[Option<f64>]| {
            members
                .iter()
                .flat_map(|member| times(member))
                .copied()
                .collect::<Option<Vec<_>>>()
                .and_then(largest)
        };
        self.time(
            "off_network_within",
            expected.off_network_within,
            worst(|m| &m.recovery.off_network_ms),
        );
        self.time("late_entry", expected.late_entry, worst(|m| &m.recovery.late_entry_ms));
        self.time("resumes_within", expected.resumes_within, worst(|m| &m.recovery.resumed_ms));
        let total = |count: fn(&Member) -> usize| {
            members.iter().map(|m| count(m) as f64).reduce(|a, b| a + b)
        };
        self.count("lost_elsewhere", expected.lost_elsewhere, total(|m| m.recovery.lost_elsewhere));
        self.count("overlaps", expected.overlaps, total(|m| m.recovery.overlaps));

        let books = record.books.as_ref();
        let written = books.filter(|books| books.acknowledged_writes > 0);
        self.count(
            "lost_writes",
            expected.lost_writes,
            written.map(|books| books.lost_writes as f64),
        );
        let share = books.and_then(|books| {
            let (owned, all) = (&books.groups_by_node, books.groups_by_node.iter().sum::<u64>());
            Some(
                (*owned.iter().max().filter(|_| all > 0)? * owned.len() as u64) as f64 / all as f64,
            )
        });
        self.at_most("largest_share", expected.largest_share, share, "times its share");
    }

    /// A run in which the faults met nothing, or the talkers never spoke, proves nothing.
    fn soundness(
        &mut self,
        scenario: &Scenario,
        plan: &Plan,
        record: &Record,
        measured: &Measured,
    ) {
        for (index, fault) in scenario.faults.iter().enumerate().filter(|(_, f)| !f.may_miss) {
            let mut windows = plan.windows.iter().filter(|window| window.fault == index);
            let on_mbms = windows.any(|window| {
                let mut members = measured.members.iter().filter(|m| m.host == window.host);
                members.any(|member| member.meets(scenario, window))
            });
            let (expected, met) = match fault.path {
                FaultPath::Bearer => ("meets a UE on MBMS", on_mbms),
                _ => ("meets a packet", record.traffic.met[index] > 0),
            };
            let measured = json!(if met { "it did" } else { "it never did" });
            self.add(&format!("faults[{index}]"), format!("{fault} {expected}"), measured, "", met);
        }
        for (index, outage) in scenario.outages.iter().enumerate() {
            let planned = plan.outages.iter().filter(|step| step.outage == index).count();
            let struck = record.struck.iter().filter(|struck| struck.outage == index).count();
            self.add(
                &format!("outages[{index}]"),
                format!("{outage}, {planned} in all"),
                json!(struck),
                "",
                struck == planned,
            );
        }
        let strays = record.hosts.iter().enumerate().flat_map(|(host, own)| {
            own.arrivals.iter().filter(move |arrival| {
                let burst = arrival.frame.map(|(burst, _)| &plan.bursts[burst]);
                burst.is_none_or(|burst| {
                    burst.host == host || scenario.groups_of(host).all(|(n, _)| n != burst.group)
                })
            })
        });
        self.count("stray_frames", Some(0), Some(strays.count() as f64));
        for trouble in &record.troubles {
            self.add("run", "goes as written".to_owned(), json!(trouble), "", false);
        }
    }

    fn count(&mut self, name: &str, limit: Option<u32>, value: Option<f64>) {
        self.at_most(name, limit.map(f64::from), value, "");
    }

    fn time(&mut self, name: &str, limit: Option<Duration>, value: Option<f64>) {
        self.at_most(name, limit.map(ms), value, "ms");
    }

    fn at_most(&mut self, name: &str, limit: Option<f64>, value: Option<f64>, unit: &'static str) {
        let Some(limit) = limit else { return };
        let held = value.is_some_and(|value| value <= limit);
        self.add(name, format!("at most {limit} {unit}"), json!(value), unit, held);
    }

    fn at_least(&mut self, name: &str, limit: Option<f64>, value: Option<f64>, unit: &'static str) {
        let Some(limit) = limit else { return };
        let held = value.is_some_and(|value| value >= limit);
        self.add(name, format!("at least {limit} {unit}"), json!(value), unit, held);
    }

    /// Shows the first value that differs, if one does.
    fn all(&mut self, name: &str, wanted: Value, values: impl Iterator<Item = Value>) {
        let Some(wanted) = wanted.as_str() else { return };
        let same = |value: &Value| value.as_str().is_some_and(|v| v.eq_ignore_ascii_case(wanted));
        let shown = values.min_by_key(same).unwrap_or_default();
        let held = same(&shown);
        self.add(name, format!("{wanted} at the end"), shown, "", held);
    }

    fn add(
        &mut self,
        name: &str,
        expected: String,
        measured: Value,
        unit: &'static str,
        held: bool,
    ) {
        let (name, scope, expected) =
            (name.to_owned(), self.scope.clone(), expected.trim_end().to_owned());
        self.done.push(Check { name, scope, expected, measured, unit, held });
    }
}

impl Check {
    pub(super) fn title(&self) -> String {
        if self.scope.is_empty() {
            self.name.clone()
        } else {
            format!("{} ({})", self.name, self.scope)
        }
    }

    pub(super) fn found(&self) -> String {
        match (self.measured.as_f64(), self.measured.as_str()) {
            (Some(count), _) if self.unit.is_empty() => count.to_string(),
            (Some(number), _) => format!("{number:.1} {}", self.unit),
            (_, Some(text)) => text.to_owned(),
            _ => "it never happened".to_owned(),
        }
    }
}
