//! GStreamer's `multiudpsink`, fed straight from `udpsrc` with no clock and no queue between.

use std::path::Path;

use super::{Contender, LOOPBACK, Stage, Talker, free_port};
use crate::process::{self, Program};

pub(super) fn start(stage: &Stage<'_>, launch: &Path) -> anyhow::Result<Contender> {
    let port = free_port()?;
    let clients: Vec<_> = stage.sinks.iter().map(ToString::to_string).collect();
    let mut command = process::command(launch)?;
    command
        .env("LC_ALL", "C")
        .args(["udpsrc", &format!("address={LOOPBACK}"), &format!("port={port}"), "!"])
        .args(["multiudpsink", "sync=false", "async=false", &format!("bind-address={LOOPBACK}")])
        .arg(format!("clients={}", clients.join(",")));
    let mut program = Program::start("GStreamer", command, &stage.options.log("gstreamer"))?;
    program.wait_for_log("Setting pipeline to PLAYING")?;
    Ok(Contender::new(program, Talker::new()?, (LOOPBACK, port).into()))
}
