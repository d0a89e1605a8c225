//! WAV files, as `/v1/talk` reads them.

use ue_agent::audio::wav;

pub fn run(input: &[u8]) {
    if let Ok(samples) = wav::read(input) {
        // The most that a byte can hold is one sample at 8 kHz.
        assert!(samples.len() <= 2 * input.len(), "more sound than the file holds");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let ours = wav::encode(&[1000; 48]).expect("a short sound");
    let formats = [(1u16, 1u16, 16_000u32, 16u16), (1, 1, 8000, 8), (3, 2, 48_000, 32)];
    let seeds = formats.map(|(tag, channels, rate, bits)| {
        let block = channels * bits / 8;
        let words = |pair: [u16; 2]| pair.map(u16::to_le_bytes).concat();
        let rates = [rate, rate * u32::from(block)].map(u32::to_le_bytes).concat();
        [&ours[..20], &words([tag, channels]), &rates, &words([block, bits]), &ours[36..]].concat()
    });
    seeds.into()
}
