//! The device sidecar: moves its downlink between unicast and multicast without losing a frame.
//!
//! [`Agent::start`] runs one from a [`Config`], and its [`Handle`] does all that the HTTP API does.
//! An agent is one task for registration, bearers and `rtp_in`, and one for each group.

mod access;
mod agent;
mod antenna;
pub mod audio;
mod backoff;
mod bearers;
pub mod cli;
pub mod config;
mod context;
mod doctor;
mod event;
mod group;
mod handle;
mod http;
mod inbox;
mod metrics;
mod microphone;
mod off_network;
mod page;
mod receive;
mod registration;
mod signalling;
mod stations;
mod status;
mod talk;

pub use agent::{Agent, StartError};
pub use antenna::Antenna;
pub use config::Config;
pub use event::AgentEvent;
pub use handle::{ControlError, Handle, PressRequest, PressResult};
pub use status::{BearerStatus, GroupStatus, Status};
pub use talk::{Stopped, TalkRequest, TalkResult};
