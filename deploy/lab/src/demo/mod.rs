//! `mbms-lab demo`: a group call on loopback in which a listener loses multicast, and no voice.

mod call;
mod cast;
mod coverage;
mod journey;
mod narrator;
mod report;
mod serve;
mod speech;
mod tally;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use mcptt_net::telemetry::{self, LogFormat};

use self::cast::{Purpose, Stage};
use self::narrator::{Narrator, Tone};
use self::report::Report;
use self::speech::Turn;

const BAD_ARGUMENTS: u8 = 2;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The folder for a WAV file of what each listener heard
    #[arg(long, value_name = "DIR", default_value = "demo-out")]
    out: PathBuf,
    /// Print the result as one JSON object; the story then goes to standard error
    #[arg(long)]
    json: bool,
    /// Speak this WAV file instead of the built-in radio messages
    #[arg(long, value_name = "FILE")]
    wav: Option<PathBuf>,
    /// Keep the call going until Ctrl-C, with the console and a push-to-talk page for a browser
    #[arg(long, conflicts_with_all = ["out", "json"])]
    serve: bool,
}

pub(crate) fn main(arguments: &Arguments) -> ExitCode {
    if std::env::var_os("RUST_LOG").is_some() {
        telemetry::init_logging(LogFormat::Text);
    }
    let (error, status) = match prepare(arguments) {
        Err(error) => (error, ExitCode::from(BAD_ARGUMENTS)),
        Ok(turns) => match run(arguments, &turns) {
            Err(error) => (error, ExitCode::FAILURE),
            Ok(()) => return ExitCode::SUCCESS,
        },
    };
    Narrator::on_stderr().print(Tone::Bad, format_args!("mbms-lab demo: {error:#}"));
    status
}

fn prepare(Arguments { out, wav, serve, .. }: &Arguments) -> anyhow::Result<Vec<Turn>> {
    let turns = match wav {
        None => speech::built_in(),
        Some(path) => {
            let real = |path: &Path| path.canonicalize().ok();
            let mut outputs =
                cast::listeners().filter_map(|user| real(&report::wav_path(out, user)));
            let is_safe = outputs.all(|output| Some(output) != real(path));
            ensure!(is_safe, "{} would be overwritten; give another --out", path.display());
            speech::from_file(path).with_context(|| format!("--wav {}", path.display()))?
        }
    };
    if *serve {
        return Ok(turns);
    }
    let writable = std::fs::create_dir_all(out).and_then(|()| tempfile::tempfile_in(out));
    writable.with_context(|| format!("cannot write to {}; give another --out", out.display()))?;
    Ok(turns)
}

#[tokio::main]
async fn run(arguments: &Arguments, turns: &[Turn]) -> anyhow::Result<()> {
    let interrupted = telemetry::shutdown_signal()?;
    let narrator = if arguments.json { Narrator::on_stderr() } else { Narrator::on_stdout() };
    if arguments.serve {
        let stage = Stage::set_up(narrator, &arguments.out, Purpose::Visit).await?;
        let outcome = tokio::select! {
            outcome = serve::serve(&stage, narrator, turns) => outcome,
            () = interrupted => Ok(()),
        };
        stage.close().await;
        return outcome;
    }
    narrator.introduce(turns.iter().map(Turn::length).sum());

    let stage = Stage::set_up(narrator, &arguments.out, Purpose::Measurement).await?;
    let outcome = tokio::select! {
        outcome = call::hold(&stage, narrator, turns) => outcome,
        () = interrupted => Err(anyhow::anyhow!("interrupted")),
    };
    stage.close().await;

    let report = Report::new(outcome?, &arguments.out)?;
    report.tell(narrator);
    if arguments.json {
        Narrator::on_stdout().print(Tone::Plain, serde_json::to_string(&report)?);
    }
    let faults = report.faults();
    if !faults.is_empty() {
        bail!("FAILED: {}", faults.join("; "));
    }
    narrator.print(Tone::Good, "\nPASSED: 0 frames lost, none played twice, one SIP session each.");
    Ok(())
}
