//! The network function: arbitrates who talks, and sends a group's voice once over multicast.
//!
//! One task does the signalling that concerns users, one task owns each call, and one each bearer.
//! They share only a [`Directory`], which is replaced whole when it changes.

mod api;
mod bearer;
mod call;
mod capacity;
mod catalogue;
pub mod cli;
mod cluster;
pub mod config;
mod console;
mod directory;
mod events;
mod media_threads;
mod metrics;
mod refusal;
mod server;
mod services;
mod signalling;
mod store;
mod usage;

pub use self::cluster::etcd::EtcdError;
pub use self::config::Config;
pub use self::directory::{Directory, Fault};
pub use self::server::{Server, StartError};
#[cfg(feature = "fuzzing")]
pub use self::signalling::digest::check_digest;
pub use self::store::StoreError;
