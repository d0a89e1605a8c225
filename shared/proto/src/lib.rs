//! MCPTT wire formats and state machines, with no sockets, clock or threads.

pub mod amr;
pub mod body;
pub mod deadline;
pub mod delivery;
pub mod id;
mod sequencer;
pub mod server;
pub mod srtp;
pub mod terms;
pub mod tmgi;
pub mod ue;
pub mod wire;

pub use id::{Domain, GroupId, Priority, Ssrc, UserId};
pub use tmgi::Tmgi;
