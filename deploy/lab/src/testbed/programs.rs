//! Starts and stops bmsc and the agents, each in its host's namespace.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use anyhow::{Context, ensure};
use serde_json::Value;

use super::isolation::{self, Namespace};

/// A running program, which is killed when this is dropped.
#[derive(Debug)]
pub(super) struct Program {
    name: String,
    child: Child,
    log: PathBuf,
}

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
        let log = self.out.join(format!("logs/{name}.log"));
        let file = File::create(&log)?;
        let mut command = self.command(program)?;
        command.args([subcommand, "--config"]).arg(config).stdout(file.try_clone()?).stderr(file);
        let child =
            host.enter(|| command.spawn().with_context(|| format!("cannot run {program}")))?;
        Ok(Program { name: name.to_owned(), child, log })
    }

    fn command(&self, program: &str) -> anyhow::Result<Command> {
        let lab = std::env::current_exe()?;
        let file =
            self.bin_dir.map_or_else(|| lab.with_file_name(program), |dir| dir.join(program));
        if file.is_file() {
            return Ok(isolation::command(file));
        }
        ensure!(self.bin_dir.is_none(), "{} does not exist; check --bin-dir", file.display());
        // The lab holds both programs, and acts as the one whose name it is called by.
        let mut command = isolation::command(lab);
        command.arg0(program);
        Ok(command)
    }
}

impl Program {
    /// Fails, with the program's last words, if it has ended.
    pub(super) fn check_running(&mut self) -> anyhow::Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last = log.lines().last().unwrap_or_default();
        anyhow::bail!("{} ended with {status}: {last} (see {})", self.name, self.log.display())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // Either fails only for a program that has already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
