//! Child processes that end with the lab however it ends, and what they cost.
//!
//! Each child starts as the lab under the name [`TETHER`], asks the kernel to kill it when its
//! parent goes, and then becomes the program. It keeps that request, and its process id.

use std::convert::Infallible;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, bail, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

pub(crate) const TETHER: &str = "mbms-lab-tether";
/// How long a program may take to get ready, on a busy machine.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

/// A command for [`Program::start`], to which the caller adds the program's arguments.
pub(crate) fn command(file: &Path) -> anyhow::Result<Command> {
    tethered(file, file.as_os_str())
}

/// The same for `bmsc` or `ue-agent`: from `bin_dir`, or else from beside the lab.
pub(crate) fn product(program: &str, bin_dir: Option<&Path>) -> anyhow::Result<Command> {
    let lab = env::current_exe()?;
    let file = bin_dir.map_or_else(|| lab.with_file_name(program), |dir| dir.join(program));
    if file.is_file() {
        return command(&file);
    }
    ensure!(bin_dir.is_none(), "{} does not exist; check --bin-dir", file.display());
    // The lab holds both programs, and acts as the one whose name it is called by.
    tethered(&lab, program.as_ref())
}

fn tethered(file: &Path, name: &OsStr) -> anyhow::Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.arg0(TETHER).arg(std::process::id().to_string()).arg(file).arg(name);
    // The terminal's Ctrl-C passes it by, so that a run ends in one way only.
    command.process_group(0).stdin(Stdio::null());
    Ok(command)
}

/// What the lab does when it is called [`TETHER`].
pub(crate) fn tether() -> ExitCode {
    let become_program = || -> anyhow::Result<Infallible> {
        let mut arguments = env::args_os().skip(1);
        let mut next = || arguments.next().context("too few arguments");
        let (parent, file, name) = (next()?, next()?, next()?);
        set_pdeathsig(Signal::SIGKILL)?;
        ensure!(parent == *parent_id().to_string(), "the lab has already ended");
        let error = Command::new(&file).arg0(name).args(arguments).exec();
        bail!("cannot run {}: {error}", file.display())
    };
    let Err(error) = become_program();
    eprintln!("{error:#}");
    ExitCode::FAILURE
}

/// Where an outside program is installed, if it is.
pub(crate) fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.is_file())
}

/// Lets the lab, and what it starts from now on, open as many files as the system allows.
pub(crate) fn allow_open_files(needed: usize) -> anyhow::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        most >= needed as u64,
        "this needs {needed} open files and may have {most}; raise `ulimit -Hn`, or run it smaller"
    );
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

/// The processor time that all threads of a process have used, in the kernel and outside it.
pub(crate) fn cpu_time(pid: u32) -> anyhow::Result<Duration> {
    let time = clock_getcpuclockid(Pid::from_raw(pid.try_into()?)).and_then(|clock| clock.now());
    Ok(time.with_context(|| format!("cannot read the CPU time of process {pid}"))?.into())
}

pub(crate) fn resident_bytes(pid: u32) -> anyhow::Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    Ok(1024 * kibibytes.with_context(|| format!("cannot read the memory of process {pid}"))?)
}

/// A running program, which is killed when this is dropped.
#[derive(Debug)]
pub(crate) struct Program {
    name: String,
    child: Child,
    log: PathBuf,
    /// Keeps alive the thread that started it: to the kernel, that thread is the parent.
    _parent: mpsc::Sender<Infallible>,
}

impl Program {
    /// Starts it in the calling thread's network namespace. All that it prints goes to `log`.
    pub(crate) fn start(name: &str, mut command: Command, log: &Path) -> anyhow::Result<Self> {
        let file = File::create(log).with_context(|| format!("cannot write {}", log.display()))?;
        command.stdout(file.try_clone()?).stderr(file);
        let ((report, started), (parent, dropped)) = (mpsc::channel(), mpsc::channel());
        thread::spawn(move || {
            _ = report.send(command.spawn());
            _ = dropped.recv();
        });
        let child = started.recv()?.with_context(|| format!("cannot run {name}"))?;
        Ok(Self { name: name.to_owned(), child, log: log.to_owned(), _parent: parent })
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        // Once it has been waited for, its id may be another's.
        self.check_running()?;
        Ok(kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }

    /// Fails, with the program's last words, if it has ended.
    pub(crate) fn check_running(&mut self) -> anyhow::Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last = log.lines().last().unwrap_or_default();
        bail!("{} ended with {status}: {last} (see {})", self.name, self.log.display())
    }

    /// Waits until it has printed `words`.
    pub(crate) fn wait_for_log(&mut self, words: &str) -> anyhow::Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !String::from_utf8_lossy(&fs::read(&self.log)?).contains(words) {
            self.check_running()?;
            let (name, log) = (&self.name, self.log.display());
            ensure!(Instant::now() < deadline, "{name} did not get ready (see {log})");
            thread::sleep(POLL);
        }
        Ok(())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // Either fails only for a program that has already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
