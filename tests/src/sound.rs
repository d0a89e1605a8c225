//! Tones to talk with, and how to find them again in what an agent has recorded.

use std::f64::consts::TAU;

use serde_json::Value;
use ue_agent::audio::{FRAME_SAMPLES, SAMPLE_RATE, wav};

use crate::{Agent, wait_for};

const AMPLITUDE: f64 = 6000.0;

fn phase(hertz: f64, sample: usize) -> f64 {
    TAU * hertz * sample as f64 / f64::from(SAMPLE_RATE)
}

pub fn tone(hertz: f64, frames: usize) -> Vec<i16> {
    (0..frames * FRAME_SAMPLES).map(|n| (AMPLITUDE * phase(hertz, n).sin()) as i16).collect()
}

/// Whether each 100 ms of the sound holds that tone, at a third of its level or more.
pub fn holds_tone(samples: &[i16], hertz: f64) -> Vec<bool> {
    let holds = |part: &[i16]| {
        let along = |wave: fn(f64) -> f64| -> f64 {
            part.iter().enumerate().map(|(n, &s)| f64::from(s) * wave(phase(hertz, n))).sum()
        };
        2.0 * along(f64::sin).hypot(along(f64::cos)) / part.len() as f64 > AMPLITUDE / 3.0
    };
    samples.chunks_exact(5 * FRAME_SAMPLES).map(holds).collect()
}

impl Agent {
    /// Posts a tone to `/v1/talk`, and gives the result.
    #[track_caller]
    pub fn talk_tone(&self, hertz: f64, frames: usize) -> Value {
        self.api.request("POST", "/v1/talk", &wav::encode(&tone(hertz, frames)).unwrap()).json()
    }

    /// Waits until a file in `audio.record: heard` has a name that ends so, and this many frames.
    #[track_caller]
    pub fn recording(&self, ending: &str, frames: usize) -> Vec<i16> {
        wait_for(&format!("{frames} frames in *{ending}"), || {
            let files = std::fs::read_dir(self.folder.path().join("heard")).ok()?.flatten();
            let mut named = files.filter(|file| file.path().to_string_lossy().ends_with(ending));
            let samples = wav::read(&std::fs::read(named.next()?.path()).ok()?).ok()?;
            (samples.len() >= frames * FRAME_SAMPLES).then_some(samples)
        })
    }
}
