//! Holds the call: the talkers take turns while the roaming listener makes its journey.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use mcptt_net::udp::{Dscp, Socket};
use mcptt_proto::Ssrc;
use mcptt_proto::delivery::Channel;
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::ue::{FloorState, PressAnswer};
use mcptt_proto::wire::rtp::{FRAME_TICKS, Rtp};
use tokio::time::{interval, sleep};
use ue_agent::{GroupStatus, PressRequest};

use super::cast::{Packets, Radio, Role, Seen, Stage};
use super::journey::Journey;
use super::narrator::{Narrator, Tone};
use super::speech::{FRAME, Turn};
use super::tally::Sent;

/// The longest wait for something that takes a moment on an idle machine.
const PATIENCE: Duration = Duration::from_secs(20);
/// Between turns, and after the last, in which a frame played twice would still be caught.
const PAUSE: Duration = Duration::from_millis(500);
/// The talkers go on for this many turns more, if the journey is not over.
const SPARE_TURNS: usize = 9;

/// All that was measured.
#[derive(Debug)]
pub(super) struct Outcome {
    pub(super) sent: Vec<Sent>,
    pub(super) members: Vec<Member>,
    pub(super) journey: Journey,
    pub(super) packets: Packets,
}

#[derive(Debug)]
pub(super) struct Member {
    pub(super) user: &'static str,
    pub(super) role: Role,
    pub(super) status: GroupStatus,
    pub(super) seen: Seen,
}

struct Call<'a> {
    stage: &'a Stage,
    narrator: Narrator,
    microphone: Socket,
    sent: Vec<Sent>,
    journey: Journey,
}

pub(super) async fn hold(
    stage: &Stage,
    narrator: Narrator,
    turns: &[Turn],
) -> anyhow::Result<Outcome> {
    for radio in &stage.radios {
        wait_until(radio, "join the call", |status| status.session.is_some()).await?;
    }
    let joined =
        format!("has all {} radios in the call, each with a SIP session", stage.radios.len());
    narrator.say(Tone::Plain, "server", joined);
    for radio in stage.radios.iter().filter(|radio| !radio.antenna.is_blocked()) {
        let what = "receive multicast on the loopback interface, which a firewall may be dropping";
        wait_until(radio, what, |status| status.channel == Channel::Mbms).await?;
    }

    let microphone = Socket::bind((Ipv4Addr::LOCALHOST, 0).into(), Dscp::VOICE)?;
    let mut call =
        Call { stage, narrator, microphone, sent: Vec::new(), journey: Journey::Outside };
    let script = turns.iter().cycle().zip(stage.with_role(Role::Talker).cycle());
    for (number, (turn, talker)) in script.take(turns.len() + SPARE_TURNS).enumerate() {
        if number >= turns.len() && call.journey == Journey::Complete {
            break;
        }
        sleep(PAUSE).await;
        call.take_turn(number, talker, turn).await?;
    }
    call.finish().await
}

impl Call<'_> {
    async fn take_turn(
        &mut self,
        number: usize,
        talker: &Radio,
        turn: &Turn,
    ) -> anyhow::Result<()> {
        let answer = talker.agent.press(PressRequest::default()).await?.answer;
        ensure!(answer == PressAnswer::Granted, "{} was not let talk: {answer:?}", talker.user);
        self.narrator.say(Tone::Strong, talker.user, format_args!("talks: {}", turn.caption));

        let rtp_in = talker.agent.rtp_in_address().expect("every radio is given an rtp_in");
        let mut ticks = interval(FRAME);
        for (said, payload) in turn.payloads().iter().enumerate() {
            ticks.tick().await;
            let packet = Rtp {
                marker: said == 0,
                payload_type: VoiceFormat::default().payload_type,
                sequence: said as u16,
                timestamp: said as u32 * FRAME_TICKS,
                ssrc: Ssrc(number as u32 + 1),
                payload,
            };
            self.sent.push(Sent { at: Instant::now(), turn: number, payload: payload.clone() });
            self.microphone.send_to(&packet.to_bytes(), rtp_in)?;
            for radio in self.stage.with_role(Role::Roaming) {
                let progress = (said, turn.payloads().len() - said);
                self.journey.advance(radio, &radio.status().await?, progress, self.narrator);
            }
        }
        talker.agent.release().await;
        let is_free = |status: &GroupStatus| status.floor == FloorState::HasNoPermission;
        wait_until(talker, "give up the floor", is_free).await?;
        self.narrator.say(Tone::Plain, talker.user, "lets go of the button");
        Ok(())
    }

    async fn finish(self) -> anyhow::Result<Outcome> {
        let give_up = Instant::now() + PATIENCE;
        let is_behind = |radio: &Radio| {
            radio.role != Role::Talker && radio.seen().heard.len() < self.sent.len()
        };
        while self.stage.radios.iter().any(is_behind) && Instant::now() < give_up {
            sleep(FRAME).await;
        }
        sleep(PAUSE).await;
        let mut members = Vec::new();
        for radio in &self.stage.radios {
            let status = radio.status().await?;
            let seen = std::mem::take(&mut *radio.seen());
            members.push(Member { user: radio.user, role: radio.role, status, seen });
        }
        let packets = self.stage.packets_sent().await?;
        Ok(Outcome { sent: self.sent, members, journey: self.journey, packets })
    }
}

async fn wait_until(
    radio: &Radio,
    what: &str,
    holds: impl Fn(&GroupStatus) -> bool,
) -> anyhow::Result<()> {
    let give_up = Instant::now() + PATIENCE;
    loop {
        let status = radio.status().await?;
        if holds(&status) {
            return Ok(());
        }
        if Instant::now() > give_up {
            let why = status.reason.or(status.not_mbms).map(|why| format!(": {why}"));
            bail!("{} did not {what}{}", radio.user, why.unwrap_or_default());
        }
        sleep(FRAME).await;
    }
}
