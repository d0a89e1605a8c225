//! What bmsc and ue-agent need of the operating system: SIP, UDP, multicast, files and telemetry.

pub mod config;
pub mod http;
pub mod interface;
pub mod multicast;
pub mod random;
pub mod sip;
pub mod telemetry;
pub mod tls;
pub mod udp;
