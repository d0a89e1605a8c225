//! The everyday operations from the command line.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use end_to_end::{Bmsc, Finished, Process, Value, json, program, wait_until};

/// Runs `bmsc` in the server's folder, with its file.
fn attempt(bmsc: &Bmsc, line: &str) -> Finished {
    let mut command = program("bmsc");
    command.current_dir(bmsc.file().parent().unwrap()).args(line.split(' '));
    Process::run(command.args(["--config", "bmsc.yaml"]))
}

#[track_caller]
fn run(bmsc: &Bmsc, line: &str) -> String {
    let finished = attempt(bmsc, line);
    assert_eq!(finished.code, Some(0), "{line}: {finished:?}");
    finished.stdout
}

#[track_caller]
fn json_of(bmsc: &Bmsc, line: &str) -> Value {
    serde_json::from_str(&run(bmsc, &format!("{line} --json"))).unwrap()
}

#[test]
fn added_users_agent_file_joins_its_group_as_it_is() {
    let secure = json!({"security": "secure", "http": {"token": null}, "users": [], "groups": []});
    let mut bmsc = Bmsc::start(secure);
    let token = fs::read_to_string(bmsc.file().with_file_name("data/admin.token")).unwrap();
    bmsc.api.token = Some(token.trim().to_owned());
    let [zoe, yan] = ["zoe", "yan"]
        .map(|id| json_of(&bmsc, &format!("user add {id} --group ems --agent-file {id}.yaml")));
    assert_ne!(zoe["agent_http"], yan["agent_http"]);
    let file = bmsc.file().with_file_name("zoe.yaml");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    let _agent = Process::spawn("zoe", program("ue-agent").args(["run", "--config"]).arg(file));
    wait_until("zoe to join", || bmsc.participant("ems", "zoe").is_object());

    let calls = run(&bmsc, "call list");
    assert!(
        calls.starts_with("GROUP  URGENCY  PARTICIPANTS") && calls.contains("\nems    normal   1"),
        "{calls}"
    );
    assert_eq!(json_of(&bmsc, "call revoke ems")["group"], "ems");
    assert_eq!(json_of(&bmsc, "usage --user zoe --running")["items"][0]["group"], "ems");
    assert!(run(&bmsc, "usage --csv").contains(",zoe,ems,"));
    run(&bmsc, "user remove zoe");
    wait_until("the call to end", || bmsc.call("ems").is_null());
    assert_eq!(json_of(&bmsc, "group show ems")["members"], json!(["yan"]));
}

#[test]
fn entries_are_managed_and_restored_over_https() {
    let (mut bmsc, bearer) = (Bmsc::start(json!({})), end_to_end::Bearer::with_subchannels(0));
    bmsc.reload(json!({"http": {"tls": "yes"}}));
    bmsc.process().stop();
    let mut server = Process::spawn(
        "bmsc",
        program("bmsc").args(["serve", "--log-format", "json", "-c"]).arg(bmsc.file()),
    );
    server.wait_for_log("listening for HTTP on https://");
    assert!(server.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));

    let (tmgi, address) = (&bearer.tmgi, bearer.general_purpose);
    assert_eq!(json_of(&bmsc, "user add zoe --priority 9")["password"].as_str().unwrap().len(), 32);
    run(&bmsc, "group add ems --member zoe,bob --queueing");
    run(&bmsc, &format!("bearer add {tmgi} --interface lo --general-purpose {address}"));
    run(&bmsc, &format!("bearer suspend {tmgi}"));
    assert_eq!(json_of(&bmsc, "bearer list")["items"][0]["state"]["suspended"], true);
    run(&bmsc, "export backup.json");
    run(&bmsc, "group remove ems");
    run(&bmsc, "import backup.json");
    assert_eq!(json_of(&bmsc, "group show ems")["floor"]["queueing"], true);

    for (line, advice) in [
        ("user add zoe", "give --replace"),
        ("user remove alice", "configuration file"),
        ("group add police --member nobody", "members[0]: no user"),
        ("user list --token guess", "the token is wrong"),
        (&format!("user list --url http://{}", bmsc.api.address), "no answer from bmsc"),
    ] {
        let finished = attempt(&bmsc, line);
        assert!(finished.code == Some(1) && finished.stderr.contains(advice), "{finished:?}");
    }
}
