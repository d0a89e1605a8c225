//! What the talkers say, in AMR-WB.

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::ensure;
use mcptt_proto::terms::VoiceFormat;
use ue_agent::audio::{Encoder, SAMPLE_RATE, wav};

pub(super) const FRAME: Duration = Duration::from_millis(20);
const TURNS: usize = 3;
/// A file is repeated to fill a turn of this many samples, or if it fills two, shared out.
const TURN_SAMPLES: usize = 5 * SAMPLE_RATE as usize;
/// Above ten minutes of 96 kHz stereo in 64-bit samples.
const MAX_FILE: u64 = 1 << 30;

const MESSAGES: [(&[u8], &str); TURNS] = [
    (include_bytes!("../../speech/1.wav"), "Engine four is on scene with heavy black smoke..."),
    (include_bytes!("../../speech/2.wav"), "Command to all crews, take the hose line up..."),
    (include_bytes!("../../speech/3.wav"), "Ladder two copies, we are heading up..."),
];

/// One talk burst.
#[derive(Debug, Clone)]
pub(super) struct Turn {
    pub(super) caption: String,
    pub(super) samples: Arc<[i16]>,
    payloads: OnceLock<Vec<Vec<u8>>>,
}

impl Turn {
    fn new(caption: String, samples: &[i16]) -> Self {
        Self { caption, samples: samples.into(), payloads: OnceLock::new() }
    }

    /// One frame in each. Encoded at the first call, which a served demo never makes.
    pub(super) fn payloads(&self) -> &[Vec<u8>] {
        let encode =
            || Encoder::new(VoiceFormat::default().packing).payloads(&self.samples).collect();
        self.payloads.get_or_init(encode)
    }

    pub(super) fn length(&self) -> Duration {
        FRAME * self.payloads().len() as u32
    }
}

pub(super) fn built_in() -> Vec<Turn> {
    let turn = |(bytes, words)| {
        let samples = wav::read(bytes).expect("the built-in files are sound");
        Turn::new(format!("\"{words}\""), &samples)
    };
    MESSAGES.map(turn).into()
}

pub(super) fn from_file(path: &Path) -> anyhow::Result<Vec<Turn>> {
    let mut bytes = Vec::new();
    let size = std::fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(size as u64 <= MAX_FILE, "the limit is 1 GiB and {} minutes", wav::MAX_MINUTES);
    let samples = wav::read(&bytes)?;
    ensure!(!samples.is_empty(), wav::WavError::Empty);
    Ok(share_out(&samples))
}

fn share_out(samples: &[i16]) -> Vec<Turn> {
    if samples.len() < 2 * TURN_SAMPLES {
        let times = TURN_SAMPLES.div_ceil(samples.len());
        let caption =
            if times == 1 { "your file".into() } else { format!("your file, {times} times") };
        return vec![Turn::new(caption, &samples.repeat(times)); TURNS];
    }
    let parts = samples.chunks(samples.len().div_ceil(TURNS)).zip(1..);
    parts.map(|(part, number)| Turn::new(format!("part {number} of your file"), part)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_of_each_turn(seconds: usize) -> Vec<u64> {
        let turns = share_out(&vec![0; seconds * SAMPLE_RATE as usize]);
        turns.iter().map(|turn| turn.length().as_secs()).collect()
    }

    #[test]
    fn short_file_is_repeated_whole_and_a_long_one_is_shared_out() {
        assert_eq!(seconds_of_each_turn(2), [6, 6, 6]);
        assert_eq!(seconds_of_each_turn(12), [4, 4, 4]);
    }
}
