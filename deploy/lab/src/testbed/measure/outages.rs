//! How one member of a group fared when a server went down, or when it came into range.

use mcptt_proto::GroupId;
use serde::Serialize;

use super::Heard;
use crate::testbed::clock::Ms;
use crate::testbed::plan::Plan;
use crate::testbed::run::Record;
use crate::testbed::scenario::{FaultPath, Scenario};

/// A frame that was sent this near to the start of an outage may or may not have got through the server.
const IN_FLIGHT: Ms = 100.0;
/// A talker who is heard again this soon, with another in between, has been talking all the while.
const STILL_TALKING: Ms = 200.0;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Recovery {
    /// For each outage of its group's server in mid-burst, the time until it heard new voice.
    pub resumed_ms: Vec<Option<Ms>>,
    /// Frames lost while the latest outage, if there was one, was not of its group's server.
    pub lost_elsewhere: usize,
    /// For each outage of the whole server, the time until it went off-network.
    pub off_network_ms: Vec<Option<Ms>>,
    /// For each unicast blackout that ended in mid-burst, the time until it heard voice.
    pub late_entry_ms: Vec<Option<Ms>>,
    /// How often its `rtp_out` went from one talker to another and back.
    pub overlaps: usize,
}

impl Recovery {
    pub(super) fn new(
        scenario: &Scenario,
        plan: &Plan,
        record: &Record,
        (host, group): (usize, usize),
        heard: &Heard,
    ) -> Self {
        let own = &record.hosts[host];
        let voice_after = |from: Ms| {
            let came = heard.latencies.iter().filter(|(sent, _)| *sent > from);
            came.filter_map(|&(sent, took)| Some(sent + took? - from)).reduce(Ms::min)
        };
        let hits = || record.struck.iter().filter(|struck| struck.groups.contains(&group));
        let is_elsewhere = |sent: Ms| {
            let latest = record.struck.iter().rfind(|struck| struck.at_ms < sent + IN_FLIGHT);
            latest.is_none_or(|struck| !struck.groups.contains(&group))
        };
        let id: &GroupId = &scenario.groups[group].id;
        let off_after = |from: Ms| {
            own.off_network.iter().find(|(at, of)| of == id && *at >= from).map(|(at, _)| at - from)
        };
        let blackouts = plan.windows_of(host).filter(|window| {
            let fault = &scenario.faults[window.fault];
            fault.blackout && fault.path == FaultPath::Unicast && heard.is_in_burst(window.until)
        });

        let frames = own
            .arrivals
            .iter()
            .filter_map(|arrival| Some((plan.bursts.get(arrival.frame?.0)?, arrival.at)));
        let frames = Vec::from_iter(frames.filter(|(burst, _)| burst.group == group));
        let runs = Vec::from_iter(frames.chunk_by(|a, b| a.0.host == b.0.host));
        let overlaps = runs.windows(3).filter(|runs| {
            let ((first, ended), (third, began)) = (runs[0][runs[0].len() - 1], runs[2][0]);
            first.at == third.at && first.host == third.host && began - ended < STILL_TALKING
        });
        Self {
            resumed_ms: hits()
                .filter(|hit| heard.is_in_burst(hit.at_ms))
                .map(|hit| Some(voice_after(hit.at_ms + IN_FLIGHT)? + IN_FLIGHT))
                .collect(),
            lost_elsewhere: heard
                .latencies
                .iter()
                .filter(|&&(sent, took)| took.is_none() && is_elsewhere(sent))
                .count(),
            off_network_ms: hits()
                .filter(|_| scenario.off_network)
                .map(|hit| off_after(hit.at_ms))
                .collect(),
            late_entry_ms: blackouts.map(|window| voice_after(window.until)).collect(),
            overlaps: overlaps.count(),
        }
    }
}
