//! Demo and testbed for bmsc and ue-agent.

mod cli;
mod testbed;

pub use cli::main;
