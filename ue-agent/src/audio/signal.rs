//! Test signals, and how to recognise them after a lossy codec.

use std::f64::consts::TAU;

use mcptt_proto::terms::Packing;

use super::{Encoder, FRAME_SAMPLES, SAMPLE_RATE};

fn phase(hertz: f64, sample: usize) -> f64 {
    TAU * hertz * sample as f64 / f64::from(SAMPLE_RATE)
}

/// The payloads of a steady tone.
pub(super) fn tone(hertz: f64, amplitude: f64, frames: usize) -> Vec<Vec<u8>> {
    let sample = |n| (amplitude * phase(hertz, n).sin()) as i16;
    let samples: Vec<_> = (0..frames * FRAME_SAMPLES).map(sample).collect();
    Encoder::new(Packing::default()).payloads(&samples).collect()
}

/// A vowel of sorts: the harmonics of a gliding pitch, swelling and fading.
pub(super) fn voice(samples: usize) -> Vec<i16> {
    let sample = |n| {
        let pitch = phase(140.0, n) + 8.0 * phase(2.0, n).sin();
        let harmonics: f64 = (1..20).map(f64::from).map(|k| (k * pitch).sin() / k).sum();
        (harmonics * (4000.0 + 2000.0 * phase(3.0, n).sin())) as i16
    };
    (0..samples).map(sample).collect()
}

/// The amplitude of one frequency.
pub(super) fn level(samples: &[i16], hertz: f64) -> f64 {
    let along = |wave: fn(f64) -> f64| -> f64 {
        samples.iter().enumerate().map(|(n, &s)| f64::from(s) * wave(phase(hertz, n))).sum()
    };
    2.0 * along(f64::sin).hypot(along(f64::cos)) / samples.len() as f64
}

/// The best correlation at any delay that the codec could cause.
pub(super) fn likeness(original: &[i16], decoded: &[i16]) -> f64 {
    let dot = |a: &[i16], b: &[i16]| -> f64 {
        a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
    };
    let scale = (dot(original, original) * dot(decoded, decoded)).sqrt();
    (0..FRAME_SAMPLES / 2).map(|lag| dot(original, &decoded[lag..]) / scale).fold(0.0, f64::max)
}
