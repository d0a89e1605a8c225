//! The settings in `deploy/` that are meant for a real network load, and are secure.

use std::fs;
use std::path::Path;

use end_to_end::{Bmsc, Process, Value, json, program};

#[test]
fn check_accepts_each_file_and_finds_it_secure() {
    let deploy = Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy");
    let with_certificate = Bmsc::start(json!({}));
    let beside = |name| with_certificate.file().with_file_name(name);
    fs::copy(beside("data/tls/cert.pem"), beside("alice.ca.pem")).unwrap();
    for (name, file) in [
        ("bmsc", "debian/bmsc.yaml"),
        ("bmsc", "kubernetes/bmsc.yaml"),
        ("bmsc", "kubernetes-cluster/bmsc.yaml"),
        ("bmsc", "examples/secure/bmsc.yaml"),
        ("ue-agent", "examples/secure/ue-agent.yaml"),
        ("ue-agent", "examples/crew.yaml"),
    ] {
        // `check` wants the interface to exist. It opens no listener and sends nothing.
        let text = fs::read_to_string(deploy.join(file)).unwrap().replace("eth1", "lo");
        fs::write(beside("copy.yaml"), text).unwrap();
        let check =
            Process::run(program(name).args(["check", "--config"]).arg(beside("copy.yaml")));
        assert_eq!(check.code, Some(0), "{file}: {}", check.stderr);
        let settings: Value = serde_json::from_str(&check.stdout).unwrap();
        assert_eq!(settings["security"], "secure", "{file}");
    }
}
