//! MCPTT wire formats and state machines, with no sockets, clock or threads.

pub mod amr;
pub mod body;
pub mod id;
pub mod terms;
pub mod tmgi;

pub use id::{Domain, GroupId, Priority, Ssrc, UserId};
pub use tmgi::Tmgi;
