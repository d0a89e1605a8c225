//! tshark decodes a captured call's SIP, RTP and floor messages to the values that were meant.

use std::path::Path;
use std::process::Command;

use end_to_end::{
    Agent, Bearer, Bmsc, Port, Process, USERS, Value, have, in_own_network, json, steady, voice,
    wait_until,
};

/// Sends datagrams until the capture holds one, and so all that went before.
fn mark(file: &Path, text: &str) {
    let port = Port::open();
    wait_until("the capture to catch up", || {
        port.send(text.as_bytes(), port.address());
        let captured = std::fs::read(file).unwrap_or_default();
        captured.windows(text.len()).any(|bytes| bytes == text.as_bytes())
    });
}

/// One line for each packet that matches, with the fields set apart by spaces.
fn decode(file: &Path, options: &str, filter: &str, fields: &str) -> Vec<String> {
    let mut command = Command::new("tshark");
    command.arg("-nr").arg(file).args(options.split_whitespace()).args(["-Y", filter]);
    command.args([
        "-o",
        "amr.mode:Wideband AMR",
        "-o",
        "amr.encoding.version:RFC 3267 BW-efficient",
    ]);
    command.args(["-T", "fields", "-E", "separator=/s"]);
    command.args(fields.split(' ').flat_map(|field| ["-e", field]));
    let finished = Process::run(&mut command);
    assert_eq!(finished.code, Some(0), "{}", finished.stderr);
    finished.stdout.lines().map(|line| line.trim().to_owned()).collect()
}

fn without_repeats(mut lines: Vec<String>) -> Vec<String> {
    lines.dedup();
    lines
}

fn port_of(address: &Value) -> &str {
    address.as_str().unwrap().rsplit(':').next().unwrap()
}

#[test]
fn tshark_reads_the_right_values_in_a_captured_call() {
    if have(&["dumpcap", "tshark"]) {
        in_own_network(capture_and_decode);
    }
}

