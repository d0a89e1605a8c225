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
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let outcome = match arguments.seed {
        Some(seed) => mcptt_sim::trace(seed),
        None => {
            mcptt_sim::explore_all(arguments.from..arguments.from.saturating_add(arguments.seeds))
                .map(|tally| format!("every check held: {tally:#?}"))
        }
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
