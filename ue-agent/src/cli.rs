//! The command line.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use mcptt_net::config::{ConfigError, Document};
use mcptt_net::telemetry::{self, LogFormat};

use crate::{Agent, Config, StartError};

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
}

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Run { config, log_format } => run(&config, log_format),
        Command::Check { config } => check(&config),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    if error.is::<ConfigError>() { ExitCode::from(BAD_SETTINGS) } else { ExitCode::FAILURE }
}

fn check(path: &Path) -> anyhow::Result<()> {
    let settings = serde_json::to_string_pretty(&Config::load(path)?)?;
    Ok(writeln!(std::io::stdout(), "{settings}")?)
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
    let agent = Agent::start(config).await.map_err(|error| match error {
        StartError::Setting(bad) => anyhow::Error::new(document.error_at(&bad.key, bad.cause)),
        other => other.into(),
    })?;
    stop.await;
    agent.shutdown().await;
    Ok(())
}
