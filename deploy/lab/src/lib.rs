//! Demo and testbed for bmsc and ue-agent.

mod bench;
mod cli;
mod demo;
mod load;
mod process;
mod stamps;
mod testbed;

pub use cli::main;
