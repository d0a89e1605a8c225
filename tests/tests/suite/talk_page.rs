//! The agent's push-to-talk page, in Chromium.

use end_to_end::sound::{holds_tone, tone};
use end_to_end::{Agent, Bmsc, Browser, PLAIN_HOST, Value, json, wait_until};
use mcptt_proto::terms::Packing;
use mcptt_proto::wire::rtp::Rtp;
use ue_agent::audio::{Decoder, FRAME_SAMPLES};

/// Keeps all that the page hands to the browser's speaker.
const OVERHEAR: &str = "window.played = [];
    const start = AudioBufferSourceNode.prototype.start;
    AudioBufferSourceNode.prototype.start = function (when) {
        played.push(...this.buffer.getChannelData(0).map(sample => sample * 32768));
        start.call(this, when);
    };";

/// Beeps, since a browser takes a steady tone for noise.
fn beeps() -> Vec<i16> {
    [tone(700.0, 15), vec![0; 10 * FRAME_SAMPLES]].concat().repeat(8)
}

fn tenths_with(samples: &[i16], hertz: f64) -> usize {
    holds_tone(samples, hertz).into_iter().filter(|&holds| holds).count()
}

fn at_rtp_out(agent: &Agent) -> Vec<i16> {
    let mut decoder = Decoder::new(Packing::default());
    let packets = agent.heard.all();
    packets.iter().flat_map(|got| decoder.decode(Rtp::parse(&got.bytes).unwrap().payload)).collect()
}

fn hears_a_talk(browser: &Browser, talker: &Agent) {
    browser.run(OVERHEAR);
    assert_eq!(talker.talk_tone(440.0, 100)["result"], "granted");
    wait_until("the page to play the tone", || {
        let played: Vec<i16> = serde_json::from_value(browser.run("return played")).unwrap();
        tenths_with(&played, 440.0) >= 5
    });
}

fn has_floor(agent: &Agent, expected: bool) {
    let state = if expected { "has_permission" } else { "has_no_permission" };
    agent.wait_until(state, |group| group["floor"] == state && group["pressed"] == expected);
}

#[test]
fn visitor_talks_listens_and_is_told_why_not() {
    let Some(browser) = Browser::open(&beeps()) else { return };
    let floor = json!({"max_talk": "0s", "end_of_media": "60s", "retry_after": "0s"});
    let bmsc = Bmsc::start(json!({
        "users": [{"id": "alice", "emergency": true}, {"id": "bob"}],
        "groups": [
            {"id": "fire", "members": ["alice", "bob"], "floor": floor},
            {"id": "police", "members": ["alice", "bob"], "receive_only": ["alice"]},
        ],
    }));
    let both = || json!({"groups": ["fire", "police"]});
    let (alice, bob) = (Agent::join(&bmsc, "alice", both()), Agent::join(&bmsc, "bob", both()));
    browser.visit(&format!("http://{}/", alice.api.address));
    browser.wait_for_text("#channel", "Unicast");
    browser.click("Turn on sound and microphone");
    browser.wait_for_text("#talk:enabled", "Hold to talk");

    browser.space_bar(true);
    browser.wait_for_text("#floor", "You are talking");
    wait_until("bob to hear the beeps", || tenths_with(&at_rtp_out(&bob), 700.0) >= 4);
    browser.space_bar(false);
    has_floor(&alice, false);

    hears_a_talk(&browser, &bob);
    has_floor(&bob, false);
    bob.take_floor();
    browser.wait_for_text("#floor", "bob is talking");
    browser.hold("mouse", "#talk");
    browser.wait_for_text("#reason", "Denied: someone else has the floor");
    browser.lift();
    bob.release();
    browser.wait_for_text("#floor", "The floor is free");

    browser.hold("touch", "#talk");
    has_floor(&alice, true);
    browser.lift();
    has_floor(&alice, false);
    browser.space_bar(true);
    has_floor(&alice, true);
    browser.run("dispatchEvent(new Event('blur'))");
    has_floor(&alice, false);
    browser.lift();

    browser.click("Talk as an emergency");
    browser.space_bar(true);
    has_floor(&alice, true);
    assert_eq!(bmsc.call("fire")["urgency"], "emergency");
    bmsc.api.post("/v1/calls/fire/revoke", Value::Null);
    browser.wait_for_text("#reason", "Cut off");
    browser.lift();
    browser.click("End emergency");
    alice.wait_until("out of the emergency", |group| group["urgency"] == "normal");

    browser.click("police");
    browser.hold("mouse", "#talk");
    browser.wait_for_text("#reason", "you may only listen");
    browser.lift();
    assert_eq!(browser.errors(), [Value::Null; 0]);
}

#[test]
fn page_outside_a_secure_context_asks_for_the_token_and_still_listens() {
    let Some(browser) = Browser::open(&beeps()) else { return };
    let bmsc = Bmsc::start(json!({}));
    let alice = Agent::join(&bmsc, "alice", json!({"http": {"token": "a b+c/d="}}));
    let bob = Agent::join(&bmsc, "bob", json!({}));
    browser.visit(&format!("http://{PLAIN_HOST}:{}/", alice.api.address.port()));
    browser.fill("token", "guess\n");
    browser.wait_for_text("dialog", "the token is wrong");
    browser.fill("token", "a b+c/d=\n");
    browser.wait_for_text("#floor", "The floor is free");
    browser.wait_for_text("#no-microphone", "only to a page on localhost or HTTPS");
    browser.click("Turn on sound");
    wait_until("the sound to be on", || browser.text("#start").is_empty());
    hears_a_talk(&browser, &bob);
    assert_eq!(browser.errors(), [Value::Null; 0]);
}
