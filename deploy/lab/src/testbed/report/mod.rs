//! The output folder, and the summary on the terminal.

mod page;
mod sound;
mod timeline;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::Context;
use serde::Serialize;

use super::expect::Check;
use super::measure::Measured;
use super::plan::{FRAME, Plan};
use super::run::Record;
use super::scenario::Scenario;

const RESULT: &str = "result.json";
const PAGE: &str = "report.html";

/// The contents of `result.json`.
#[derive(Debug, Serialize)]
pub(super) struct Outcome<'a> {
    pub passed: bool,
    pub baseline: bool,
    pub checks: Vec<Check>,
    #[serde(flatten)]
    pub measured: Measured,
    pub scenario: &'a Scenario,
}

/// Makes the folder, and removes an earlier run's verdict, which must not pass for this one's.
pub(super) fn prepare(out: &Path) -> io::Result<()> {
    ["config", "logs", "heard"].iter().try_for_each(|name| fs::create_dir_all(out.join(name)))?;
    [RESULT, PAGE].iter().try_for_each(|name| match fs::remove_file(out.join(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    })
}

pub(super) fn write(
    outcome: &Outcome<'_>,
    plan: &Plan,
    record: &Record,
    out: &Path,
) -> anyhow::Result<()> {
    let write = || {
        fs::write(out.join(RESULT), serde_json::to_string_pretty(outcome)? + "\n")?;
        fs::write(out.join(PAGE), page::Page { outcome, plan }.to_string())?;
        sound::write(outcome.scenario, plan, record, &out.join("heard"))
    };
    write().with_context(|| format!("cannot write the results to {}", out.display()))
}

impl Outcome<'_> {
    pub(super) fn summary(&self, out: &Path) -> String {
        let width =
            self.checks.iter().map(|check| check.title().chars().count()).max().unwrap_or(0);
        let lines = self.checks.iter().map(|check| {
            let mark = if check.held { "ok" } else { "FAILED" };
            format!("{mark:6} {:width$}  {}: {}\n", check.title(), check.expected, check.found())
        });
        let warning = self.warning().map(|text| format!("{text}\n")).unwrap_or_default();
        let page = out.join(PAGE);
        format!("{}{warning}{}: see {}\n", String::from_iter(lines), self.verdict(), page.display())
    }

    fn verdict(&self) -> &'static str {
        if self.passed { "Passed" } else { "Failed" }
    }

    fn warning(&self) -> Option<String> {
        let lag = self.measured.lab_lag_ms;
        (lag > FRAME).then(|| {
            format!("The machine was busy: the lab's links ran up to {lag:.0} ms late, which adds to the times.")
        })
    }
}
