//! Explores many seeds, or prints the ladder of one.

use std::process::ExitCode;

use clap::Parser;

/// Runs the server's and the agents' machines in virtual time, with random users and faults.
#[derive(Debug, Parser)]
struct Arguments {
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// The first of them.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Print the ladder of this one seed instead.
    #[arg(long, conflicts_with_all = ["seeds", "from"])]
    seed: Option<u64>,
    /// Run crews that have no server.
    #[arg(long, conflicts_with = "seed")]
    off_network: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let seeds = arguments.from..arguments.from.saturating_add(arguments.seeds);
    let held = |tally: &dyn std::fmt::Debug| format!("every check held: {tally:#?}");
    let outcome = match arguments.seed {
        Some(seed) => mcptt_sim::trace(seed).map_err(|failure| failure.to_string()),
        None if arguments.off_network => {
            mcptt_sim::off_network::explore_all(seeds).map(|tally| held(&tally))
        }
        None => mcptt_sim::explore_all(seeds)
            .map(|tally| held(&tally))
            .map_err(|failure| failure.to_string()),
    };
    match outcome {
        Ok(report) => println!("{report}"),
        Err(failure) => {
            println!("{failure}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
