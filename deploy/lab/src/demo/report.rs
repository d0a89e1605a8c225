//! The result: a table, the JSON, the WAV files, and whether the demo has passed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::ue::Frames;
use serde::Serialize;
use ue_agent::audio::{Decoder, wav};

use super::call::{Member, Outcome};
use super::cast::{Packets, Role};
use super::journey::Journey;
use super::narrator::{Narrator, Tone};
use super::tally::{Heard, Sent, Tally};

const NOTABLE_STALL: Duration = Duration::from_millis(60);
const HEADINGS: &str =
    "           frames played, by path          played  out of            longest       SIP
listener  unicast multicast recovered  lost   twice   order  switches      gap  sessions";

#[derive(Debug, Serialize)]
pub(super) struct Report {
    frames_sent: u64,
    listeners: Vec<Listener>,
    /// Frames that came out of all the agents, the talkers' too: unicast would need a packet for each.
    #[serde(skip)]
    delivered: u64,
    #[serde(skip)]
    packets: Packets,
    #[serde(skip)]
    journey: Journey,
    /// The longest gap in what was sent, which no listener can do better than.
    #[serde(skip)]
    longest_stall: Duration,
}

#[derive(Debug, Serialize)]
struct Listener {
    user: &'static str,
    frames: Frames,
    switches: u64,
    longest_gap_ms: u64,
    sip_sessions: usize,
    wav: String,
    #[serde(skip)]
    role: Role,
    #[serde(skip)]
    tally: Tally,
}

pub(super) fn wav_path(out: &Path, user: &str) -> PathBuf {
    out.join(format!("{user}.wav"))
}

impl Report {
    /// Also writes the WAV files.
    pub(super) fn new(outcome: Outcome, out: &Path) -> anyhow::Result<Self> {
        let Outcome { sent, members, journey, packets } = outcome;
        let delivered = members.iter().map(|member| member.seen.heard.len() as u64).sum();
        let listeners = members.into_iter().filter(|member| member.role != Role::Talker);
        let listeners = listeners.map(|member| Listener::new(member, &sent, out));
        let listeners = listeners.collect::<anyhow::Result<_>>()?;
        let pairs = sent.array_windows().filter(|[a, b]| a.turn == b.turn);
        let longest_stall = pairs.map(|[a, b]| b.at - a.at).max().unwrap_or_default();
        let frames_sent = sent.len() as u64;
        Ok(Self { frames_sent, listeners, delivered, packets, journey, longest_stall })
    }

    fn voice_packets(&self) -> u64 {
        let Packets { unicast, mbms } = &self.packets;
        unicast.voice + mbms.voice + mbms.parity
    }

    pub(super) fn tell(&self, narrator: Narrator) {
        let plain = |text: String| narrator.print(Tone::Plain, text);
        plain(format!(
            "\n{} frames of 20 ms were spoken. Each listener's output, checked byte for byte:\n",
            self.frames_sent
        ));
        narrator.print(Tone::Strong, HEADINGS);
        for Listener { user, frames, switches, longest_gap_ms, sip_sessions, tally, .. } in
            &self.listeners
        {
            let Frames { unicast, mbms, recovered, lost, .. } = frames;
            let Tally { twice, out_of_order, .. } = tally;
            plain(format!(
                "{user:<8} {unicast:>8} {mbms:>9} {recovered:>9} {lost:>5} {twice:>7} \
                 {out_of_order:>7} {switches:>9} {longest_gap_ms:>5} ms {sip_sessions:>9}"
            ));
        }
        plain(
            "\nRecovered frames went missing singly, and were repaired. The longest gap is between\n\
             two frames of one sentence: 20 ms is perfect."
                .to_owned(),
        );
        if self.longest_stall >= NOTABLE_STALL {
            let stall = self.longest_stall.as_millis();
            plain(format!("This machine was busy: the talker itself paused for up to {stall} ms."));
        }
        let (needed, used) = (self.delivered, self.voice_packets());
        let saved = needed.saturating_sub(used);
        plain(format!(
            "\nMulticast saved {saved} voice packets ({} %): the server sent {used}, where unicast alone\n\
             takes {needed}. It also multicast {} small control packets, such as heartbeats.",
            saved * 100 / needed.max(1),
            self.packets.mbms.control,
        ));
        plain("\nWhat each listener heard:".to_owned());
        self.listeners.iter().for_each(|listener| plain(format!("  {}", listener.wav)));
    }

