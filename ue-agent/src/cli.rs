//! The command line.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use mcptt_net::config::{ConfigError, Document};
use mcptt_net::telemetry::{self, LogFormat};

use crate::{Agent, Config, StartError, doctor};

/// The exit status for settings that cannot be used.
const BAD_SETTINGS: u8 = 2;

/// Push-to-talk sidecar that moves between unicast and multicast without losing a frame.
#[derive(Debug, Parser)]
#[command(name = "ue-agent", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the agent until SIGINT or SIGTERM
    Run {
        /// The agent's YAML file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// How to write the log
        #[arg(long, value_name = "FORMAT", default_value = "text")]
        log_format: LogFormat,
    },
    /// Print the effective settings as JSON, or say what is wrong with them
    Check {
        /// The agent's YAML file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Test the path to the server and the multicast path, and say what to fix
    Doctor {
        /// The agent's YAML file
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// Print the findings as one JSON object
        #[arg(long)]
        json: bool,
    },
}

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Run { config, log_format } => run(&config, log_format),
        Command::Check { config } => check(&config),
        Command::Doctor { config, json } => match doctor(&config, json) {
            Ok(false) => return ExitCode::FAILURE,
            outcome => outcome.map(drop),
        },
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    if error.is::<ConfigError>() { ExitCode::from(BAD_SETTINGS) } else { ExitCode::FAILURE }
}

fn check(path: &Path) -> anyhow::Result<()> {
    let settings = serde_json::to_string_pretty(&Config::load(path)?)?;
    Ok(writeln!(std::io::stdout(), "{settings}")?)
}

/// Says whether all is well.
fn doctor(path: &Path, json: bool) -> anyhow::Result<bool> {
    let document = Document::read(path)?;
    let config = Config::from_document(&document)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let report = runtime.block_on(doctor::examine(&config));
    // A resolver that hangs must not keep the process alive.
    runtime.shutdown_background();
    let report = report.map_err(|error| locate(error, &document))?;
    let text = if json { serde_json::to_string_pretty(&report)? } else { report.to_string() };
    writeln!(std::io::stdout(), "{text}")?;
    Ok(report.ok)
}

/// Gives a bad setting its place in the file.
fn locate(error: StartError, document: &Document) -> anyhow::Error {
    match error {
        StartError::Setting(bad) => document.error_at(&bad.key, bad.cause).into(),
        other => other.into(),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn run(path: &Path, log_format: LogFormat) -> anyhow::Result<()> {
    let document = Document::read(path)?;
    let config = Config::from_document(&document)?;
    telemetry::init_logging(log_format);
    if let Err(error) = telemetry::raise_open_file_limit() {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let stop = telemetry::shutdown_signal()?;
    let agent = Agent::start(config).await.map_err(|error| locate(error, &document))?;
    stop.await;
    agent.shutdown().await;
    Ok(())
}
