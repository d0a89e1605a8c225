//! WAV files: any ordinary one in, 16 kHz mono out.
//!
//! hound writes them. Its reader refuses streamed lengths and 64-bit floats, so reading is done here.

use std::io::Cursor;
use std::ops::RangeInclusive;
use std::path::Path;

use hound::{SampleFormat, WavSpec, WavWriter};
use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Fft, FixedSync, Resampler};

use super::SAMPLE_RATE;

/// The longest sound that is read.
pub const MAX_MINUTES: usize = 10;
const RATES: RangeInclusive<u32> = 8_000..=96_000;
/// A program that writes to a pipe cannot know the length, and puts 0 or at least this.
const UNKNOWN_LENGTH: usize = 0x7fff_0000;

const INTEGER: u16 = 1;
const FLOAT: u16 = 3;
const EXTENSIBLE: u16 = 0xfffe;

pub(super) const SPEC: WavSpec = WavSpec {
    channels: 1,
    sample_rate: SAMPLE_RATE,
    bits_per_sample: 16,
    sample_format: SampleFormat::Int,
};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum WavError {
    #[error("the file is empty: it holds no sound")]
    Empty,
    #[error("this is {0}, not a WAV file; convert it to PCM WAV")]
    OtherFormat(&'static str),
    #[error("this is not a WAV file: it does not start with RIFF and WAVE")]
    NotWav,
    #[error("the WAV file holds {0}; convert it to integer or float PCM")]
    Encoding(String),
    #[error("the WAV file is truncated: it ends before its sound does")]
    Truncated,
    #[error("the WAV file is damaged: {0}")]
    Damaged(&'static str),
    #[error("the sample rate is {0} Hz; use {min} to {max} Hz", min = RATES.start(), max = RATES.end())]
    Rate(u32),
    #[error("the sound lasts {seconds} s, and the limit is {MAX_MINUTES} minutes")]
    TooLong { seconds: usize },
}

/// The sound of a WAV file, with its channels averaged.
pub fn read(bytes: &[u8]) -> Result<Vec<i16>, WavError> {
    let (format, data) = find_sound(bytes)?;
    let frames = data.chunks_exact(format.channels * format.width);
    let rate = format.rate as usize;
    if frames.len() == 0 {
        return Err(WavError::Empty);
    }
    if frames.len() > MAX_MINUTES * 60 * rate {
        return Err(WavError::TooLong { seconds: frames.len().div_ceil(rate) });
    }
    let mono = frames.map(|frame| {
        let sum: f32 = frame.chunks_exact(format.width).map(|bytes| format.sample(bytes)).sum();
        sum / format.channels as f32
    });
    let quantise = |sample: f32| (sample * 32768.0).round() as i16;
    if format.rate == SAMPLE_RATE {
        return Ok(mono.map(quantise).collect());
    }
    Ok(resample(&mono.collect::<Vec<_>>(), rate).into_iter().map(quantise).collect())
}

/// The bytes of a WAV file. Fails only beyond the format's 4 GiB.
pub fn encode(samples: &[i16]) -> Result<Vec<u8>, WavError> {
    if samples.len() > u32::MAX as usize / 2 - 64 {
        return Err(WavError::Damaged("it would be larger than 4 GiB"));
    }
    let mut bytes = Cursor::new(Vec::new());
    WavWriter::new(&mut bytes, SPEC)
        .and_then(|mut writer| {
            samples.iter().try_for_each(|&sample| writer.write_sample(sample))?;
            writer.finalize()
        })
        .expect("memory takes every write, and the samples fit the format");
    Ok(bytes.into_inner())
}

/// Writes a WAV file, in place of any that is there.
pub fn write(path: &Path, samples: &[i16]) -> std::io::Result<()> {
    std::fs::write(path, encode(samples).map_err(std::io::Error::other)?)
}

fn resample(samples: &[f32], rate: usize) -> Vec<f32> {
    const CHUNK: usize = 1024;
    let input = InterleavedSlice::new(samples, 1, samples.len()).expect("one channel fills it");
    Fft::new(rate, SAMPLE_RATE as usize, CHUNK, 1, FixedSync::Input)
        .expect("neither rate is zero")
        .process_all(&input, samples.len(), None)
        .expect("the input has the resampler's one channel")
        .take_data()
}

struct Format {
    float: bool,
    channels: usize,
    rate: u32,
    /// Bytes in one sample of one channel.
    width: usize,
}

impl Format {
    fn parse(chunk: &[u8]) -> Result<Self, WavError> {
        let word = |at: usize| match chunk.get(at..at + 2) {
            Some(&[low, high]) => Ok(u16::from_le_bytes([low, high])),
            _ => Err(WavError::Damaged("its fmt chunk is too short")),
        };
        let tag = if word(0)? == EXTENSIBLE { word(24)? } else { word(0)? };
        let channels = usize::from(word(2)?);
        let rate = u32::from(word(4)?) | u32::from(word(6)?) << 16;
        let (block, bits) = (usize::from(word(12)?), word(14)?);
        let width = block.checked_div(channels).ok_or(WavError::Damaged("it has no channels"))?;
        let unsupported = match (tag, width) {
            (INTEGER, 1..=4) | (FLOAT, 4 | 8) => None,
            (INTEGER | FLOAT, _) => Some(format!("{bits}-bit samples in {width} bytes")),
            (0x02 | 0x11, _) => Some("ADPCM".into()),
            (0x06, _) => Some("A-law".into()),
            (0x07, _) => Some("mu-law".into()),
            (0x31, _) => Some("GSM".into()),
            (0x55, _) => Some("MP3".into()),
            _ => Some(format!("the encoding {tag:#06x}")),
        };
        if let Some(encoding) = unsupported {
            return Err(WavError::Encoding(encoding));
        }
        if block != width * channels || usize::from(bits) > 8 * width {
            return Err(WavError::Damaged("its block size does not fit its channels and bits"));
        }
        if !RATES.contains(&rate) {
            return Err(WavError::Rate(rate));
        }
        Ok(Self { float: tag == FLOAT, channels, rate, width })
    }

    /// One sample, from -1 to 1. Integers fill their bytes from the top, whatever their precision.
    fn sample(&self, bytes: &[u8]) -> f32 {
        let raw = bytes.iter().fold(0u64, |raw, &byte| raw >> 8 | u64::from(byte) << 56);
        let value = match (self.float, self.width) {
            (true, 4) => f32::from_bits((raw >> 32) as u32),
            (true, _) => f64::from_bits(raw) as f32,
            (false, 1) => f32::from(bytes[0]) / 128.0 - 1.0,
            (false, _) => raw.cast_signed() as f32 / i64::MAX as f32,
        };
        // One NaN would spread through a whole block of the resampler.
        if value.is_nan() { 0.0 } else { value.clamp(-1.0, 1.0) }
    }
}

fn find_sound(bytes: &[u8]) -> Result<(Format, &[u8]), WavError> {
    let mut rest = chunks(bytes)?;
    let mut format = None;
    loop {
        let (&[name @ .., a, b, c, d], after) =
            rest.split_first_chunk::<8>().ok_or(WavError::Truncated)?;
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        let content = after.get(..length).ok_or(WavError::Truncated);
        match &name {
            b"fmt " => format = Some(Format::parse(content?)?),
            b"data" => {
                let format = format.ok_or(WavError::Damaged("no fmt chunk precedes its sound"))?;
                let only_tags_follow = after.starts_with(b"LIST") || after.starts_with(b"id3 ");
                let streamed = length >= UNKNOWN_LENGTH || (length == 0 && !only_tags_follow);
                return Ok((format, if streamed { after } else { content? }));
            }
            _ => {}
        }
        rest = after.get(length.saturating_add(length % 2)..).ok_or(WavError::Truncated)?;
    }
}

/// What follows the RIFF header, or else the best guess at what the file is.
fn chunks(bytes: &[u8]) -> Result<&[u8], WavError> {
    let other = match bytes {
        [] => return Err(WavError::Empty),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'A', b'V', b'E', rest @ ..]
        | [b'R', b'F', b'6', b'4', _, _, _, _, b'W', b'A', b'V', b'E', rest @ ..] => {
            return Ok(rest);
        }
        [b'R', b'I', b'F', b'F', rest @ ..] if rest.len() < 8 => return Err(WavError::Truncated),
        [0xff, 0xf1 | 0xf9, ..] => "AAC",
        [b'I', b'D', b'3', ..] | [0xff, 0xe2 | 0xe3 | 0xf2 | 0xf3 | 0xfa | 0xfb, ..] => "MP3",
        [b'O', b'g', b'g', b'S', ..] => "Ogg",
        [b'f', b'L', b'a', b'C', ..] => "FLAC",
        [b'F', b'O', b'R', b'M', ..] => "AIFF",
        [b'R', b'I', b'F', b'X', ..] => "big-endian RIFX",
        [b'#', b'!', b'A', b'M', b'R', ..] => "AMR",
        [0x1a, 0x45, 0xdf, 0xa3, ..] => "WebM or Matroska",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "MP4 or M4A",
        _ => return Err(WavError::NotWav),
    };
    Err(WavError::OtherFormat(other))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audio::signal::{level, voice};

    /// A quarter of a second of a tone at half of full scale.
    fn tone_file(hertz: f32, rate: u32, channels: u16, bits: u16, float: bool) -> Vec<u8> {
        let sample_format = if float { SampleFormat::Float } else { SampleFormat::Int };
        let spec = WavSpec { channels, sample_rate: rate, bits_per_sample: bits, sample_format };
        let mut bytes = Cursor::new(Vec::new());
        let mut writer = WavWriter::new(&mut bytes, spec).unwrap();
        for n in (0..rate / 4).flat_map(|n| std::iter::repeat_n(n, channels.into())) {
            let value = 0.5 * (std::f32::consts::TAU * hertz * n as f32 / rate as f32).sin();
            let whole = (value * 2f32.powi(i32::from(bits) - 1)) as i32;
            if float { writer.write_sample(value) } else { writer.write_sample(whole) }.unwrap();
        }
        writer.finalize().unwrap();
        bytes.into_inner()
    }

    fn patched(mut bytes: Vec<u8>, at: usize, patch: &[u8]) -> Vec<u8> {
        bytes[at..at + patch.len()].copy_from_slice(patch);
        bytes
    }

    #[test]
    fn every_ordinary_format_gives_the_same_tone() {
        for (rate, channels, bits, float) in [
            (8_000, 1, 8, false),
            (11_025, 2, 16, false),
            (16_000, 2, 32, true),
            (44_100, 2, 24, false),
            (48_000, 6, 32, false),
            (96_000, 1, 32, true),
        ] {
            let samples = read(&tone_file(1000.0, rate, channels, bits, float)).unwrap();
            assert_eq!(samples.len(), 4000, "{rate}");
            assert!((level(&samples, 1000.0) - 16384.0).abs() < 300.0, "{rate}");
        }
    }

    #[test]
    fn a_tone_too_high_to_carry_does_not_fold_into_speech() {
        let samples = read(&tone_file(15_000.0, 48_000, 1, 16, false)).unwrap();
        assert!(level(&samples, 1000.0) < 20.0);
    }

    #[test]
    fn streamed_lengths_and_extra_chunks_change_nothing() {
        let samples = voice(1000);
        let plain = encode(&samples).unwrap();
        for length in [0, u32::MAX, 0x7fff_f000].map(u32::to_le_bytes) {
            let streamed = patched(patched(plain.clone(), 4, &length), 40, &length);
            assert_eq!(read(&streamed).unwrap(), samples);
        }
        let odd_chunk = b"LIST\x03\0\0\0abc\0";
        let tagged = [&plain[..36], odd_chunk, &plain[36..], odd_chunk].concat();
        assert_eq!(read(&tagged).unwrap(), samples);
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let good = encode(&voice(1000)).unwrap();
        let mut long = patched(tone_file(1000.0, 8_000, 1, 8, false), 40, &[0xff; 4]);
        long.resize(44 + 8_000 * 601, 128);
        for (bytes, cause) in [
            (vec![], "empty"),
            (encode(&[]).unwrap(), "empty"),
            (b"ID3\x04rest".to_vec(), "MP3"),
            (b"hello".to_vec(), "not a WAV"),
            (patched(good.clone(), 20, &[6]), "A-law"),
            (patched(good.clone(), 22, &[0]), "no channels"),
            (patched(good.clone(), 24, &4000u32.to_le_bytes()), "4000 Hz"),
            (good[..30].to_vec(), "truncated"),
            (good[..500].to_vec(), "truncated"),
            (long, "601 s, and the limit is 10 minutes"),
        ] {
            let message = read(&bytes).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn a_damaged_header_gives_an_error_or_sound_of_a_likely_length() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let good = encode(&voice(50)).unwrap();
        for _ in 0..1000 {
            let once = patched(good.clone(), rng.usize(..44), &[rng.u8(..)]);
            let twice = patched(once, rng.usize(..44), &[rng.u8(..9)]);
            assert!(read(&twice).map_or(true, |samples| samples.len() <= 200));
        }
    }
}
