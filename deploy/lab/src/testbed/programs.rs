//! Starts bmsc, etcd and the agents, each in its host's namespace.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::Value;
use tempfile::TempDir;

use super::isolation::Namespace;
use super::net::etcd_address;
use super::settings::{ETCD_PORT, HTTP};
use crate::process::{self, Program};

/// How long the programs have for each step of starting.
const START_LIMIT: Duration = Duration::from_secs(30);
const START_POLL: Duration = Duration::from_millis(50);

/// Tries `step` until its inner result is a success, its outer one a failure, or the time is up.
pub(super) fn await_start<T>(
    mut step: impl FnMut() -> anyhow::Result<anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + START_LIMIT;
    loop {
        match step()? {
            Err(_) if Instant::now() < deadline => thread::sleep(START_POLL),
            result => return result.context(format!("not ready after {START_LIMIT:?}")),
        }
    }
}

#[derive(Debug)]
pub(super) struct Launcher<'a> {
    pub bin_dir: Option<&'a Path>,
    pub out: &'a Path,
    /// For the data of etcd, which an earlier run must not have left.
    pub scratch: TempDir,
}

impl Launcher<'_> {
    /// Runs `program subcommand --config FILE`. Its configuration and its log are called `name`.
    pub(super) fn start(
        &self,
        [program, subcommand]: [&str; 2],
        name: &str,
        settings: &Value,
        host: &Namespace,
    ) -> anyhow::Result<Program> {
        let config = self.out.join(format!("config/{name}.yaml"));
        fs::write(&config, format!("{settings:#}\n"))?;
        let mut command = process::product(program, self.bin_dir)?;
        command.args([subcommand, "--config"]).arg(config);
        let log = self.out.join(format!("logs/{name}.log"));
        host.enter(|| Program::start(name, command, &log))
    }

    /// Its own host reaches it where the lab finds every program's API.
    pub(super) fn start_etcd(
        &self,
        member: usize,
        suffix: &str,
        hosts: &[Namespace],
    ) -> anyhow::Result<Program> {
        let file =
            process::find("etcd").context("etcd is missing; install the etcd-server package")?;
        let name = |member: usize| format!("etcd{}", member + 1);
        let url = |member, port| format!("http://{}:{port}", etcd_address(member));
        let all = Vec::from_iter(
            (0..hosts.len()).map(|other| format!("{}={}", name(other), url(other, ETCD_PORT + 1))),
        );
        let (client, peer) = (url(member, ETCD_PORT), url(member, ETCD_PORT + 1));
        let mut command = process::command(&file)?;
        command.args(["--name", &name(member), "--initial-cluster", &all.join(",")]);
        command.args([
            "--listen-client-urls",
            &format!("{client},http://{HTTP}"),
            "--advertise-client-urls",
            &client,
        ]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.arg("--data-dir").arg(self.scratch.path().join(name(member)));
        let log = self.out.join(format!("logs/{}{suffix}.log", name(member)));
        hosts[member].enter(|| Program::start(&name(member), command, &log))
    }
}
