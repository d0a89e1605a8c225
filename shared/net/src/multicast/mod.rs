//! IP multicast on one chosen interface, whatever the routing table says.
//!
//! Sending, and receiving IPv6, tie a socket to its interface. With no privileges, that takes Linux 5.7 or later.
//! Linux carries no IPv6 multicast on the loopback interface.

mod egress;
mod membership;
mod tunnel;

use std::io;
use std::net::IpAddr;

pub use self::egress::{Egress, Marking};
pub use self::membership::Membership;
use crate::interface::InterfaceError;

#[derive(Debug, thiserror::Error)]
pub enum MulticastError {
    #[error(transparent)]
    Interface(#[from] InterfaceError),
    #[error("{0} is not a multicast address; use one in 224.0.0.0/4 or ff00::/8")]
    NotMulticast(IpAddr),
    #[error("the source {sender} and the group {group} must both be IPv4, or both IPv6")]
    MixedFamilies { sender: IpAddr, group: IpAddr },
    #[error("interface {0} is down")]
    Down(String),
    #[error("interface {interface} has no address from which to send to {group}; give it one")]
    NoAddress { interface: String, group: IpAddr },
    #[error("cannot use {group} through {through}: {cause}")]
    Socket { group: IpAddr, through: String, cause: io::Error },
}

fn check(group: IpAddr, sender: Option<IpAddr>) -> Result<(), MulticastError> {
    match sender {
        _ if !group.is_multicast() => Err(MulticastError::NotMulticast(group)),
        Some(sender) if sender.is_ipv4() != group.is_ipv4() => {
            Err(MulticastError::MixedFamilies { sender, group })
        }
        _ => Ok(()),
    }
}
