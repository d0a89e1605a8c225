//! Rule 5 between real agents: calls with no server, each refusal, and the way there and back.

use std::net::SocketAddr;

use end_to_end::{
    Agent, Bmsc, Browser, Lease, Port, Process, USERS, Value, json, program, steady, wait_until,
};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::floor::{Field, Kind};

/// A multicast address on `lo` that no other test has.
struct Air(Lease);

impl Air {
    fn new() -> Self {
        Self(Lease::take())
    }

    /// An agent's settings, with these keys in its group.
    fn settings(&self, changes: Value) -> Value {
        let mut group = json!({"id": "fire", "address": self.0.multicast(), "members": USERS});
        changes.as_object().unwrap().iter().for_each(|(key, value)| group[key] = value.clone());
        let security = if group["key"].is_string() { "secure" } else { "open" };
        json!({"security": security, "groups": [group["id"]], "off_network": {"interface": "lo", "groups": [group]}})
    }

    fn agent(&self, user: &str, changes: Value) -> Agent {
        let agent = Agent::on_its_own(user, self.settings(changes));
        agent.wait_until("in a call", |group| group["session"].is_string());
        agent
    }

    fn crew<const N: usize>(&self, changes: Value) -> [Agent; N] {
        together(std::array::from_fn(|at| self.agent(USERS[at], changes.clone())))
    }

    /// Hears the voice port, the floor port or the port of call setup.
    fn tap(&self, port: u16) -> Port {
        Port::join(SocketAddr::new(self.0.multicast().ip(), port))
    }

    fn floor(&self) -> Port {
        self.tap(self.0.multicast().port() + 1)
    }
}

#[track_caller]
fn together<const N: usize>(crew: [Agent; N]) -> [Agent; N] {
    let everyone = json!(USERS[..N]);
    for agent in &crew {
        agent.wait_until("with the others", |group| group["participants"] == everyone);
    }
    crew
}

#[track_caller]
fn expect_on_the_wire(floor: &Port, cause: u16, phrase: &str) {
    let reject = Field::RejectCause { cause, phrase: phrase.to_owned() };
    wait_until("the Floor Deny", || {
        let messages = floor
            .all()
            .into_iter()
            .flat_map(|datagram| Control::parse_all(&datagram.bytes).unwrap());
        messages.into_iter().any(|m| matches!(m, Control::Floor(deny) if deny.kind == Kind::Deny && deny.fields.contains(&reject)))
    });
}

/// In the answer, in the events and on the wire.
#[track_caller]
fn expect_refusal(air: &Air, agent: &Agent, cause: &str, (number, phrase): (u16, &str)) {
    let (floor, events) = (air.floor(), agent.api.events());
    assert_eq!(agent.press(Value::Null), json!({"result": "denied", "cause": cause}));
    events.expect(json!({"type": "denied", "cause": cause}));
    expect_on_the_wire(&floor, number, phrase);
}

fn hold_floor(talker: &Agent, listeners: &[&Agent]) {
    talker.take_floor();
    for listener in listeners {
        listener.wait_until("hearing the talker", |group| group["talkers"] == json!([talker.user]));
    }
}

#[test]
fn crew_with_no_server_sets_up_one_call_and_hands_the_floor_on() {
    let [alice, bob, carol] = Air::new().crew(json!({}));
    let group = carol.group();
    assert_eq!((&group["channel"], &group["talkers"]), (&json!("off_network"), &json!([])));
    assert_eq!(
        (&group["session"], &carol.status()["registered"]),
        (&alice.group()["session"], &json!(false))
    );

    hold_floor(&alice, &[&bob]);
    assert_eq!(bob.press(Value::Null), json!({"result": "queued", "position": 1}));
    bob.speak(100..110);
    alice.speak(0..20);
    alice.release();
    bob.wait_until("granted", |group| group["floor"] == "has_permission");
    bob.speak(110..120);
    bob.release();
    carol.heard.expect_frames((0..20).chain(100..120));
    alice.heard.expect_frames(100..120);
    assert_eq!(
        (&carol.group()["frames"]["off_network"], &carol.group()["frames"]["lost"]),
        (&json!(40), &json!(0))
    );
}

#[test]
fn emergency_pre_empts_and_anyone_can_end_it() {
    let [alice, bob] = Air::new().crew(json!({}));
    let events = alice.api.events();
    hold_floor(&alice, &[&bob]);
    assert_eq!(bob.press(json!({"emergency": true})), json!({"result": "granted"}));
    events.expect(json!({"type": "revoked", "cause": "pre_empted"}));
    alice.wait_until("in an emergency", |group| group["urgency"] == "emergency");
    assert_eq!(alice.api.send("DELETE", "/v1/groups/fire/emergency", Value::Null).status, 204);
    bob.wait_until("out of it", |group| group["urgency"] == "normal");
}

