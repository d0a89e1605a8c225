//! The command line: `bmsc serve` and `bmsc check`.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use mcptt_net::config::{ConfigError, Document};
use mcptt_net::telemetry::{self, LogFormat};
use tokio::signal::unix::{SignalKind, signal};

use crate::{Config, Server, StartError};

const BAD_SETTINGS: u8 = 2;
const FAILED: u8 = 1;

/// Push-to-talk server that sends a group's voice once over multicast
#[derive(Debug, Parser)]
#[command(name = "bmsc", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run the network function
    Serve {
        /// The settings; SIGHUP reloads its users, groups and bearers
        #[arg(long, short, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// Print the effective settings as JSON, or say what is wrong with them
    Check {
        /// The settings
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
}

struct Failure {
    status: u8,
    cause: String,
}

impl Failure {
    fn new(status: u8, cause: impl Display) -> Self {
        Self { status, cause: cause.to_string() }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::new(BAD_SETTINGS, error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(FAILED, error)
    }
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    telemetry::init_logging(LogFormat::Text);
    let outcome = match command {
        Command::Serve { config } => serve(config.as_deref()),
        Command::Check { config } => check(&config),
    };
    let Err(Failure { status, cause }) = outcome else { return ExitCode::SUCCESS };
    _ = writeln!(io::stderr(), "{cause}");
    ExitCode::from(status)
}

fn check(path: &Path) -> Result<(), Failure> {
    let document = Document::read(path)?;
    let config = Config::from_document(&document)?;
    if let Some(fault) = config.missing_interfaces().next() {
        return Err(fault.in_document(&document).into());
    }

    let json = serde_json::to_string_pretty(&config).map_err(io::Error::other)?;
    Ok(writeln!(io::stdout(), "{json}")?)
}

#[tokio::main]
async fn serve(path: Option<&Path>) -> Result<(), Failure> {
    let mut stop = pin!(telemetry::shutdown_signal()?);
    let mut hangup = signal(SignalKind::hangup())?;
    let document = path.map_or_else(|| Document::from_json(b""), Document::read)?;
    let config = load(&document)?;
    if let Err(error) = telemetry::raise_open_file_limit() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    let server = Server::start(config.clone()).await.map_err(|error| match error {
        StartError::Settings(fault) => fault.in_document(&document).into(),
        other => Failure::new(FAILED, other),
    })?;
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hangup.recv() => match path.map(|path| reload(&server, &config, path)) {
                Some(Ok(())) => tracing::info!("reloaded users, groups and bearers"),
                Some(Err(error)) => tracing::error!("nothing was reloaded: {error}"),
                None => tracing::warn!("nothing to reload: bmsc was started without --config"),
            },
        }
    }
    tracing::info!("stopping");
    server.shutdown().await;
    Ok(())
}

fn load(document: &Document) -> Result<Config, ConfigError> {
    let config = Config::from_document(document)?;
    for fault in config.missing_interfaces() {
        tracing::warn!("{}; the bearer waits for it", fault.in_document(document));
    }
    Ok(config)
}

fn reload(server: &Server, running: &Config, path: &Path) -> Result<(), ConfigError> {
    let document = Document::read(path)?;
    let new = load(&document)?;
    let (users, groups, bearers) = (new.users.clone(), new.groups.clone(), new.bearers.clone());
    let effective = Config { users, groups, bearers, ..running.clone() };
    server.set_directory(effective.directory().map_err(|fault| fault.in_document(&document))?);
    if effective != new {
        tracing::warn!("settings other than users, groups and bearers change only at a restart");
    }
    Ok(())
}
