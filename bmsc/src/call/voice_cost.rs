//! Samples the CPU time that a call spends on a voice packet.

use std::time::Duration;

use mcptt_net::telemetry::thread_cpu_time;
use mcptt_net::udp::Received;
use mcptt_proto::wire::is_control;

use crate::metrics::Metrics;

/// Reading the clock is a system call, so only one packet in this many is timed.
const ONE_IN: u32 = 4;
/// 2^32 over the golden ratio. Its multiples are spread evenly and have no period, so the sample
/// cannot fall into step with the packets that end an FEC block.
const STRIDE: u32 = 0x9e37_79b9;

#[derive(Debug, Default)]
pub(super) struct VoiceCost {
    phase: u32,
    /// The thread's clock when the packet that is being timed had been read.
    began: Option<Duration>,
}

impl VoiceCost {
    /// The voice port has given this. No `await` may come before [`end`](Self::end), since the
    /// task could move to another thread.
    pub(super) fn begin(&mut self, received: Received, buffer: &[u8]) {
        if matches!(received, Received::Packet { len, .. } if !is_control(&buffer[..len])) {
            self.phase = self.phase.wrapping_add(STRIDE);
            self.began = (self.phase <= u32::MAX / ONE_IN).then(thread_cpu_time);
        }
    }

    /// The packet has been dropped, so it was no voice of this call.
    pub(super) fn discard(&mut self) {
        self.began = None;
    }

    pub(super) fn end(&mut self, metrics: &Metrics) {
        if let Some(began) = self.began.take() {
            metrics.voice_cpu.inc_by(thread_cpu_time().saturating_sub(began).as_secs_f64());
            metrics.voice_cpu_packets.inc();
        }
    }
}
