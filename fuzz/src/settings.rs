//! Both programs' settings, as a YAML file in any encoding and as a JSON body.

use mcptt_net::config::Document;

pub fn run(input: &[u8]) {
    for document in [Document::from_bytes("absent/site.yaml", input), Document::from_json(input)] {
        let read = document.map(|document| {
            let server = bmsc::Config::from_document(&document);
            let agent = match document.parse::<ue_agent::Config>() {
                // Checking `ca` would open whatever file the input names.
                Ok(agent) if agent.ca.is_none() => ue_agent::Config::from_document(&document),
                parsed => parsed,
            };
            [
                server.map(|read| serde_json::to_string(&read)),
                agent.map(|read| serde_json::to_string(&read)),
            ]
        });
        for outcome in read.map_or_else(|error| vec![Err(error)], Vec::from) {
            match outcome {
                Ok(printed) => drop(printed.expect("`check` can print what it has read")),
                Err(error) => assert!(!error.to_string().is_empty()),
            }
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        include_str!("../../deploy/examples/bmsc.yaml"),
        include_str!("../../deploy/examples/alice.yaml"),
        "x-a: &a {priority: 0x10, emergency: Yes}\nusers:\n- <<: *a\n  id: !!str 007\n- id: |\n   b\n",
        "media: {ports: 30000-30009}\nusage: {keep: 1.5 h}\nsip: {proxies: '::1'}\n---\n",
        r#"{"users": [{"id": "\u00e9"}], "groups": [{"id": 1, "floor": {"max_talk": "1s"}}]}"#,
    ];
    let utf16 = "\u{feff}user: é\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.map(|text| text.as_bytes().to_vec()).into_iter().chain([utf16]).collect()
}
