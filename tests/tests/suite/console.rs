//! bmsc's console, in Chromium.

use end_to_end::{Agent, Bearer, Bmsc, Browser, Etcd, Value, json, steady, wait_until};

fn open(bmsc: &Bmsc, token: &str) -> Option<Browser> {
    let browser = Browser::open(&[0; 320])?;
    browser.visit(&format!("http://{}/#token={token}", bmsc.api.address));
    browser.wait_for_text("#server", "Live");
    assert_eq!(browser.run("return location.hash"), "");
    Some(browser)
}

#[test]
fn operator_watches_a_call_revokes_suspends_and_outlives_a_restart() {
    let bearer = Bearer::with_subchannels(1);
    let floor = json!({"queueing": true, "max_talk": "0s", "end_of_media": "120s"});
    let mut bmsc = Bmsc::with_fire(json!({"floor": floor}), &[bearer.settings()]);
    let Some(browser) = open(&bmsc, "test-token") else { return };
    browser.wait_for_text("#view", "No call is running");
    let [alice, bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, steady(json!({}))));
    browser.wait_for_text(".lane[data-key=bob]", "Multicast");
    alice.take_floor();
    assert_eq!(bob.press(Value::Null)["result"], "queued");
    browser.wait_for_text(".floor", "alice is talking");
    browser.wait_for_text(".floor", "Waiting: bob");
    browser.click("Revoke");
    browser.wait_for_text(".floor", "bob is talking");

    browser.click("Bearers");
    browser.wait_for_text(".subchannels", "fire 2 listeners");
    browser.click("Suspend");
    browser.wait_for_text("#view", "Suspended");
    browser.click("Calls");
    browser.wait_for_text(".lane[data-key=bob]", "Unicast");
    let story = browser.run("return document.querySelector('[data-key=bob] svg').ariaLabel");
    assert!(story.as_str().unwrap().ends_with("multicast, then unicast"), "{story}");

    bmsc.process().kill();
    browser.wait_for_text("#trouble", "does not answer");
    drop((alice, bob));
    bmsc.restart();
    browser.wait_for_text("#view", "No call is running");
    let _carol = Agent::join(&bmsc, "carol", json!({}));
    browser.wait_for_text(".lane", "carol");
    assert_eq!(browser.errors(), [Value::Null; 0]);
}

#[test]
fn call_in_a_cluster_shows_its_node() {
    let Some(etcd) = Etcd::start() else { return };
    let [a, b] = etcd.pair(json!({}));
    let Some(browser) = open(&b, "test-token") else { return };
    let _alice = Agent::join(&a, "alice", json!({}));
    browser.wait_for_text(".call[data-key=fire]", "node a");
}

#[test]
fn forms_change_the_directory_and_show_what_is_wrong() {
    let bmsc = Bmsc::start(json!({}));
    let Some(browser) = open(&bmsc, "test-token") else { return };
    browser.click("Users");
    browser.click("View");
    browser.wait_for_text("dialog", "in the server's file");
    browser.click("Close");
    browser.click("Add user");
    browser.fill("id", "alice\n");
    browser.wait_for_text("dialog .notice", "exists already");
    browser.fill("id", "zoe");
    browser.fill("password", "a long secret");
    browser.fill("priority", "300\n");
    browser.wait_for_text("label:has([aria-invalid=true])", "Priority");
    browser.fill("priority", "7\n");
    browser.wait_for_text("tbody", "zoe");
    let zoe = bmsc.api.get("/v1/users/zoe");
    assert_eq!((&zoe["priority"], &zoe["has_password"]), (&json!(7), &json!(true)));

    let unshown = json!({"members": ["bob"], "floor": {"queue_limit": 9}}).to_string();
    assert_eq!(bmsc.api.request("PUT", "/v1/groups/water", unshown.as_bytes()).status, 201);
    browser.click("Groups");
    browser.wait_for_text("tbody", "water");
    browser.click("Edit");
    browser.fill("members", "<b>zoe</b>");
    browser.click("Save");
    browser.wait_for_text("dialog .notice", "members");
    assert_eq!(browser.run("return document.querySelector('b')"), Value::Null);
    browser.fill("members", "bob, zoe");
    browser.click("Save");
    browser.wait_for_text("tbody", "bob, zoe");
    assert_eq!(bmsc.api.get("/v1/groups/water")["floor"]["queue_limit"], 9);

    let addresses = Bearer::with_subchannels(0).settings();
    browser.click("Bearers");
    browser.click("Add bearer");
    browser.fill("tmgi", "00000900f110");
    browser.fill("general_purpose", addresses["general_purpose"].as_str().unwrap());
    browser.fill("interface", "lo\n");
    browser.wait_for_text("#view", "Active");
    browser.click("Edit");
    browser.click("Delete");
    browser.wait_for_text("dialog", "Delete bearer");
    browser.click("Delete");
    browser.wait_for_text("#view", "No bearers yet");
    wait_until("the dialogs to close", || browser.text("dialog").is_empty());
    assert_eq!(browser.errors(), [Value::Null; 0]);
}

#[test]
fn read_token_finds_one_user_among_thousands_and_is_offered_no_change() {
    let users = Vec::from_iter((0..2500).map(|number| json!({"id": format!("u{number:04}")})));
    let bmsc = Bmsc::start(json!({"http": {"read_token": "look"}, "users": users, "groups": []}));
    let Some(browser) = open(&bmsc, "look") else { return };
    browser.click("Users");
    browser.click("Next");
    browser.wait_for_text("#view", "51 to 100 of 2,500");
    assert_eq!(browser.text("tbody th").matches("u0").count(), 50);
    browser.type_into("#filter", "U2499");
    browser.wait_for_text("tbody", "u2499");
    assert!(browser.text("#server").contains("Read-only") && browser.text("#add").is_empty());
    browser.click("Sign out");
    browser.wait_for_text("dialog", "Sign in to bmsc");
}
