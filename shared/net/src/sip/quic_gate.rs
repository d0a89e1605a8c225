//! Keeps a crowd's handshakes from all running at once. They would outlast their clients' patience
//! and start again, and none would end.

use std::sync::Arc;
use std::time::Instant;

use super::limits::{HANDSHAKE_SPACING, MAX_HANDSHAKES};

/// Held for as long as a handshake runs.
pub(super) type Ticket = Arc<()>;

#[derive(Debug, Default)]
pub(super) struct Gate {
    running: Ticket,
    last: Option<Instant>,
}

impl Gate {
    /// Some pass even when it is full, so that handshakes which are left hanging cannot close it.
    pub(super) fn pass(&mut self, now: Instant) -> Option<Ticket> {
        let is_full = Arc::strong_count(&self.running) > MAX_HANDSHAKES;
        if is_full && self.last.is_some_and(|last| now < last + HANDSHAKE_SPACING) {
            return None;
        }
        self.last = Some(now);
        Some(self.running.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_gate_lets_one_through_for_each_that_ends_and_a_trickle_besides() {
        let (mut gate, now) = (Gate::default(), Instant::now());
        let mut running = Vec::from_iter(std::iter::from_fn(|| gate.pass(now)));
        assert_eq!(running.len(), MAX_HANDSHAKES);
        running.pop();
        running.extend(std::iter::from_fn(|| gate.pass(now)));
        assert_eq!(running.len(), MAX_HANDSHAKES);
        running.extend(std::iter::from_fn(|| gate.pass(now + HANDSHAKE_SPACING)));
        assert_eq!(running.len(), MAX_HANDSHAKES + 1);
    }
}