#[test]
fn group_does_not_exist() {
    let air = Air::new();
    let alice = air.agent("alice", json!({}));
    alice.take_floor();
    let bob = air.agent("bob", json!({"id": "ems"}));
    expect_refusal(&air, &bob, "group_does_not_exist", (255, "Group does not exist"));
}

#[test]
fn unidentified_participant() {
    let air = Air::new();
    let alice = air.agent("alice", json!({}));
    alice.take_floor();
    let mallory = air.agent("mallory", json!({"members": []}));
    expect_refusal(&air, &mallory, "unidentified_participant", (255, "Unidentified participant"));
    assert_eq!(alice.group()["participants"], json!(["alice"]));
}

#[test]
fn no_resource_available() {
    let air = Air::new();
    let [alice, bob, carol] = air.crew(json!({"floor": {"queue_limit": 1}}));
    hold_floor(&alice, &[&bob, &carol]);
    assert_eq!(bob.press(Value::Null)["result"], "queued");
    expect_refusal(&air, &carol, "no_resource_available", (6, ""));
}

#[test]
fn other_reason_goes_by_its_own_name() {
    let air = Air::new();
    let [alice, bob] = air.crew(json!({"floor": {"queueing": false}}));
    hold_floor(&alice, &[&bob]);
    expect_refusal(&air, &bob, "another_has_permission", (1, ""));
}

#[test]
fn one_who_was_excluded_is_sent_to_call_setup_and_then_talks() {
    let air = Air::new();
    let mut settings = air.settings(json!({}));
    settings["off_network"]["unreachable_after"] = "3s".into();
    let [alice, mut bob] =
        together(["alice", "bob"].map(|user| Agent::on_its_own(user, settings.clone())));
    let (session, events, floor) = (bob.group()["session"].take(), bob.api.events(), air.floor());
    hold_floor(&alice, &[&bob]);
    bob.process.freeze();
    alice.wait_until("alone", |group| group["participants"] == json!(["alice"]));
    bob.process.signal("SIGCONT");
    bob.wait_until("hearing alice", |group| {
        group["talkers"] == json!(["alice"]) && group["session"] == session
    });
    assert_eq!(alice.group()["participants"], json!(["alice"]));

    assert_eq!(bob.press(Value::Null), json!({"result": "queued", "position": 1}));
    events.expect(json!({"type": "denied", "cause": "group_call_setup_required"}));
    expect_on_the_wire(&floor, 255, "Group call setup required");
    assert_eq!(alice.group()["participants"], json!(["alice", "bob"]));
    alice.release();
    bob.wait_until("granted", |group| group["floor"] == "has_permission");
    bob.speak(0..10);
    alice.heard.expect_frames(0..10);
}

#[test]
fn with_a_key_nothing_can_be_read_or_replayed_and_a_stranger_hears_nothing() {
    let air = Air::new();
    let taps = [air.tap(air.0.multicast().port()), air.floor(), air.tap(8809)];
    let [alice, bob] = air.crew(json!({"key": "a long random text"}));
    let carol = air.agent("carol", json!({"key": "another"}));
    alice.talk(0..20);
    bob.heard.expect_frames(0..20);
    let (spoken, refused) =
        (taps[0].all(), || bob.status()["dropped"]["off_network"]["unauthenticated"].as_u64());
    assert_eq!(spoken.len(), 20);
    for datagram in taps.iter().flat_map(|tap| tap.all()) {
        let shows =
            |secret: &[u8]| datagram.bytes.windows(secret.len()).any(|bytes| bytes == secret);
        assert!(!shows(b"alice") && !shows(b"fire") && !shows(&end_to_end::voice::payload(3)));
    }
    assert!(carol.heard.all().is_empty());
    assert_eq!(carol.group()["participants"], json!(["carol"]));

    drop(carol);
    let before = refused().unwrap_or_default();
    spoken.iter().for_each(|datagram| taps[0].send(&datagram.bytes, air.0.multicast()));
    wait_until("the replays to be dropped", || refused() >= Some(before + 20));
    bob.heard.expect_frames(0..20);
}

