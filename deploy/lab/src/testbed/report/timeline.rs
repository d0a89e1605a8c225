//! Draws one member's timeline as SVG: faults, channel, switches, floor, voice and latency.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::FloorState;

use super::page::{escape, word};
use crate::testbed::clock::Ms;
use crate::testbed::measure::Member;
use crate::testbed::plan::{FRAME, Plan};
use crate::testbed::scenario::Scenario;

const LEFT: f64 = 70.0;
const WIDTH: f64 = 1000.0;
const LANE: f64 = 22.0;
const BAR: f64 = 17.0;
const PLOT: f64 = 70.0;
/// The width of a letter of a label, roughly.
const LETTER: f64 = 6.0;

#[derive(Debug)]
pub(super) struct Timeline<'a> {
    pub scenario: &'a Scenario,
    pub plan: &'a Plan,
    pub member: &'a Member,
}

impl Display for Timeline<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut faults: Vec<_> = self.plan.windows_of(self.member.host).map(|w| w.fault).collect();
        faults.sort_unstable();
        faults.dedup();
        let top = faults.len() as f64 * LANE;
        let listens = self.member.heard.expected > 0;
        let bottom = top + 3.0 * LANE + if listens { LANE + PLOT + 8.0 } else { 0.0 };
        let (width, height, user) = (LEFT + WIDTH + 20.0, bottom + 18.0, escape(&self.member.user));
        write!(f, "<svg viewBox='0 0 {width} {height}' role=img aria-label='Timeline of {user}'>")?;
        self.axis(f, bottom)?;
        for (lane, &fault) in faults.iter().enumerate() {
            let (y, label) = (lane as f64 * LANE, self.scenario.faults[fault].to_string());
            name(f, y, "fault")?;
            for window in self.plan.windows_of(self.member.host).filter(|w| w.fault == fault) {
                self.bar(f, y, (window.from, window.until), "fault", &label)?;
            }
        }
        self.channel(f, top)?;
        self.floor(f, top + 2.0 * LANE)?;
        if listens {
            self.voice(f, top + 3.0 * LANE)?;
            self.latency(f, bottom)?;
        }
        f.write_str("</svg>")
    }
}

fn name(f: &mut Formatter<'_>, y: f64, text: &str) -> fmt::Result {
    write!(f, "<text x={} y={} text-anchor=end>{text}</text>", LEFT - 8.0, y + 12.0)
}

/// The least of 1, 2, 5, 10, 20 and so on that is not below `value`.
fn round_up(value: f64) -> f64 {
    let decade = 10f64.powf(value.max(1.0).log10().floor());
    [1.0, 2.0, 5.0].map(|n| n * decade).into_iter().find(|&n| n >= value).unwrap_or(10.0 * decade)
}

