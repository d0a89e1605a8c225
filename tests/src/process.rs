//! A child process that is killed on drop, and whose output is shown if the test fails.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::wait::{wait_for, within};

/// The longest that a program is given to end by itself.
const RUN_TIME: Duration = Duration::from_secs(180);
const LINES_SHOWN: usize = 80;

/// The command for `bmsc`, `ue-agent` or `mbms-lab`.
pub fn program(name: &str) -> Command {
    let path = std::env::var_os("CARGO_BIN_EXE_program-under-test").map(Into::into);
    let beside = || std::env::current_exe().unwrap().with_file_name("../program-under-test");
    let mut command = Command::new(path.unwrap_or_else(beside));
    command.arg0(name).env("PROGRAM_UNDER_TEST", name).env_remove("RUST_LOG");
    command
}

#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    output: TempDir,
}

/// What a program left behind. `code` is `None` if a signal ended it.
#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn spawn(name: &str, command: &mut Command) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        command.stdin(Stdio::null()).stdout(file("stdout")).stderr(file("stderr"));
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Self { name: name.to_owned(), child, output }
    }

    /// Runs a command to its end.
    pub fn run(command: &mut Command) -> Finished {
        Self::spawn(&format!("{command:?}"), command).finish()
    }

    /// Waits for it to end by itself.
    pub fn finish(&mut self) -> Finished {
        let status = within(RUN_TIME, || self.ended());
        let code = status.unwrap_or_else(|| panic!("{} does not end", self.name)).code();
        Finished { code, stdout: self.stdout(), stderr: self.log() }
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Sends a signal, such as `SIGHUP`, unless the process has ended.
    pub fn signal(&mut self, name: &str) {
        if self.ended().is_none() {
            let signal: Signal = name.parse().unwrap();
            kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
        }
    }

    /// Sends SIGSTOP, and returns only once all its threads have stopped.
    pub fn freeze(&mut self) {
        self.signal("SIGSTOP");
        let pid = Pid::from_raw(self.child.id().cast_signed());
        waitpid(pid, Some(WaitPidFlag::WUNTRACED)).unwrap();
    }

    /// Asks it to stop in good order, and waits.
    pub fn stop(&mut self) -> Finished {
        self.signal("SIGTERM");
        self.finish()
    }

    /// Ends it as a crash would.
    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn stdout(&self) -> String {
        read(&self.output.path().join("stdout"))
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        read(&self.output.path().join("stderr"))
    }

    /// Waits for a line of the log that holds `text`, and gives what follows it on that line.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) -> String {
        wait_for(&format!("{} to log {text:?}", self.name), || {
            let (ended, log) = (self.ended(), self.log());
            let rest = log.split_once(text).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(rest.is_some() || ended.is_none(), "{} has ended: {ended:?}", self.name);
            rest.map(|(line, _)| line.to_owned())
        })
    }
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.stdout() + &self.log();
            let lines: Vec<_> = output.lines().collect();
            let last = &lines[lines.len().saturating_sub(LINES_SHOWN)..];
            eprintln!("--- {} ---\n{}", self.name, last.join("\n"));
        }
    }
}