fn capture_and_decode() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("call.pcapng");
    let mut dumpcap = Command::new("dumpcap");
    let mut dumpcap = Process::spawn("dumpcap", dumpcap.args(["-q", "-i", "lo", "-w"]).arg(&file));
    mark(&file, "the call is about to begin");

    let bearer = Bearer::with_subchannels(1);
    let (floor, delivery) = (json!({"max_talk": "45s"}), json!({"min_listeners": 1}));
    let bmsc = Bmsc::start(json!({
        "users": USERS.map(|id| json!({"id": id, "priority": 50})),
        "groups": [{"id": "fire", "members": USERS, "floor": floor, "delivery": delivery}],
        "bearers": [bearer.settings()],
    }));
    let alice = json!({"server": bmsc.url("udp"), "multicast": {"enabled": false}});
    let mut alice = Agent::join(&bmsc, "alice", alice);
    let bob = steady(json!({"server": bmsc.url("tcp"), "switch_by": "update"}));
    let mut bob = Agent::join(&bmsc, "bob", bob);
    bob.wait_for_channel(&bmsc, "mbms");
    assert_eq!(alice.press(json!({"priority": 7}))["result"], "granted");
    alice.speak(0..10);
    assert_eq!(bob.press(Value::Null)["result"], "denied");
    alice.release();
    bob.heard.expect_frames(0..10);
    bob.wait_until("told that the floor is free", |group| group["talkers"] == json!([]));
    let (hers, his) = (alice.group(), bob.group());
    alice.process.stop();
    bob.process.stop();
    mark(&file, "the call is over");
    dumpcap.stop();

    // A port that the OS picked may be one that tshark keeps for some other protocol.
    let (sip, subchannel) = (bmsc.sip("udp").port(), bearer.subchannels[0].port());
    let (her_floor, his_floor) = (port_of(&hers["floor_address"]), port_of(&his["floor_address"]));
    let (multicast_floor, maps) = ((subchannel + 1).to_string(), bearer.general_purpose.port());
    let mut options = format!("-d udp.port=={sip},sip -d tcp.port=={sip},sip");
    options += &format!(" -d udp.port=={subchannel},rtp -d rtp.pt==97,amr");
    for port in [her_floor, his_floor, &multicast_floor, &maps.to_string()] {
        options += &format!(" -d udp.port=={port},rtcp");
    }
    let decode = |filter: &str, fields: &str| decode(&file, &options, filter, fields);

    let (her_session, his_session) = (&hers["session"], &his["session"]);
    let dialog = |session: &Value| {
        let filter = format!("sip.Call-ID == {session} && !(sip.Status-Code == 100)");
        decode(&filter, "sip.CSeq.method sip.Status-Code")
    };
    let set_up = ["INVITE", "INVITE 200", "ACK"];
    let mut seen = dialog(her_session);
    seen.sort();
    assert_eq!(without_repeats(seen), ["ACK", "BYE", "BYE 200", "INVITE", "INVITE 200"]);
    assert_eq!(
        dialog(his_session),
        [&set_up[..], &["UPDATE", "UPDATE 200", "BYE", "BYE 200"]].concat()
    );
    let reports = decode(r#"sip.Method == "UPDATE""#, "xml.cdata");
    assert!(
        reports[0].starts_with("listening,") && reports[0].contains(&bearer.tmgi),
        "{reports:?}"
    );
    let offer = format!(r#"sip.Method == "INVITE" && sip.Call-ID == {her_session}"#);
    let fields = "sip.r-uri sip.from.user sdp.media.port sdp.media.proto sdp.sample_rate xml.cdata";
    let her_voice = port_of(&hers["voice_address"]);
    let offer = decode(&offer, fields).remove(0);
    // AMR-WB is offered in both packings.
    let meant = format!(
        "sip:mcptt@example.org alice {her_voice},{her_floor} RTP/AVP,udp 16000,16000 chat,sip:fire@example.org"
    );
    assert!(offer.starts_with(&meant), "{offer}");

    let on_bearer = format!("udp.dstport == {subchannel} && rtp.p_type == 97");
    let fields = "rtp.seq rtp.timestamp rtp.ssrc rtp.marker amr.wb.toc.ft rtp.payload";
    let packets = decode(&on_bearer, fields);
    let first: Vec<_> = packets[0].split(' ').collect();
    let (sequence, timestamp) =
        (first[0].parse::<u32>().unwrap(), first[1].parse::<u32>().unwrap());
    let stream = first[2];
    let meant = (0..10).map(|n| {
        let payload: String = voice::payload(n).iter().map(|byte| format!("{byte:02x}")).collect();
        let (sequence, timestamp) = (sequence + n, timestamp.wrapping_add(n * 320));
        format!("{sequence} {timestamp} {stream} {} 2 {payload}", u8::from(n == 0))
    });
    let with_digits = packets.iter().map(|line| line.replace("True", "1").replace("False", "0"));
    assert_eq!(Vec::from_iter(with_digits), Vec::from_iter(meant));

    // Subtypes from 16 on are the same messages, asking for a Floor Ack.
    let floor = |port: &str, subtype: u8, fields: &str| {
        let kind = format!("rtcp.app.subtype in {{{subtype}, {}}}", subtype + 16);
        let filter = format!(r#"udp.port == {port} && rtcp.app.name == "MCPT" && {kind}"#);
        without_repeats(decode(&filter, fields))
    };
    assert_eq!(floor(her_floor, 0, "rtcp.app_data.mcptt.priority"), ["7"]);
    let granted = floor(her_floor, 1, "rtcp.app_data.mcptt.duration rtcp.app_data.mcptt.priority");
    assert_eq!(granted, ["45 7"]);
    let taken = floor(&multicast_floor, 2, "rtcp.mcptt.granted_partys_id");
    assert_eq!(taken, ["sip:alice@example.org"]);
    assert_eq!(floor(his_floor, 3, "rtcp.app_data.mcptt.rej_cause.floor_deny"), ["1"]);
    // An agent's Release shares its datagram with a packet of our extension.
    assert_eq!(floor(her_floor, 4, "rtcp.app.name"), ["MCPT,BMSC"]);
    assert_eq!(floor(&multicast_floor, 5, "rtcp.app.name"), ["MCPT"]);
    let map = format!(r#"udp.dstport == {maps} && rtcp.app.name == "MCMC""#);
    assert_eq!(decode(&map, "rtcp.app.subtype")[0], "0");

    let complaints =
        decode("(sip || rtp || rtcp) && _ws.malformed", "frame.protocols _ws.expert.message");
    assert!(complaints.is_empty(), "{complaints:?}");
}
