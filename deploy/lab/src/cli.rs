//! The command line. No runtime is started here: only a process with one thread may enter a user namespace.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{bench, demo, load, process, testbed};

#[derive(Debug, Parser)]
#[command(name = "mbms-lab", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Hold a group call on this machine, in which a listener loses multicast and misses nothing
    Demo(demo::Arguments),
    /// Play a scenario against the real programs, in network namespaces
    Run(testbed::Options),
    /// Put thousands of agents on a server, and report delay, loss, CPU and memory
    Load(load::Options),
    /// One process of the crowd
    #[command(hide = true)]
    LoadWorker,
    /// Measure speed and size against the targets, and beside other programs
    Bench(bench::Options),
    /// The loop that the benchmark holds bmsc against
    #[command(hide = true)]
    BareLoop(bench::fan_out::bare::Arguments),
}

pub fn main() -> ExitCode {
    // The testbed calls the lab by a program's name when that program is not installed beside it.
    match std::env::args_os().next().unwrap_or_default().to_str() {
        Some("bmsc") => return bmsc::cli::main(),
        Some("ue-agent") => return ue_agent::cli::main(),
        Some(process::TETHER) => return process::tether(),
        _ => {}
    }
    match Cli::parse().command {
        Command::Demo(arguments) => demo::main(&arguments),
        Command::Run(options) => testbed::main(&options),
        Command::Load(options) => load::main(&options),
        Command::LoadWorker => load::worker::main(),
        Command::Bench(options) => bench::main(&options),
        Command::BareLoop(arguments) => bench::fan_out::bare::main(&arguments),
    }
}