    /// Empty if the demo has passed.
    pub(super) fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        for Listener { user, frames, sip_sessions, role, tally, .. } in &self.listeners {
            for (count, what) in [
                (frames.lost, "lost"),
                (tally.twice, "played twice"),
                (tally.out_of_order, "out of order"),
                (tally.altered, "altered"),
                (frames.played().abs_diff(tally.turns.len() as u64), "miscounted by the agent"),
            ] {
                faults.extend((count > 0).then(|| format!("{user} had {count} frames {what}")));
            }
            if *sip_sessions != 1 {
                faults.push(format!("{user} had {sip_sessions} SIP sessions"));
            }
            let off_script = match role {
                Role::Uncovered if frames.mbms > 0 => Some("heard multicast with no coverage"),
                Role::Covered if frames.mbms == 0 => Some("heard nothing by multicast"),
                Role::Roaming => self.journey.shortfall(),
                _ => None,
            };
            faults.extend(off_script.map(|what| format!("{user} {what}")));
        }
        if self.voice_packets() >= self.delivered {
            faults.push("multicast saved no packets".to_owned());
        }
        faults
    }
}

impl Listener {
    fn new(member: Member, sent: &[Sent], out: &Path) -> anyhow::Result<Self> {
        let Member { user, role, status, seen } = member;
        let tally = Tally::of(sent, &seen.heard);
        let path = std::path::absolute(wav_path(out, user))?;
        wav::write(&path, &decode(&seen.heard, &tally.turns))
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self {
            user,
            frames: Frames { lost: tally.lost.max(status.frames.lost), ..status.frames },
            switches: status.switches,
            longest_gap_ms: tally.longest_gap.as_millis() as u64,
            sip_sessions: seen.call_ids.len(),
            wav: path.display().to_string(),
            role,
            tally,
        })
    }
}

/// Each turn was encoded afresh, and so has its own decoder.
fn decode(heard: &[Heard], turns: &[usize]) -> Vec<i16> {
    let (mut heard, mut samples) = (heard.iter(), Vec::new());
    for turn in turns.chunk_by(|a, b| a == b) {
        let mut decoder = Decoder::new(VoiceFormat::default().packing);
        let frames = heard.by_ref().take(turn.len());
        samples.extend(frames.flat_map(|frame| decoder.decode(&frame.payload)));
    }
    samples
}

#[cfg(test)]
mod tests {
    use super::super::cast::Counts;
    use super::*;

    fn faults_after(change: impl FnOnce(&mut Report)) -> Vec<String> {
        let dave = Listener {
            user: "dave",
            frames: Frames { unicast: 4, mbms: 6, ..Frames::default() },
            switches: 3,
            longest_gap_ms: 90,
            sip_sessions: 1,
            wav: String::new(),
            role: Role::Roaming,
            tally: Tally { turns: vec![0; 10], ..Tally::default() },
        };
        let counts = |voice| Counts { voice, parity: 0, control: 0 };
        let mut report = Report {
            frames_sent: 10,
            listeners: vec![dave],
            delivered: 30,
            packets: Packets { unicast: counts(4), mbms: counts(10) },
            journey: Journey::Complete,
            longest_stall: Duration::ZERO,
        };
        change(&mut report);
        report.faults()
    }

    #[test]
    fn any_broken_promise_fails_the_demo() {
        assert!(faults_after(|_| ()).is_empty());
        assert_eq!(faults_after(|r| r.listeners[0].frames.lost = 2), ["dave had 2 frames lost"]);
        let twice = faults_after(|r| r.listeners[0].tally.twice = 2);
        assert_eq!(twice, ["dave had 2 frames played twice"]);
        assert_eq!(faults_after(|r| r.listeners[0].sip_sessions = 2), ["dave had 2 SIP sessions"]);
        let stuck = faults_after(|r| r.journey = Journey::CoveredAgain(6));
        assert_eq!(stuck, ["dave did not return to multicast"]);
        assert_eq!(faults_after(|r| r.delivered = 14), ["multicast saved no packets"]);
    }
}
