//! A stand-in for radio coverage, where the network cannot take multicast away from one socket.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// While it is blocked, multicast datagrams are discarded as they are read, below all of the
/// agent's logic, which sees only silence. Clones are the same antenna.
#[derive(Debug, Clone, Default)]
pub struct Antenna(Arc<AtomicBool>);

impl Antenna {
    pub fn set_blocked(&self, blocked: bool) {
        self.0.store(blocked, Relaxed);
    }

    pub fn is_blocked(&self) -> bool {
        self.0.load(Relaxed)
    }
}
