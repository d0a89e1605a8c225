//! The harness of the end-to-end tests: the real programs as processes, on loopback.
//!
//! A test starts a [`Bmsc`], perhaps with a [`Bearer`] or a [`Radio`], and then [`Agent`]s or
//! hand-driven [`Client`]s. Every wait has a deadline, and every failure is a panic. What a test has
//! started is killed when it is dropped, and its log is printed if the test is failing.
#![allow(clippy::unwrap_used, reason = "this is test code, where a panic is the report")]

mod agent;
mod bearer;
mod browser;
mod client;
mod cluster;
mod host;
mod http;
mod inbox;
mod lease;
mod process;
mod radio;
mod relay;
mod server;
mod settings;
pub mod sip;
mod site;
mod sniffer;
pub mod sound;
mod standard;
mod tools;
pub mod voice;
mod wait;

pub use serde_json::{Value, json};

pub use self::agent::{Agent, steady};
pub use self::bearer::Bearer;
pub use self::browser::{Browser, PLAIN_HOST};
pub use self::client::{Client, Dialog};
pub use self::cluster::{Etcd, groups_by_node};
pub use self::host::{Host, nft_counter};
pub use self::http::{Api, Events, Reply};
pub use self::inbox::{Datagram, Inbox, Port};
pub use self::lease::Lease;
pub use self::process::{Finished, Process, program};
pub use self::radio::Radio;
pub use self::relay::Relay;
pub use self::server::{Bmsc, USERS};
pub use self::site::{Burst, Site};
pub use self::sniffer::Sniffer;
pub use self::tools::{have, in_own_network, shell, skip};
pub use self::wait::{DEADLINE, wait_for, wait_until};
