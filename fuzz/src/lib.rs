//! One module for each fuzz target. Its `run` panics on a fault, and its `seeds` are sound inputs.

pub mod body;
pub mod call;
pub mod off_network;
pub mod settings;
pub mod sip;
pub mod srtp;
pub mod wav;
mod world;

use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A fuzzer's input, taken a little at a time. Past its end, everything is zero or empty.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or_default()
    }

    /// As many bytes as the two before them say.
    fn packet(&mut self) -> &'a [u8] {
        let length = usize::from(u16::from_be_bytes([self.byte() & 7, self.byte()]));
        self.0.split_off(..length.min(self.0.len())).unwrap_or_default()
    }
}

/// What [`Input::packet`] reads.
fn with_length(packet: &[u8]) -> Vec<u8> {
    [&(packet.len() as u16).to_be_bytes(), packet].concat()
}
