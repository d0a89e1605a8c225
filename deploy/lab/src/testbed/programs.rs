//! Starts bmsc and the agents, each in its host's namespace.

use std::fs;
use std::path::Path;

use serde_json::Value;

use super::isolation::Namespace;
use crate::process::{self, Program};

#[derive(Debug)]
pub(super) struct Launcher<'a> {
    pub bin_dir: Option<&'a Path>,
    pub out: &'a Path,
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
}
