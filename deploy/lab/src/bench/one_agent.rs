//! One agent among others: how soon it hears a call in progress, and what its own process costs.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::Instant;

use anyhow::ensure;
use serde_json::json;

use super::{Options, Row};
use crate::load::{Members, Order, Plan, Role, Trial};
use crate::process::{self, Program};

const VISITS: usize = 30;

#[derive(Debug)]
struct Sample {
    first_voice: [f64; 2],
    megabytes: f64,
    percent_of_a_core: f64,
}

/// Runs the real program as the group's last member, and measures it while it listens on MBMS.
fn listen(options: &Options, trial: &Trial) -> anyhow::Result<(f64, f64)> {
    let (access, speaker) = (&trial.site.access, UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?);
    let settings = json!({
        "user": access.user(trial.plan.ues.len() - 1),
        "password": access.password,
        "server": access.server,
        "ca": access.ca,
        "groups": [access.group(0)],
        "http": {"listen": "127.0.0.1:0"},
        "multicast": {"interface": access.interface},
        "audio": {"rtp_out": speaker.local_addr()?},
    });
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, settings.to_string())?;
    let mut command = process::product("ue-agent", None)?;
    command.args(["run", "--config"]).arg(file.path());
    let mut agent = Program::start("ue-agent", command, &options.log("ue-agent"))?;
    agent.wait_for_log(r#""channel":"mbms""#)?;
    let (began, before) = (Instant::now(), process::cpu_time(agent.id())?);
    sleep(options.window());
    let share = (process::cpu_time(agent.id())? - before).div_duration_f64(began.elapsed());
    speaker.set_nonblocking(true)?;
    ensure!(speaker.recv(&mut [0]).is_ok(), "the agent played nothing");
    Ok((process::resident_bytes(agent.id())? as f64 / 1e6, share * 100.0))
}

fn measure(options: &Options) -> anyhow::Result<Sample> {
    let mut plan = Plan::default();
    plan.add_group(Members {
        mbms: 18,
        unicast: 2,
        talks: true,
        visitors: 1,
        ..Members::default()
    });
    let mut trial = options.trial(plan)?;
    trial.gather(true)?;
    let one_long_burst = options.window() * 1000;
    let ((megabytes, percent_of_a_core), _) = trial.converse(one_long_burst, |trial| {
        trial.crowd.order(&Order::Visit(options.crowd(VISITS)))?;
        trial.crowd.order(&Order::Leave(Some(Role::Visitor)))?;
        listen(options, trial)
    })?;
    let first = trial.tally(None)?.first_voice.percentiles();
    Ok(Sample { first_voice: [first.p50, first.max], megabytes, percent_of_a_core })
}

pub(super) fn run(options: &Options) -> anyhow::Result<Vec<Row>> {
    let runs = options.repeated(|| measure(options))?;
    let row = |what: &str, unit, figure: fn(&Sample) -> f64| {
        Row::new(what, unit, runs.iter().map(figure))
    };
    let longest = format!("the same, longest of {}", options.crowd(VISITS));
    Ok(vec![
        row("joining to first voice, median", "ms", |s| s.first_voice[0]),
        row(&longest, "ms", |s| s.first_voice[1]).at_most(50.0),
        row("ue-agent's resident memory", "MB", |s| s.megabytes).at_most(15.0),
        row("its CPU while listening on MBMS", "% of a core", |s| s.percent_of_a_core).at_most(1.0),
    ])
}
