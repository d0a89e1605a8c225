//! Runs the server's and the agents' machines together in virtual time, from a seed.
//!
//! [`Sim`] is one call, driven by a script. [`explore`] drives it by chance. Either way, every step
//! is checked against the promises in `checks/`, and a broken one comes with a ladder of messages.

mod checks;
mod explore;
mod ladder;
mod link;
mod network;
pub mod off_network;
mod script;
mod setup;
mod ue;
mod world;

use std::time::Duration;

pub use self::explore::{AGREE_WITHIN, Failure, Tally, explore, explore_all, trace};
pub use self::link::Link;
pub use self::setup::{Setup, User};
pub use self::ue::{Frame, Heard, Ue};
pub use self::world::Sim;

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
