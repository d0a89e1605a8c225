//! Decodes several talkers and adds them up on one timeline.

use std::collections::VecDeque;
use std::collections::hash_map::{Entry, HashMap};
use std::hash::Hash;
use std::time::Duration;

use mcptt_proto::terms::Packing;

use super::{Decoder, SAMPLE_RATE};

const MAX_STREAMS: usize = 64;
const MAX_HELD_MINUTES: u64 = 10;
/// A timestamp that puts a packet further ahead of its arrival is a restart, not a pause.
const MAX_LEAD: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum MixerError {
    #[error("more than {MAX_STREAMS} streams are open at once")]
    TooManyStreams,
    #[error("more than {MAX_HELD_MINUTES} minutes of sound wait to be taken")]
    Full,
}

/// What one packet added to its own stream.
#[derive(Debug)]
pub struct Heard {
    /// Samples of silence since the stream's packet before.
    pub silence: usize,
    pub samples: Vec<i16>,
}

#[derive(Debug)]
struct Stream {
    decoder: Decoder,
    /// Where the stream's sound ends so far, on the timeline and by its own clock.
    position: u64,
    timestamp: u32,
}

/// Times count from a start of the caller's choosing. `K` tells streams apart.
#[derive(Debug)]
pub struct Mixer<K> {
    streams: HashMap<K, Stream>,
    /// Sums from `taken` on. They saturate only when taken, so the order of talkers is of no account.
    sums: VecDeque<i32>,
    taken: u64,
}

impl<K> Default for Mixer<K> {
    fn default() -> Self {
        Self { streams: HashMap::new(), sums: VecDeque::new(), taken: 0 }
    }
}

fn position(time: Duration) -> u64 {
    u64::try_from(time.as_micros() * u128::from(SAMPLE_RATE) / 1_000_000).unwrap_or(u64::MAX)
}

impl<K: Eq + Hash> Mixer<K> {
    /// Adds a stream's next packet; they must come in order and once. The first lies where it
    /// arrived, and the rest follow by timestamp, but never in what has been taken.
    pub fn packet(
        &mut self,
        key: K,
        arrival: Duration,
        packing: Packing,
        timestamp: u32,
        payload: &[u8],
    ) -> Result<Heard, MixerError> {
        let crowded = self.streams.len() >= MAX_STREAMS;
        let now = position(arrival);
        let stream = match self.streams.entry(key) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if crowded => return Err(MixerError::TooManyStreams),
            Entry::Vacant(entry) => {
                entry.insert(Stream { decoder: Decoder::new(packing), position: now, timestamp })
            }
        };
        // A step back wraps to a huge gap, and so counts as a restart too.
        let gap = u64::from(timestamp.wrapping_sub(stream.timestamp));
        let plausible =
            stream.position.saturating_add(gap) <= now.saturating_add(position(MAX_LEAD));
        let silence = if plausible || gap == 0 { gap } else { now.saturating_sub(stream.position) };
        let start = stream.position.saturating_add(silence).max(self.taken);
        if start - self.taken > position(Duration::from_mins(MAX_HELD_MINUTES)) {
            return Err(MixerError::Full);
        }

        let samples = stream.decoder.decode(payload);
        stream.position = start + samples.len() as u64;
        stream.timestamp = timestamp.wrapping_add(samples.len() as u32);
        let offset = (start - self.taken) as usize;
        self.sums.resize(self.sums.len().max(offset + samples.len()), 0);
        for (sum, &sample) in self.sums.range_mut(offset..).zip(&samples) {
            *sum = sum.saturating_add(sample.into());
        }
        Ok(Heard { silence: silence as usize, samples })
    }

    /// Forgets a stream. Its sound stays in the mix.
    pub fn end(&mut self, key: &K) {
        self.streams.remove(key);
    }

    /// The mix from where the last take ended up to `until`, or 10 minutes of it if that is less.
    pub fn take(&mut self, until: Duration) -> Vec<i16> {
        let most = position(Duration::from_mins(MAX_HELD_MINUTES));
        self.take_samples(position(until).saturating_sub(self.taken).min(most) as usize)
    }

    /// The mix from where the last take ended to the end of its last sound.
    pub fn take_rest(&mut self) -> Vec<i16> {
        self.take_samples(self.sums.len())
    }

    fn take_samples(&mut self, count: usize) -> Vec<i16> {
        self.sums.resize(self.sums.len().max(count), 0);
        self.taken += count as u64;
        let saturate = |sum: i32| sum.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
        self.sums.drain(..count).map(saturate).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audio::signal::{level, tone};

    const PACKING: Packing = Packing::BandwidthEfficient;

    /// Plays a burst whose packets all arrive at once, and whose timestamps wrap.
    fn talk(mixer: &mut Mixer<u8>, key: u8, arrival_ms: u64, payloads: &[Vec<u8>]) -> Vec<i16> {
        let arrival = Duration::from_millis(arrival_ms);
        let play = |(n, payload): (u32, &Vec<u8>)| {
            let timestamp = (u32::MAX - 1000).wrapping_add(320 * n);
            mixer.packet(key, arrival, PACKING, timestamp, payload).unwrap().samples
        };
        (0..).zip(payloads).flat_map(play).collect()
    }

    #[test]
    fn each_talker_is_heard_from_where_it_arrived() {
        let mut mixer = Mixer::default();
        talk(&mut mixer, 1, 0, &tone(400.0, 8000.0, 20));
        talk(&mut mixer, 2, 200, &tone(1000.0, 8000.0, 20));
        let heard = |part: Vec<i16>| [400.0, 1000.0].map(|hertz| level(&part, hertz) > 4000.0);
        assert_eq!(heard(mixer.take(Duration::from_millis(200))), [true, false]);
        assert_eq!(heard(mixer.take(Duration::from_millis(400))), [true, true]);
        assert_eq!(heard(mixer.take_rest()), [false, true]);
    }

    #[test]
    fn loud_talkers_saturate_and_do_not_wrap() {
        let (mut mixer, loud) = (Mixer::default(), tone(400.0, 25_000.0, 10));
        let alone = talk(&mut mixer, 1, 0, &loud);
        talk(&mut mixer, 2, 0, &loud);
        let doubled: Vec<_> = alone.iter().map(|sample| sample.saturating_mul(2)).collect();
        assert!(doubled.contains(&i16::MAX));
        assert_eq!(mixer.take_rest(), doubled);
    }

    #[test]
    fn a_pause_is_kept_and_a_restarted_clock_is_not_one() {
        let (mut mixer, payload) = (Mixer::default(), &tone(400.0, 8000.0, 1)[0]);
        let silences = [0, 960, 1 << 30, 5, 325].map(|timestamp| {
            mixer.packet(1, Duration::ZERO, PACKING, timestamp, payload).unwrap().silence
        });
        assert_eq!(silences, [0, 640, 0, 0, 0]);
        assert_eq!(mixer.take_rest().len(), 7 * 320);
    }

    #[test]
    fn streams_and_held_sound_are_limited() {
        let mut mixer = Mixer::default();
        let mut add = |key, arrival| mixer.packet(key, arrival, PACKING, 0, &[]).err();
        assert_eq!(add(0, Duration::MAX), Some(MixerError::Full));
        assert!((1..MAX_STREAMS).all(|key| add(key, Duration::ZERO).is_none()));
        assert_eq!(add(MAX_STREAMS, Duration::ZERO), Some(MixerError::TooManyStreams));
    }
}
