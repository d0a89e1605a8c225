//! What the users of whole agents do: talk, visit, come and go, and wander out of coverage.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, ensure};
use mcptt_proto::ue::PressAnswer;
use tokio::time::{Instant, sleep, sleep_until};
use ue_agent::{Agent, Config, PressRequest};

use super::Shared;
use super::voice::{Ear, FRAME, Mouth};
use crate::load::plan::{Role, Ue};
use crate::stamps::wall_clock;

/// Between a talker's bursts.
const PAUSE: Duration = Duration::from_millis(100);
const FIRST_PRESS: Duration = Duration::from_millis(800);
/// The mean time between two changes of a restless agent, and between a listener's losses of coverage.
const RESTLESSNESS: Duration = Duration::from_secs(10);
const WANDERING: Duration = Duration::from_secs(40);
const VISITORS_PATIENCE: Duration = Duration::from_secs(5);

/// A whole agent, and what its user has.
#[derive(Debug)]
pub(super) struct Radio {
    pub ue: Ue,
    pub config: Config,
    /// `None` while it restarts.
    pub agent: RefCell<Option<Agent>>,
    pub mouth: RefCell<Option<Mouth>>,
    /// A visitor's own.
    pub ear: Option<Ear>,
}

/// From half of `mean` to one and a half times it.
fn about(mean: Duration) -> Duration {
    mean.mul_f64(0.5 + fastrand::f64())
}

impl Radio {
    pub(super) fn handle(&self) -> anyhow::Result<ue_agent::Handle> {
        self.agent.borrow().as_ref().map(Agent::handle).context("the agent is restarting")
    }

    pub(super) async fn talk(
        self: Rc<Self>,
        shared: Rc<Shared>,
        burst: Duration,
    ) -> anyhow::Result<()> {
        let (agent, mut mouth) = (self.handle()?, self.mouth.take().context("already talking")?);
        // Talkers do not all begin at once.
        if shared.radios(Role::Talker).len() > 1 {
            sleep(FIRST_PRESS.mul_f64(fastrand::f64())).await;
        }
        while !shared.is_hushed() {
            let pressed = Instant::now();
            let answer = agent.press(PressRequest::default()).await?.answer;
            if answer == PressAnswer::Granted {
                shared.tally.borrow_mut().press_to_grant.record(pressed.elapsed());
                let (began, frames) = (Instant::now(), about(burst).div_duration_f64(FRAME) as u32);
                for frame in (0..=frames).take_while(|_| !shared.is_hushed()) {
                    mouth.speak(frame == 0)?;
                    *shared.tally.borrow_mut().spoken.entry(self.ue.group).or_default() += 1;
                    sleep_until(began + FRAME * (frame + 1)).await;
                }
            } else {
                shared.tally.borrow_mut().refused_presses += 1;
            }
            agent.release().await;
            sleep(about(PAUSE)).await;
        }
        self.mouth.replace(Some(mouth));
        Ok(())
    }

    /// Leaves the group and joins it again, or stops the agent and starts a new one.
    pub(super) async fn come_and_go(self: Rc<Self>, shared: Rc<Shared>) -> anyhow::Result<()> {
        let group = &self.config.groups[0];
        while shared.wait(about(RESTLESSNESS)).await {
            if fastrand::bool() {
                self.handle()?.leave(group).await?;
                shared.wait(about(RESTLESSNESS / 10)).await;
                self.handle()?.join(group).await?;
            } else {
                self.agent.take().context("the agent is restarting")?.shutdown().await;
                shared.wait(about(RESTLESSNESS / 10)).await;
                let agent = Agent::start(self.config.clone()).await?;
                self.agent.replace(Some(agent));
            }
            shared.tally.borrow_mut().changes += 1;
        }
        Ok(())
    }

    pub(super) async fn wander(self: Rc<Self>, shared: Rc<Shared>) -> anyhow::Result<()> {
        let antenna = &self.config.multicast.antenna;
        while shared.wait(WANDERING.mul_f64(2.0 * fastrand::f64())).await {
            antenna.set_blocked(true);
            shared.tally.borrow_mut().changes += 1;
            shared.wait(about(WANDERING / 10)).await;
            antenna.set_blocked(false);
        }
        Ok(())
    }

    /// Times the way from asking to join a call in progress to its first voice on `rtp_out`.
    pub(super) async fn visit(&self, shared: &Shared) -> anyhow::Result<()> {
        let (agent, group) = (self.handle()?, shared.access.group(self.ue.group));
        let ear = self.ear.as_ref().context("only a visitor visits")?;
        sleep(about(PAUSE)).await;
        while ear.next_arrival().is_some() {}
        let asked = wall_clock();
        agent.join(&group).await?;
        let first = loop {
            if let Some(at) = ear.next_arrival() {
                break at;
            }
            ensure!(wall_clock() < asked + VISITORS_PATIENCE, "a visitor heard nothing in {group}");
            sleep(FRAME).await;
        };
        shared.tally.borrow_mut().first_voice.record(first.saturating_sub(asked));
        Ok(agent.leave(&group).await?)
    }
}
