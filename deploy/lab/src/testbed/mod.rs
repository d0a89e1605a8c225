//! `mbms-lab run`: plays a scenario against the real programs in network namespaces, and judges it.

mod api;
mod clerk;
mod clock;
mod expect;
mod isolation;
mod measure;
mod net;
mod plan;
mod programs;
mod report;
mod run;
mod scenario;
mod servers;
mod settings;
mod voice;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use mcptt_net::telemetry::{self, LogFormat};

use self::plan::Plan;
use self::scenario::Scenario;

const NOT_HELD: u8 = 1;
const BAD_FILE: u8 = 2;
const COULD_NOT_RUN: u8 = 3;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The scenario's YAML file
    scenario: PathBuf,
    /// Where the results go [default: lab-out/NAME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Turn heartbeat, replay, repair and FEC off in every group
    #[arg(long)]
    baseline: bool,
    /// Run the programs in secure mode, as `secure: true` in the scenario does
    #[arg(long)]
    secure: bool,
    /// Use this seed in place of the scenario's
    #[arg(long)]
    seed: Option<u64>,
    /// The folder that holds bmsc and ue-agent [default: the one that holds mbms-lab]
    #[arg(long, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
    /// Print the effective scenario as JSON, and run nothing
    #[arg(long)]
    check: bool,
    /// This process is the one that the lab started inside its namespaces
    #[arg(long, hide = true)]
    isolated: bool,
}

pub(crate) fn main(options: &Options) -> ExitCode {
    // Reading a file can give warnings.
    telemetry::init_logging(LogFormat::Text);
    let outcome = if options.isolated {
        isolation::settle_in().and_then(|scenario| play(&scenario, options))
    } else {
        let read = Scenario::read(&options.scenario, options.baseline, options.seed);
        match read
            .map(|scenario| Scenario { secure: scenario.secure || options.secure, ..scenario })
        {
            Ok(scenario) if options.check => print(&scenario),
            Ok(scenario) => isolation::run_inside(&scenario),
            Err(error) => {
                eprintln!("{error}");
                Ok(BAD_FILE)
            }
        }
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        eprintln!("mbms-lab: {error:#}");
        COULD_NOT_RUN
    }))
}

fn print(scenario: &Scenario) -> anyhow::Result<u8> {
    writeln!(std::io::stdout(), "{}", serde_json::to_string_pretty(scenario)?)?;
    Ok(0)
}

fn play(scenario: &Scenario, options: &Options) -> anyhow::Result<u8> {
    let out = options.out.clone().unwrap_or_else(|| {
        let mut name = options.scenario.file_stem().unwrap_or_default().to_owned();
        name.push(if options.baseline { "-baseline" } else { "" });
        name.push(if options.secure { "-secure" } else { "" });
        Path::new("lab-out").join(name)
    });
    report::prepare(&out)
        .with_context(|| format!("cannot write to {}; choose another --out", out.display()))?;

    let plan = Plan::new(scenario);
    let record = run::run(scenario, &plan, options.bin_dir.as_deref(), &out)?;
    let measured = measure::measure(scenario, &plan, &record);
    let checks = expect::judge(scenario, &plan, &record, &measured);
    let outcome = report::Outcome {
        passed: checks.iter().all(|check| check.held),
        baseline: options.baseline,
        checks,
        measured,
        scenario,
    };
    report::write(&outcome, &plan, &record, &out)?;
    write!(std::io::stdout(), "{}", outcome.summary(&out))?;
    Ok(if outcome.passed { 0 } else { NOT_HELD })
}
