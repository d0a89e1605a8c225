//! The server's side of a call: who talks, and how each packet reaches each UE.

mod arbiter;
mod call;
mod lending;
mod parity;
mod settings;
mod streams;
mod subchannel;

use std::net::SocketAddr;

pub use self::call::{Call, CallEvent, Joiner, NotMapped, Resent, keep_alive_token};
pub use self::lending::{Demand, Loan, Pool};
pub use self::settings::{CallSettings, DeliverySettings, Fec, FloorSettings, Preempt};
use crate::Tmgi;
use crate::delivery::Port;

/// One participant of a call. The driver picks the numbers, and may use one again after a leave.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LegId(pub u32);

/// Where a call's packets go. The call knows participants and bearers; the driver knows sockets.
pub trait Downlink {
    /// The same bytes to each of `legs`.
    fn unicast(&mut self, legs: &[LegId], port: Port, packet: &[u8]);
    /// Once, to a port of the subchannel that this call has on a bearer.
    fn subchannel(&mut self, tmgi: Tmgi, to: SocketAddr, packet: &[u8]);
    /// Once, to a bearer's general purpose subchannel.
    fn general_purpose(&mut self, tmgi: Tmgi, packet: &[u8]);
}
