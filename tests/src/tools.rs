//! Outside tools and network namespaces, without which a test is skipped, or under CI fails.

use std::io::Write;
use std::process::Command;

use crate::Process;

/// Set for a test that has been run again inside its namespace.
const INSIDE: &str = "END_TO_END_OWN_NETWORK";

fn test_name() -> String {
    std::thread::current().name().expect("the test runner names its threads").to_owned()
}

/// Says that this test cannot run here. Under `CI=true` that is a failure.
pub fn skip(why: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot run under CI: {why}");
    // The test runner would swallow an eprintln! of a test that passes.
    _ = writeln!(std::io::stderr(), "SKIPPED {}: {why}", test_name());
}

/// Whether all these tools are on the path. If not, the test is skipped and must return.
pub fn have(tools: &[&str]) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_there = |tool| std::env::split_paths(&path).any(|folder| folder.join(tool).is_file());
    let missing = tools.iter().find(|tool| !is_there(**tool));
    missing.inspect(|tool| skip(&format!("{tool} is not installed"))).is_none()
}

/// Runs a script that must succeed, and gives its standard output.
#[track_caller]
pub fn shell(script: &str) -> String {
    let finished = Process::run(Command::new("sh").args(["-ec", script]));
    assert_eq!(finished.code, Some(0), "{script}: {}", finished.stderr);
    finished.stdout
}

/// Runs `test` as root of a new network namespace that has only `lo`, by running the calling test
/// again under `unshare`. Whatever it starts or mounts ends with it.
pub fn in_own_network(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        shell("ip link set lo up");
        return test();
    }
    if !have(&["unshare", "ip"]) {
        return;
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", "--mount", "--pid", "--kill-child"]);
        command
    };
    let trial = Process::run(unshare().args(["ip", "link", "set", "lo", "up"]));
    if trial.code != Some(0) {
        return skip(&format!("no user namespaces: {}", trial.stderr.trim()));
    }
    let (mut again, name) = (unshare(), test_name());
    again.arg(std::env::current_exe().unwrap()).args(["--exact", &name]).env(INSIDE, "1");
    let inner = Process::run(&mut again);
    let passed = inner.code == Some(0) && inner.stdout.contains(" 1 passed");
    assert!(passed, "in its own network:\n{}{}", inner.stdout, inner.stderr);
    _ = std::io::stderr().write_all(inner.stderr.as_bytes());
}
