//! The OpenAPI descriptions say of requests what the programs do with them.

use end_to_end::{Agent, Bmsc, Value, json};

fn body_of<'a>(description: &'a Value, path: &str, method: &str) -> &'a Value {
    &description["paths"][path][method]["requestBody"]["content"]["application/json"]["schema"]
}

/// The JSON types that a schema allows.
fn types(description: &Value, schema: &Value) -> Vec<String> {
    let mut all = match (&schema["$ref"], &schema["anyOf"], &schema["type"]) {
        (Value::String(name), ..) => types(description, description.pointer(&name[1..]).unwrap()),
        (_, Value::Array(all), _) => all.iter().flat_map(|one| types(description, one)).collect(),
        (.., Value::String(name)) => vec![name.clone()],
        (.., names) => serde_json::from_value(names.clone()).unwrap(),
    };
    all.sort();
    all.dedup();
    all
}

#[test]
fn a_body_is_described_as_leniently_as_it_is_read() {
    let bmsc = Bmsc::start(json!({}));
    let description = bmsc.api.get("/openapi.json");
    let user = json!({"id": 112, "priority": "7", "emergency": "yes", "unstoppable": null});
    let made = bmsc.api.put("/v1/users/112", user);
    assert_eq!((&made["priority"], &made["emergency"]), (&json!(7), &json!(true)));
    let group = bmsc.api.put("/v1/groups/police", json!({"members": 112}));
    assert_eq!(group["members"], json!(["112"]));

    let of = |path, key: &str| {
        types(&description, &body_of(&description, path, "put")["properties"][key]).join(" ")
    };
    assert_eq!(of("/v1/users/{id}", "id"), "boolean null number string");
    assert_eq!(of("/v1/users/{id}", "priority"), "integer null string");
    assert_eq!(of("/v1/users/{id}", "emergency"), "boolean integer null string");
    assert_eq!(of("/v1/groups/{id}", "members"), "array boolean null number string");
    assert_eq!(of("/v1/bearers/{tmgi}", "general_purpose"), "string");
    let answer = &description["components"]["schemas"]["UserView"]["properties"];
    assert_eq!(types(&description, &answer["emergency"]), ["boolean"], "answers stay exact");
}

#[test]
fn unknown_keys_are_described_as_refused_and_ignored_ones_as_allowed() {
    let bmsc = Bmsc::start(json!({}));
    let agent = Agent::join(&bmsc, "alice", json!({}));
    for (api, method, path) in
        [(&bmsc.api, "put", "/v1/users/{id}"), (&agent.api, "post", "/v1/ptt/press")]
    {
        let description = api.get("/openapi.json");
        let body = body_of(&description, path, method);
        assert_eq!(body["additionalProperties"], false);
        assert_eq!(body["patternProperties"], json!({"^x-": {}}));
        let takes = |key: &str| {
            let path = path.replace("{id}", "zoe");
            api.send(&method.to_uppercase(), &path, json!({key: 1})).status != 422
        };
        assert!(takes("x-note") && !takes("note"));
        assert_eq!(takes("source"), body["properties"].get("source").is_some());

        let id = &description["paths"]["/v1/groups/{id}"]["put"]["parameters"][0]["schema"];
        let id = description.pointer(&id["$ref"].as_str().unwrap()[1..]).unwrap();
        assert!(id["pattern"].is_string(), "{id}");
    }
}

#[test]
fn an_entry_needs_its_id_in_a_backup_but_not_in_a_put() {
    let bmsc = Bmsc::start(json!({}));
    let description = bmsc.api.get("/openapi.json");
    assert_eq!(body_of(&description, "/v1/groups/{id}", "put")["required"], json!([]));
    assert_eq!(description["components"]["schemas"]["GroupEntryInput"]["required"], json!(["id"]));
    let backup = json!({"format": 1, "domain": "example.org", "groups": [{}]});
    assert_eq!(bmsc.api.send("POST", "/v1/import", backup).status, 422);
}
