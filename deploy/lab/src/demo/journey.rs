//! The roaming listener's way into coverage, out of it and back.
//!
//! Each step waits for what the agent has really done, so a slow machine only makes it longer.

use mcptt_proto::delivery::Channel;
use ue_agent::GroupStatus;

use super::cast::Radio;
use super::narrator::{Narrator, Tone};

/// In frames of 20 ms, as are the rest.
const SECOND: u64 = 50;
const ON_MULTICAST_BEFORE_THE_CUT: u64 = 3 * SECOND;
const BLACKOUT: u64 = 2 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Journey {
    Outside,
    Covered,
    /// Each of these holds the agent's count of frames played at the start of the step.
    CutOff(u64),
    /// Here, only of those that came by multicast.
    CoveredAgain(u64),
    Complete,
}

impl Journey {
    /// Takes the next step if it is due. The talker has `said` frames of its turn, with some `left`.
    pub(super) fn advance(
        &mut self,
        radio: &Radio,
        GroupStatus { channel, frames, .. }: &GroupStatus,
        (said, left): (usize, usize),
        narrator: Narrator,
    ) {
        let in_mid_sentence = said.min(left) as u64 >= SECOND;
        let set_coverage = |covered: bool, tone, what: &str| {
            radio.antenna.set_blocked(!covered);
            narrator.say(tone, radio.user, what);
        };
        *self = match (*self, channel) {
            (Self::Outside, _) if frames.played() >= SECOND => {
                set_coverage(true, Tone::Plain, "walks into multicast coverage");
                Self::Covered
            }
            (Self::Covered, Channel::Mbms)
                if in_mid_sentence && frames.mbms >= ON_MULTICAST_BEFORE_THE_CUT =>
            {
                set_coverage(false, Tone::Bad, "LOSES COVERAGE in mid-sentence, with no warning");
                Self::CutOff(frames.played())
            }
            (Self::CutOff(played), Channel::Unicast) if frames.played() >= played + BLACKOUT => {
                set_coverage(true, Tone::Plain, "has coverage again, but waits before trusting it");
                Self::CoveredAgain(frames.mbms)
            }
            (Self::CoveredAgain(before), Channel::Mbms) if frames.mbms >= before + SECOND / 2 => {
                Self::Complete
            }
            (same, _) => same,
        };
    }

    /// What has yet to happen, if anything.
    pub(super) fn shortfall(self) -> Option<&'static str> {
        match self {
            Self::Outside | Self::Covered => Some("never settled on multicast"),
            Self::CutOff(_) => Some("did not carry on by unicast"),
            Self::CoveredAgain(_) => Some("did not return to multicast"),
            Self::Complete => None,
        }
    }
}
