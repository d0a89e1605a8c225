//! What can go wrong in SIP, short of a refusal, which is a response.

use std::net::SocketAddr;

use super::{Target, Transport};

/// Why there is no listener, connection, response or ACK.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen for SIP over {transport} on {address}: {cause}")]
    Bind { transport: Transport, address: SocketAddr, cause: std::io::Error },
    #[error("cannot reach {target}: {cause}")]
    Connect { target: Target, cause: std::io::Error },
    #[error("cannot send: {0}")]
    Io(#[from] std::io::Error),
    #[error("the peer did not answer in time")]
    Timeout,
    #[error("the connection is closed")]
    Closed,
    #[error("the peer is not reading what was already sent to it")]
    Congested,
    #[error("the caller cancelled before the answer")]
    Cancelled,
    #[error("a message of {0} bytes is over the limit of {max}", max = super::limits::MAX_MESSAGE)]
    TooLarge(usize),
    #[error("not valid SIP: {0}")]
    Invalid(String),
}
