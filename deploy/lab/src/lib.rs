//! Demo and testbed for bmsc and ue-agent.

mod cli;

pub use cli::main;
