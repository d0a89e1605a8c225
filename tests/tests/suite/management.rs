//! Users, groups and bearers through the API: what is taken, what is refused, and what calls notice.

use end_to_end::{Agent, Bearer, Bmsc, Value, json, steady};

fn ids(page: &Value) -> Vec<&str> {
    page["items"].as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap()).collect()
}

#[test]
fn entry_is_made_replaced_put_back_as_it_was_read_and_removed() {
    let (bmsc, bearer) = (Bmsc::start(json!({})), Bearer::with_subchannels(1));
    let entries = [
        ("/v1/users/sip:Zoe@example.org".to_owned(), json!({"password": "hunter2", "priority": 7})),
        (
            "/v1/groups/112".to_owned(),
            json!({"id": 112, "members": ["sip:zoe@example.org", "bob"]}),
        ),
        (format!("/v1/bearers/{}", bearer.tmgi), bearer.settings()),
    ];
    for (path, body) in &entries {
        assert_eq!(bmsc.api.send("PUT", path, body.clone()).status, 201, "{path}");
        let mut read = bmsc.api.get(path);
        assert_eq!(read["source"], "api");
        let again = bmsc.api.send("PUT", path, read.clone());
        let mut stored = again.json();
        (stored["state"], read["state"]) = Default::default();
        assert_eq!((again.status, stored), (200, read));
    }
    let zoe = bmsc.api.get("/v1/users/zoe");
    assert_eq!((&zoe["has_password"], &zoe["priority"]), (&json!(true), &json!(7)));
    assert!(!format!("{zoe}{}", bmsc.api.get("/v1/export")).contains("hunter2"));
    assert_eq!(bmsc.api.get("/v1/groups/112")["members"], json!(["zoe", "bob"]));

    assert_eq!(bmsc.api.request("DELETE", &entries[0].0, b"").status, 204);
    assert_eq!(bmsc.api.get("/v1/groups/112")["members"], json!(["bob"]));
    for (path, _) in &entries[1..] {
        assert_eq!(bmsc.api.request("DELETE", path, b"").status, 204);
    }
    for (path, _) in &entries {
        let statuses = ["GET", "DELETE"].map(|method| bmsc.api.request(method, path, b"").status);
        assert_eq!(statuses, [404; 2], "{path}");
    }
}

#[test]
fn wrong_request_is_refused_with_its_key_and_changes_nothing() {
    let bmsc = Bmsc::start(json!({}));
    let unicast = json!({"general_purpose": "127.0.0.1:4000"});
    for (method, path, body, status, detail) in [
        ("PUT", "/v1/users/zoe", json!({"priorty": 1}), 422, "did you mean \"priority\""),
        ("PUT", "/v1/users/zoe", json!({"id": "yan"}), 422, "id: the path names \"zoe\""),
        ("PUT", "/v1/users/zoe", json!({"password": ""}), 422, "password: "),
        ("PUT", "/v1/users/mbms", json!({}), 422, "reserved"),
        ("PUT", "/v1/groups/ems", json!({"members": ["bob", "zoe"]}), 422, "members[1]: no user"),
        ("PUT", "/v1/bearers/000001", unicast, 422, "general_purpose: "),
        ("PUT", "/v1/users/Alice", json!({}), 409, "configuration file"),
        ("DELETE", "/v1/groups/fire", Value::Null, 409, "configuration file"),
        ("DELETE", "/v1/groups/fire/members/bob", Value::Null, 409, "configuration file"),
        ("GET", "/v1/users?limit=0", Value::Null, 400, "limit: "),
        ("GET", "/v1/usage?since=noon", Value::Null, 400, "since: "),
    ] {
        let reply = bmsc.api.send(method, path, body);
        assert_eq!(reply.status, status, "{path}: {reply:?}");
        assert!(reply.head.contains("application/problem+json"), "{reply:?}");
        assert!(reply.json()["detail"].as_str().unwrap().contains(detail), "{reply:?}");
    }
    let export = bmsc.api.get("/v1/export");
    assert_eq!([&export["users"], &export["groups"], &export["bearers"]], [&json!([]); 3]);
}

