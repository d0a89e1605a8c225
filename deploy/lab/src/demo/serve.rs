//! `demo --serve`: keeps the call going for a visitor with a browser.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use mcptt_proto::ue::PressAnswer;
use tokio::net::TcpListener;
use tokio::time::sleep;
use ue_agent::TalkRequest;

use super::cast::{Radio, Role, Stage};
use super::coverage;
use super::narrator::{Narrator, Tone};
use super::speech::{FRAME, Turn};

/// A talker waits for this much silence, so that the visitor can get a word in.
const PAUSE: Duration = Duration::from_secs(4);

/// Runs until it is dropped.
pub(super) async fn serve(stage: &Stage, narrator: Narrator, turns: &[Turn]) -> anyhow::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    invite(stage, narrator, listener.local_addr()?);
    let router = coverage::router(stage, narrator);
    tokio::select! {
        () = mcptt_net::http::serve(listener, router, std::future::pending()) => Ok(()),
        result = take_turns(stage, narrator, turns) => result,
    }
}

fn invite(stage: &Stage, narrator: Narrator, lab: SocketAddr) {
    let radio = stage.radios.iter().find_map(|radio| radio.agent.http_address());
    let radio = radio.expect("the visitor's radio serves its page");
    let console = stage.console_url();
    narrator.print(
        Tone::Strong,
        format_args!(
            "
Open these in a browser on this machine:
  Console       {console}
  Push to talk  http://{radio}/
  Coverage      http://{lab}/
"
        ),
    );
    narrator.print(
        Tone::Plain,
        format_args!(
            "You are the radio \"visitor\": talk in a pause, or hold the button and wait in the queue.
Cut and restore a radio's coverage on the third page, or with
  curl -X POST http://{lab}/radios/dave/cut
  curl -X POST http://{lab}/radios/dave/restore
Ctrl-C stops the demo.
"
        ),
    );
}

async fn take_turns(stage: &Stage, narrator: Narrator, turns: &[Turn]) -> anyhow::Result<()> {
    for (turn, talker) in turns.iter().cycle().zip(stage.with_role(Role::Talker).cycle()) {
        wait_for_pause(talker).await?;
        narrator.say(Tone::Plain, talker.user, format_args!("talks: {}", turn.caption));
        // The visitor may have changed anything from the console, and the demo goes on.
        let why = match talker.agent.talk(TalkRequest::default(), turn.samples.clone()).await {
            Ok(talk) if talk.stopped.is_some() => "is cut off".to_owned(),
            Ok(talk) if talk.press.answer == PressAnswer::Granted => continue,
            Ok(_) => "is not given the floor".to_owned(),
            Err(error) => format!("cannot talk: {error}"),
        };
        narrator.say(Tone::Notice, talker.user, why);
    }
    Ok(())
}

async fn wait_for_pause(radio: &Radio) -> anyhow::Result<()> {
    let mut quiet_since = Instant::now();
    while quiet_since.elapsed() < PAUSE {
        sleep(5 * FRAME).await;
        if !radio.status().await?.talkers.is_empty() {
            quiet_since = Instant::now();
        }
    }
    Ok(())
}
