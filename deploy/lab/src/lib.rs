//! Demo and testbed for bmsc and ue-agent.

mod cli;
mod demo;
mod testbed;

pub use cli::main;