#[test]
fn pages_give_every_user_of_the_file_and_the_store_once() {
    let bmsc = Bmsc::start(json!({}));
    let flags =
        json!({"priority": 1, "unstoppable": false, "emergency": false, "imminent_peril": false});
    let user = |number| {
        let mut user = flags.clone();
        user["id"] = format!("c{number:04}").into();
        user
    };
    let users: Vec<_> = (0..1200).map(user).collect();
    bmsc.api.post("/v1/import", json!({"format": 1, "domain": "example.org", "users": users}));
    let first = bmsc.api.get("/v1/users");
    let last = bmsc.api.get(&format!("/v1/users?after={}", first["next"].as_str().unwrap()));
    let all = [ids(&first), ids(&last)].concat();
    assert_eq!((ids(&first).len(), all.len(), last.get("next")), (1000, 1205, None));
    assert!(all.is_sorted_by(|a, b| a < b));
    let exact = bmsc.api.get("/v1/users?limit=2&after=carol");
    assert_eq!((ids(&exact), exact.get("next")), (vec!["dave", "erin"], None));
}

#[test]
fn reload_keeps_stored_entries_and_the_file_wins_an_id_only_while_it_has_it() {
    let file = |users: Value| json!({"users": users, "groups": []});
    let mut bmsc = Bmsc::start(file(json!([{"id": "alice"}])));
    bmsc.api.put("/v1/users/zoe", json!({"priority": 7}));
    bmsc.api.put("/v1/groups/ems", json!({"members": ["alice", "zoe"]}));
    let state = |bmsc: &Bmsc| {
        let (zoe, ems) = (bmsc.api.get("/v1/users/zoe"), bmsc.api.get("/v1/groups/ems"));
        json!([zoe["source"], zoe["priority"], ems["members"]])
    };
    bmsc.reload(file(json!([{"id": "zoe", "priority": 9}])));
    assert_eq!(state(&bmsc), json!(["file", 9, ["zoe"]]));
    bmsc.process().wait_for_log("the file's wins");
    bmsc.reload(file(json!([{"id": "alice"}])));
    assert_eq!(state(&bmsc), json!(["api", 7, ["alice", "zoe"]]));

    bmsc.reload(file(json!([])));
    bmsc.api.put("/v1/users/alice", json!({}));
    assert_eq!(state(&bmsc), json!(["api", 7, ["zoe"]]), "a namesake inherits no group");
}

#[test]
fn running_call_loses_no_frame_with_its_bearer_and_drops_a_removed_member() {
    let (bmsc, bearer) = (Bmsc::start(json!({"groups": []})), Bearer::with_subchannels(1));
    let path = format!("/v1/bearers/{}", bearer.tmgi);
    let members = ["alice", "bob", "carol"];
    bmsc.api.put("/v1/groups/fire", json!({"members": members, "floor": {"max_talk": "0s"}}));
    let [alice, bob, carol] = members.map(|user| Agent::join(&bmsc, user, steady(json!({}))));
    bmsc.api.put(&path, bearer.settings());
    [&bob, &carol].into_iter().for_each(|agent| agent.wait_for_channel(&bmsc, "mbms"));
    let played = |channel: &str| bob.group()["frames"][channel].as_u64().unwrap();

    alice.take_floor();
    let next = alice.speak_until(0, "voice by MBMS", || played("mbms") >= 10);
    let state = bmsc.api.get(&path)["state"].take();
    assert_eq!(state["lent"], json!([{"group": "fire", "address": bearer.subchannels[0]}]));
    let saved = state["saved"]["packets"].as_u64().unwrap();
    assert!((20..=2 * u64::from(next)).contains(&saved), "{state} after {next} frames");

    assert_eq!(bmsc.api.request("DELETE", &path, b"").status, 204);
    let next = alice.speak_until(next, "voice by unicast", || played("unicast") >= 10);
    assert_eq!(bmsc.api.request("DELETE", "/v1/groups/fire/members/carol", b"").status, 200);
    let next = alice.speak_until(next, "carol to go", || carol.group()["session"].is_null());
    bob.heard.expect_frames(0..next);
    assert_eq!(bmsc.participant("fire", "carol"), Value::Null);
    assert_eq!(bob.group()["sip_sessions"], 1);
}
