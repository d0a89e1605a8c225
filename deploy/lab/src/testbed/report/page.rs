//! The HTML report: one file, with no script and nothing to fetch.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::Outcome;
use super::timeline::Timeline;
use crate::testbed::clock::Ms;
use crate::testbed::measure::Member;
use crate::testbed::plan::Plan;

/// Text that stays text in an element or a quoted attribute.
pub(super) fn escape(text: impl Display) -> String {
    let text = text.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace('\'', "&#39;")
}

/// A state or a reason, under the name that the agent's API gives it.
pub(super) fn word(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}

fn span(value: Option<Ms>) -> String {
    value.map_or_else(|| "–".to_owned(), |value| format!("{value:.1} ms"))
}

#[derive(Debug)]
pub(super) struct Page<'a> {
    pub outcome: &'a Outcome<'a>,
    pub plan: &'a Plan,
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Outcome { scenario, measured, checks, passed, baseline } = self.outcome;
        let (name, verdict) = (escape(&scenario.name), self.outcome.verdict());
        let class = |held: bool| if held { "held" } else { "failed" };
        writeln!(
            f,
            "<!doctype html>\n<html lang=en><meta charset=utf-8>\
             <meta name=viewport content='width=device-width, initial-scale=1'>\
             <title>{verdict}: {name}</title><style>{}</style>\n\
             <h1>{name} <span class='verdict {}'>{verdict}</span></h1><p>{}</p>\
             <p class=note>{:.1} s, {} frames sent, seed {}.{} {}</p>",
            include_str!("page.css"),
            class(*passed),
            escape(&scenario.description),
            measured.duration_ms / 1e3,
            measured.frames_sent,
            scenario.seed,
            if *baseline { " Baseline: heartbeat, replay, repair and FEC are off." } else { "" },
            escape(self.outcome.warning().unwrap_or_default()),
        )?;
        writeln!(f, "<table><tr><th>Check<th>Expected<th>Measured<th>Result")?;
        for check in checks {
            let [title, expected, found] =
                [check.title(), check.expected.clone(), check.found()].map(escape);
            let class = class(check.held);
            writeln!(f, "<tr><td>{title}<td>{expected}<td>{found}<td class={class}>{class}")?;
        }
        writeln!(
            f,
            "</table><p class=legend><i class=fault></i>fault<i class=mbms></i>MBMS\
             <i class=unicast></i>unicast<i class=talking></i>has the floor\
             <i class=waiting></i>asks or lets go<i class=voice></i>voice heard\
             <i class=lost></i>voice lost. Point at anything for its details.</p>"
        )?;
        measured.members.iter().try_for_each(|member| self.member(f, member))?;
        let text = serde_json::to_string_pretty(scenario).map_err(|_| fmt::Error)?;
        writeln!(
            f,
            "<details><summary>The scenario</summary><pre>{}</pre></details></html>",
            escape(text)
        )
    }
}

impl Page<'_> {
    fn member(&self, f: &mut Formatter<'_>, member: &Member) -> fmt::Result {
        let Member { heard, frames, switches, .. } = member;
        write!(
            f,
            "<section><h2>{} <small>in {}</small></h2>",
            escape(&member.user),
            escape(&member.group)
        )?;
        if heard.expected > 0 {
            write!(
                f,
                "<p class=note>{} frames: {} lost, {} repeated, {} out of order. Longest gap {}, \
                 median latency {}. Played {} by MBMS, {} by unicast and {} mended ({} by FEC).</p>",
                heard.expected,
                heard.lost,
                heard.repeated,
                heard.out_of_order,
                span(heard.longest_gap_ms),
                span(heard.median_latency_ms),
                frames.mbms,
                frames.unicast,
                frames.recovered,
                frames.recovered_by_fec,
            )?;
        }
        let timeline = Timeline { scenario: self.outcome.scenario, plan: self.plan, member };
        writeln!(f, "<div class=scroll>{timeline}</div>")?;
        if !switches.is_empty() {
            write!(f, "<details><summary>Switches: {}</summary>", switches.len())?;
            writeln!(f, "<table><tr><th>At<th>To<th>Reason<th>Bearer<th>Gap at a return")?;
            for switch in switches {
                let (at, channel, reason) =
                    (switch.at_ms / 1e3, word(switch.channel), word(switch.reason));
                let (bearer, gap) =
                    (escape(switch.bearer.as_deref().unwrap_or("")), span(switch.gap_ms));
                writeln!(f, "<tr><td>{at:.3} s<td>{channel}<td>{reason}<td>{bearer}<td>{gap}")?;
            }
            write!(f, "</table></details>")?;
        }
        writeln!(f, "</section>")
    }
}