impl Timeline<'_> {
    fn x(&self, place: Ms) -> f64 {
        LEFT + WIDTH * (place / self.plan.length.max(1.0)).clamp(0.0, 1.0)
    }

    fn axis(&self, f: &mut Formatter<'_>, bottom: f64) -> fmt::Result {
        let step = round_up(self.plan.length / 15.0);
        for place in (0..=(self.plan.length / step) as u32).map(|tick| f64::from(tick) * step) {
            let (x, y, second) = (self.x(place), bottom + 14.0, place / 1e3);
            write!(f, "<path class=grid d='M{x:.1} 0V{bottom}'/>")?;
            write!(f, "<text x={x:.1} y={y} text-anchor=middle>{second} s</text>")?;
        }
        Ok(())
    }

    fn bar(
        &self,
        f: &mut Formatter<'_>,
        y: f64,
        (from, until): (Ms, Ms),
        class: &str,
        label: &str,
    ) -> fmt::Result {
        let (x, width) = (self.x(from), (self.x(until) - self.x(from)).max(1.0));
        let [from, until] = [from, until].map(|place| place.clamp(0.0, self.plan.length) / 1e3);
        let text = escape(label);
        write!(
            f,
            "<g><title>{text}: {from:.3} s to {until:.3} s</title>\
             <rect class={class} x={x:.1} y={y} width={width:.1} height={BAR} />"
        )?;
        if label.chars().count() as f64 * LETTER + 8.0 < width {
            write!(f, "<text class=label x={:.1} y={}>{text}</text>", x + 4.0, y + 12.0)?;
        }
        f.write_str("</g>")
    }

    fn channel(&self, f: &mut Formatter<'_>, y: f64) -> fmt::Result {
        name(f, y, "channel")?;
        name(f, y + LANE, "switches")?;
        let ends = self.member.channels().skip(1).map(|next| next.at_ms).chain([self.plan.length]);
        for (on, until) in self.member.channels().zip(ends) {
            let label = match (on.channel, &on.bearer) {
                (Channel::Mbms, Some(bearer)) => format!("MBMS {bearer}"),
                _ => word(on.channel),
            };
            self.bar(f, y, (on.at_ms, until), &word(on.channel), &label)?;
            if on.reason.is_some() {
                let (x, y, reason) = (self.x(on.at_ms), y + LANE, word(on.reason));
                let title = format!("to {} at {:.3} s: {reason}", word(on.channel), on.at_ms / 1e3);
                write!(
                    f,
                    "<g><title>{title}</title><path class=mark d='M{x:.1} {}l4 9h-8z'/>",
                    y - 4.0
                )?;
                if reason.len() as f64 * LETTER + 8.0 < self.x(until) - x {
                    write!(f, "<text x={:.1} y={}>{reason}</text>", x + 5.0, y + 12.0)?;
                }
                f.write_str("</g>")?;
            }
        }
        Ok(())
    }

    fn floor(&self, f: &mut Formatter<'_>, y: f64) -> fmt::Result {
        name(f, y, "floor")?;
        let ends = self.member.floor.iter().skip(1).map(|&(at, _)| at).chain([self.plan.length]);
        for (&(from, state), until) in self.member.floor.iter().zip(ends) {
            let class = match state {
                FloorState::HasNoPermission => continue,
                FloorState::HasPermission => "talking",
                _ => "waiting",
            };
            self.bar(f, y, (from, until), class, &word(state))?;
        }
        Ok(())
    }

    fn voice(&self, f: &mut Formatter<'_>, y: f64) -> fmt::Result {
        name(f, y, "voice")?;
        let runs = self.member.heard.latencies.chunk_by(|a, b| {
            a.1.is_some() == b.1.is_some() && (0.0..10.0 * FRAME).contains(&(b.0 - a.0))
        });
        // Losses are drawn last, so that the narrowest still shows.
        let (heard, lost): (Vec<_>, Vec<_>) = runs.partition(|run| run[0].1.is_some());
        for (runs, class, fate) in [(heard, "voice", "heard"), (lost, "lost", "lost")] {
            for run in runs {
                let span = (run[0].0, run[run.len() - 1].0 + FRAME);
                self.bar(f, y, span, class, &format!("{} {fate}", run.len()))?;
            }
        }
        Ok(())
    }

    /// One stroke for each column of the picture, as high as the slowest frame in it.
    fn latency(&self, f: &mut Formatter<'_>, bottom: f64) -> fmt::Result {
        let scale = round_up(self.member.heard.longest_latency_ms.unwrap_or(0.0).max(FRAME));
        name(f, bottom - PLOT - 6.0, &format!("{scale} ms"))?;
        name(f, bottom - PLOT / 2.0 - 8.0, "latency")?;
        name(f, bottom - 12.0, "0")?;
        write!(f, "<path class=grid d='M{LEFT} {bottom}h{WIDTH}m0 -{PLOT}h-{WIDTH}'/>")?;
        let mut columns = BTreeMap::<u32, Ms>::new();
        for &(sent, took) in &self.member.heard.latencies {
            if let Some(took) = took {
                let slowest = columns.entry(self.x(sent) as u32).or_default();
                *slowest = slowest.max(took);
            }
        }
        f.write_str("<path class=latency d='")?;
        for (x, took) in columns {
            write!(f, "M{x} {bottom}v-{:.1}", (took / scale * PLOT).max(1.0))?;
        }
        f.write_str("'/>")
    }
}
