//! `bmsc call`, `bmsc usage`, `bmsc export` and `bmsc import`.

use std::path::PathBuf;

use axum::http::Method;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::{Client, escape, parse};
use super::table::{Column, table};
use super::{Failure, Operation, failed, print};
use crate::store::write_private;

const CALLS: [Column; 6] = [
    ("GROUP", "/group"),
    ("URGENCY", "/urgency"),
    ("PARTICIPANTS", "#/participants"),
    ("SUBCHANNELS", "#/subchannels"),
    ("TALKERS", "/talkers"),
    ("QUEUE", "/queue"),
];
const PARTICIPANTS: [Column; 5] = [
    ("USER", "/user"),
    ("CHANNEL", "/channel"),
    ("BEARER", "/tmgi"),
    ("SWITCHES", "/switches"),
    ("SESSION", "/session"),
];
const RECORDS: [Column; 9] = [
    ("START", "/start"),
    ("USER", "/user"),
    ("GROUP", "/group"),
    ("ENDED", "/reason"),
    ("SWITCHES", "/switches"),
    ("UNICAST_MS", "/unicast/duration_ms"),
    ("UNICAST_BYTES", "/unicast/bytes"),
    ("MBMS_MS", "/mbms/duration_ms"),
    ("MBMS_BYTES", "/mbms/bytes"),
];

#[derive(Debug, Subcommand)]
pub(super) enum CallCommand {
    /// List the running calls
    List,
    /// Show who is in a group's call, and on which channel
    Show { group: String },
    /// Cut a call's talkers off
    Revoke { group: String },
}

impl Operation for CallCommand {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        match self {
            Self::List => client.list("/v1/calls", "", &CALLS).await,
            Self::Show { group } => {
                let call = client.get(&format!("/v1/calls/{}", escape(&group))).await?;
                let participants = call["participants"].as_array().map_or(&[][..], Vec::as_slice);
                let summary = table(&CALLS, std::slice::from_ref(&call));
                client.report(&call, &format!("{summary}\n{}", table(&PARTICIPANTS, participants)))
            }
            Self::Revoke { group } => {
                let path = format!("/v1/calls/{}/revoke", escape(&group));
                let call = client.ask(Method::POST, &path, Value::Null).await?;
                client.report(&call, &format!("Revoked the floor in {group}."))
            }
        }
    }
}

#[derive(Debug, Args)]
pub(super) struct Usage {
    /// Only this user's sessions
    #[arg(long)]
    user: Option<String>,
    /// Only this group's
    #[arg(long)]
    group: Option<String>,
    /// Only those that started at this time (UTC) or later, such as 2026-12-21T06:00:00Z
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only those that started before this time
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// Only those that run now
    #[arg(long)]
    running: bool,
    /// Print CSV, for spreadsheets
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Operation for Usage {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        let Self { user, group, since, until, running, csv } = self;
        let running = running.then(|| true.to_string());
        let filters = [
            ("user", user),
            ("group", group),
            ("since", since),
            ("until", until),
            ("running", running),
        ];
        let pair = |(key, value): (_, Option<String>)| Some(format!("{key}={}&", escape(&value?)));
        let query: String = filters.into_iter().filter_map(pair).collect();
        if csv {
            print(
                client
                    .raw(Method::GET, &format!("/v1/usage?{query}format=csv"), Vec::new())
                    .await?,
            )
        } else {
            client.list("/v1/usage", &query, &RECORDS).await
        }
    }
}

#[derive(Debug, Args)]
pub(super) struct Export {
    /// Where to write it, for its owner alone; without it, to standard output
    file: Option<PathBuf>,
}

impl Operation for Export {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        let backup = format!("{:#}\n", client.get("/v1/export").await?);
        let Some(file) = self.file.filter(|file| file != "-") else { return print(backup) };
        // Renaming over a device, a pipe or a link would remove it.
        let is_special = file.symlink_metadata().is_ok_and(|found| !found.is_file());
        let written = match is_special {
            true => std::fs::write(&file, backup),
            false => write_private(&file, backup.as_bytes()),
        };
        let file = file.display().to_string();
        written.map_err(|error| failed(format_args!("cannot write {file}: {error}")))?;
        client
            .report(&json!({"file": file}), &format!("Wrote {file}, which holds password hashes."))
    }
}

#[derive(Debug, Args)]
pub(super) struct Import {
    /// What `bmsc export` wrote
    file: PathBuf,
    /// Also remove every stored entry that the backup does not have
    #[arg(long)]
    replace: bool,
}

impl Operation for Import {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        let Self { file, replace } = self;
        let backup = std::fs::read(&file)
            .map_err(|error| failed(format_args!("cannot read {}: {error}", file.display())))?;
        let path = format!("/v1/import?replace={replace}");
        let counts = parse(&client.raw(Method::POST, &path, backup).await?)?;
        let columns = [
            ("USERS", "/users"),
            ("GROUPS", "/groups"),
            ("BEARERS", "/bearers"),
            ("REMOVED", "/removed"),
        ];
        client.report(&counts, &table(&columns, std::slice::from_ref(&counts)))
    }
}
