//! Writes what each host heard as a WAV file that follows the timeline.

use std::io;
use std::path::Path;

use ue_agent::audio::{Decoder, FRAME_SAMPLES, wav};

use crate::testbed::plan::{FRAME, Plan};
use crate::testbed::run::Record;
use crate::testbed::scenario::Scenario;

/// Each frame is put where it was spoken. A lost one is concealed, as a player would.
pub(super) fn write(
    scenario: &Scenario,
    plan: &Plan,
    record: &Record,
    folder: &Path,
) -> io::Result<()> {
    for (host, own) in scenario.hosts.iter().zip(&record.hosts) {
        let mut came: Vec<_> = record.speech.bursts.iter().map(|b| vec![false; b.len()]).collect();
        for (burst, frame) in own.arrivals.iter().filter_map(|arrival| arrival.frame) {
            came[burst][frame] = true;
        }
        let mut samples = Vec::<i16>::new();
        for (index, came) in came.iter().enumerate().filter(|(_, came)| came.contains(&true)) {
            let burst = &plan.bursts[index];
            let mut decoder = Decoder::new(scenario.groups[burst.group].voice().packing);
            let start = (burst.at / FRAME) as usize * FRAME_SAMPLES;
            samples.resize(samples.len().max(start + came.len() * FRAME_SAMPLES), 0);
            let frames = record.speech.bursts[index].iter().zip(came);
            let sound = frames.flat_map(|(payload, came)| match came {
                true => decoder.decode(payload),
                false => decoder.conceal(),
            });
            for (mixed, sample) in samples[start..].iter_mut().zip(sound) {
                *mixed = mixed.saturating_add(sample);
            }
        }
        wav::write(&folder.join(format!("{}.wav", host.id)), &samples)?;
    }
    Ok(())
}
