//! The bounds on what a peer can make us hold, and counts of what was turned away.

use std::time::Duration;

/// Bytes in one message. A larger request gets 413, and ends its TCP or TLS connection.
pub const MAX_MESSAGE: usize = 64 * 1024;
/// A larger request to a `udp://` target tries TCP first (RFC 3261 18.1.1).
pub const MAX_UDP_REQUEST: usize = 1300;
/// Accepted TCP, TLS and QUIC connections together. One more is closed at once.
pub const MAX_CONNECTIONS: usize = 50_000;
/// QUIC handshakes under way. Beyond them one is let in each [`HANDSHAKE_SPACING`], and the rest refused.
pub const MAX_HANDSHAKES: usize = 128;
pub const HANDSHAKE_SPACING: Duration = Duration::from_millis(10);
/// Our header in the 200 to a REGISTER: the seconds over which those who are refused should spread
/// their next tries. Only the server knows how large the crowd may be.
pub const RETRY_SPREAD: &str = "Retry-Spread";
/// Requests that await their final response. One more gets 503.
pub const MAX_PENDING: usize = 16_384;
/// Server transactions, with the answered ones that linger to absorb repeats. One more gets 503.
pub const MAX_TRANSACTIONS: usize = 200_000;
/// Messages waiting to be written to one connection. One more request fails as congested.
pub const MAX_WRITE_QUEUE: usize = 256;
/// Transactions that a QUIC peer may have open at once; its further ones wait their turn.
pub const MAX_QUIC_STREAMS: u32 = 100;
/// The time allowed for a handshake, or to read or write one message once it has begun.
pub const SLOW_TIMEOUT: Duration = Duration::from_secs(10);
/// An accepted connection is closed after this long without a message, until a request on it
/// other than OPTIONS or CANCEL has had a 2xx.
pub const STRANGER_TIMEOUT: Duration = Duration::from_secs(40);
/// An INVITE of ours that has no final response by now is cancelled.
pub const RING_TIMEOUT: Duration = Duration::from_secs(180);

/// The bounds that an endpoint may set for itself. Each defaults to the constant of its name.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub max_connections: usize,
    pub max_pending: usize,
    pub slow_timeout: Duration,
    pub stranger_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: MAX_CONNECTIONS,
            max_pending: MAX_PENDING,
            slow_timeout: SLOW_TIMEOUT,
            stranger_timeout: STRANGER_TIMEOUT,
        }
    }
}

/// Totals since the endpoint was bound, and two present levels.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub struct Counters {
    /// Well-formed requests and responses, repeats included.
    pub received: u64,
    /// Garbage, truncated or invalid messages, and failed handshakes.
    pub malformed: u64,
    /// Messages over [`MAX_MESSAGE`].
    pub oversized: u64,
    /// Requests refused with 503.
    pub overloaded: u64,
    /// Connections refused because there were too many.
    pub refused_connections: u64,
    /// Connections and streams ended for being slow or idle.
    pub timed_out: u64,
    /// Accepted connections that are open now.
    pub connections: usize,
    /// Client and server transactions that exist now.
    pub transactions: usize,
}
