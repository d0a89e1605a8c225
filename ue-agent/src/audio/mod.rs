//! Sound as samples: WAV files, the AMR-WB codec, mixing and recording.
//!
//! Samples are always 16 kHz, mono, 16-bit. All but the [`Recorder`] blocks its caller while it works.

mod codec;
mod mixer;
mod recorder;
#[cfg(test)]
mod signal;
mod take;
pub mod wav;

pub use codec::{Bitrate, Decoder, Encoder};
pub use mixer::{Heard, Mixer, MixerError};
pub use recorder::{Recorder, RecorderCounts};

use mcptt_proto::amr;

pub const SAMPLE_RATE: u32 = amr::CLOCK_RATE;
/// Samples in one frame of 20 ms.
pub const FRAME_SAMPLES: usize = amr::FRAME_TICKS as usize;
