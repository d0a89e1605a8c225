//! `bmsc serve` and `bmsc check`.

use std::io::{self, Write};
use std::path::Path;
use std::pin::pin;

use mcptt_net::config::{ConfigError, Document};
use mcptt_net::telemetry;
use tokio::signal::unix::{SignalKind, signal};

use super::{FAILED, Failure};
use crate::{Config, Server, StartError};

const FIRST_STEPS: &str = "
To make two users, a group and their agents' files, run in this folder:

  bmsc user add alice --group fire --agent-file alice.yaml
  bmsc user add bob --group fire --agent-file bob.yaml
  bmsc bearer add 000001 --general-purpose 239.1.2.1:40000 --subchannel 239.1.2.2:40002
  ue-agent run --config alice.yaml
  ue-agent run --config bob.yaml
";

pub(super) fn check(path: &Path) -> Result<(), Failure> {
    let document = Document::read(path)?;
    let config = Config::from_document(&document)?;
    if let Some(fault) = config.missing_interfaces().next() {
        return Err(fault.in_document(&document).into());
    }
    let json = serde_json::to_string_pretty(&config).map_err(io::Error::other)?;
    Ok(writeln!(io::stdout(), "{json}")?)
}

#[tokio::main]
pub(super) async fn serve(path: Option<&Path>) -> Result<(), Failure> {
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
    if path.is_none() {
        _ = writeln!(io::stdout(), "{FIRST_STEPS}");
    }
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hangup.recv() => match path {
                Some(path) => match reload(&server, &config, path).await {
                    Ok(()) => tracing::info!("reloaded users, groups and bearers"),
                    Err(error) => tracing::error!("nothing was reloaded: {error}"),
                },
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

async fn reload(server: &Server, running: &Config, path: &Path) -> Result<(), ConfigError> {
    let document = Document::read(path)?;
    let new = load(&document)?;
    let (users, groups, bearers) = (new.users.clone(), new.groups.clone(), new.bearers.clone());
    let effective = Config { users, groups, bearers, ..running.clone() };
    let needs_restart = effective != new;
    server.reload(effective).await.map_err(|fault| fault.in_document(&document))?;
    if needs_restart {
        tracing::warn!("settings other than users, groups and bearers change only at a restart");
    }
    Ok(())
}
