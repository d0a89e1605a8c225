//! Keeps a run apart from the machine, in namespaces that the kernel removes when the lab ends.
//!
//! The lab starts itself again as the first process of a new PID namespace, and hands it the
//! scenario through a pipe. When the outer process dies, by whatever signal, the pipe closes and
//! the inner one exits. The kernel then kills the programs, and nothing else holds their networks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::{env, thread};

use anyhow::{Context, anyhow};
use mcptt_net::config::Document;
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

use super::scenario::Scenario;

const FORBIDDEN: &str = "this system does not let the lab make namespaces. Run it with sudo, or \
    allow user namespaces (sysctl user.max_user_namespaces above 0, and on Ubuntu \
    kernel.apparmor_restrict_unprivileged_userns=0). A container needs --privileged";

/// Runs this command again inside new namespaces, and returns its exit status.
pub(super) fn run_inside(scenario: &Scenario) -> anyhow::Result<u8> {
    // Root is better off without a user namespace, where it could not read other users' files.
    if unshare(CloneFlags::CLONE_NEWPID).is_err() {
        become_root().context(FORBIDDEN)?;
    }
    let mut arguments = env::args_os().skip(1);
    let mut inner = Command::new(env::current_exe()?)
        .args(arguments.next())
        .arg("--isolated")
        .args(arguments)
        .stdin(Stdio::piped())
        .spawn()
        .context("cannot start the lab inside its namespaces")?;
    let mut lifeline = inner.stdin.take().expect("standard input is piped");
    // If it has already failed, it has said why, and its status follows.
    let _ = writeln!(lifeline, "{}", serde_json::to_string(scenario)?);
    let status = inner.wait()?;
    let code = status.code().and_then(|code| u8::try_from(code).ok());
    code.ok_or_else(|| anyhow!("the run was ended by {status}"))
}

fn become_root() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWPID)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

/// Leaves the machine's network, takes the scenario, and ends the process when the outer one ends.
pub(super) fn settle_in() -> anyhow::Result<Scenario> {
    unshare(CloneFlags::CLONE_NEWNET).context(FORBIDDEN)?;
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(super::COULD_NOT_RUN.into());
    });
    Ok(Document::from_json(line.as_bytes())?.parse()?)
}

/// One host's network. It has no name, and lasts as long as this value or a process in it.
#[derive(Debug)]
pub(super) struct Namespace(File);

impl Namespace {
    pub(super) fn new() -> anyhow::Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; see sysctl user.max_net_namespaces")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
    }

    /// Sockets that `work` opens and processes that it starts stay in this namespace.
    pub(super) fn enter<T: Send>(
        &self,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a host's namespace")?;
            work()
        })
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A command that the terminal's Ctrl-C passes by, so that the run ends in one way only.
pub(super) fn command(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.process_group(0).stdin(Stdio::null());
    command
}