fn to_off_network_and_back(transport: &str) {
    let (air, mut bmsc) = (Air::new(), Bmsc::start(json!({})));
    let mut settings = steady(air.settings(json!({"floor": {"max_talk": "0s"}})));
    settings["server"] = bmsc.url(transport).into();
    let crew = ["alice", "bob"].map(|user| Agent::start(&bmsc, user, settings.clone()));
    let on_network = |group: &Value| group["channel"] == "unicast" && group["session"].is_string();
    crew.iter().for_each(|agent| drop(agent.wait_until("on the network", on_network)));
    let events = crew[1].api.events();

    bmsc.process().freeze();
    let [alice, bob] = together(crew);
    events.expect(json!({"type": "off_network", "group": "fire"}));
    hold_floor(&alice, &[&bob]);
    bmsc.restart();
    let are_back = || {
        bmsc.api.send("GET", "/v1/calls/fire", Value::Null).body.contains("bob")
            && alice.status()["registered"] == true
    };
    let next = alice.speak_until(0, "the server to have them again", are_back);
    alice.speak(next..next + 10);
    assert_eq!(
        [&alice.group()["channel"], &bob.group()["channel"]],
        ["off_network"; 2],
        "not in mid-burst"
    );
    alice.release();

    [&alice, &bob].iter().for_each(|agent| drop(agent.wait_until("back", on_network)));
    events.expect(json!({"type": "on_network", "group": "fire"}));
    alice.talk(next + 10..next + 20);
    bob.heard.expect_frames(0..next + 20);
}

#[test]
fn crew_goes_off_network_and_returns_between_bursts_over_quic() {
    to_off_network_and_back("quic");
}

#[test]
fn crew_goes_off_network_and_returns_between_bursts_over_udp() {
    to_off_network_and_back("udp");
}

#[test]
fn what_is_said_to_a_dead_server_before_the_grant_is_heard_off_network() {
    let (air, mut bmsc) = (Air::new(), Bmsc::start(json!({})));
    let bob = air.agent("bob", json!({}));
    let mut settings = air.settings(json!({}));
    settings["server"] = bmsc.url("tcp").into();
    let alice = Agent::start(&bmsc, "alice", settings);
    alice.wait_until("on the network", |group| {
        group["channel"] == "unicast" && group["session"].is_string()
    });
    bmsc.process().freeze();
    std::thread::scope(|scope| {
        let press = scope.spawn(|| alice.press(Value::Null));
        alice.wait_until("asking", |group| group["floor"] == "pending_request");
        alice.speak(0..10);
        bmsc.process().kill();
        assert_eq!(press.join().unwrap(), json!({"result": "granted"}));
    });
    bob.heard.expect_frames(0..10);
}

#[test]
fn missing_interface_refuses_the_press_and_the_doctor_says_what_to_fix() {
    let air = Air::new();
    let doctor = |agent: &Agent| {
        Process::run(
            program("ue-agent")
                .args(["doctor", "--config"])
                .arg(agent.folder.path().join("ue-agent.yaml")),
        )
    };
    let mut settings = air.settings(json!({}));
    settings["off_network"]["interface"] = "wlan9".into();
    let alice = Agent::on_its_own("alice", settings);
    let answer = alice.press(Value::Null);
    assert!(
        answer["result"] == "denied" && answer["detail"].as_str().unwrap().contains("wlan9"),
        "{answer}"
    );
    let finished = doctor(&alice);
    assert!(
        finished.code == Some(1) && finished.stdout.contains("off_network.interface"),
        "{finished:?}"
    );

    let bob = air.agent("bob", json!({"key": "a long random text"}));
    let finished = doctor(&bob);
    let answers = format!("call {} answers", bob.group()["session"].as_str().unwrap());
    assert!(finished.code == Some(0) && finished.stdout.contains(&answers), "{finished:?}");
}

#[test]
fn page_shows_who_is_in_range_and_keys_the_group() {
    let Some(browser) = Browser::open(&[0; 16_000]) else { return };
    let air = Air::new();
    let [alice, bob] = air.crew(json!({}));
    browser.visit(&format!("http://{}/", alice.api.address));
    browser.wait_for_text("#channel", "Off-network");
    browser.wait_for_text("#participants", "alice, bob");
    browser.click("Turn on sound and microphone");
    browser.wait_for_text("#talk:enabled", "Hold to talk");
    browser.space_bar(true);
    bob.wait_until("hearing alice", |group| group["talkers"] == json!(["alice"]));
    browser.space_bar(false);
    bob.wait_until("hearing nobody", |group| group["talkers"] == json!([]));
    bob.take_floor();
    browser.wait_for_text("#floor", "bob is talking");
    assert_eq!(browser.errors(), [] as [Value; 0]);
}
