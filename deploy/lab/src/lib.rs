//! Demo and testbed for bmsc and ue-agent.

mod bench;
mod cli;
mod demo;
mod process;
mod testbed;

pub use cli::main;
