//! `mbms-lab run` plays a scenario in namespaces, judges it, and leaves nothing behind.
#![allow(clippy::unwrap_used, reason = "this is test code, where a panic is the report")]

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use end_to_end::{Finished, Process, Value, have, in_own_network, program, shell, wait_until};
use tempfile::TempDir;

const CREW: &str = "
hosts: [{id: alice}, {id: bob}, {id: carol}]
groups: [{id: fire}]
";

struct Lab(TempDir);

impl Lab {
    fn new(rest: &str) -> Self {
        let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::write(folder.path().join("lab.yaml"), format!("{CREW}{rest}")).unwrap();
        // Alone in a folder, the lab cannot pick up a bmsc that an earlier build left beside it.
        fs::hard_link(program("mbms-lab").get_program(), folder.path().join("mbms-lab")).unwrap();
        Self(folder)
    }

    fn start(&self) -> Process {
        let mut command = Command::new(self.0.path().join("mbms-lab"));
        command.env("PROGRAM_UNDER_TEST", "mbms-lab").current_dir(self.0.path());
        Process::spawn("mbms-lab", command.args(["run", "lab.yaml"]))
    }

    fn run(&self) -> Finished {
        self.start().finish()
    }

    fn output(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join("lab-out/lab").join(name)).unwrap()
    }

    fn result(&self) -> Value {
        serde_json::from_slice(&self.output("result.json")).unwrap()
    }

    /// The `/proc` entries of the processes that work in this lab's folder.
    fn processes(&self) -> Vec<PathBuf> {
        let folder = self.0.path().canonicalize().unwrap();
        let all = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
        all.filter(|process| fs::read_link(process.join("cwd")).is_ok_and(|cwd| cwd == folder))
            .collect()
    }
}

#[test]
fn a_blackout_in_mid_burst_loses_nothing_and_the_run_is_written_up() {
    in_own_network(|| {
        let lab = Lab::new(
            "name: <script>alert(1)</script>\n\
             agent: {switching: {min_silence: 500ms}}\n\
             duration: 6s\n\
             talk: [{who: alice, at: 0s, for: 2s}]\n\
             faults: [{hosts: bob, at: 300ms, blackout: true}]\n\
             expect: [{lost: 0, repeated: 0, out_of_order: 0}, {hosts: bob, channel: unicast}]",
        );
        let finished = lab.run();
        assert_eq!(finished.code, Some(0), "{finished:?}");

        let result = lab.result();
        let bob = &result["members"][1];
        assert_eq!((&result["frames_sent"], &bob["expected"]), (&100.into(), &100.into()));
        assert_eq!(bob["switches"][0]["channel"], "unicast");
        assert!(lab.output("heard/bob.wav").len() > 100 * 640);
        assert!(lab.output("capture.pcap").len() > 100 * 100);
        let page = String::from_utf8(lab.output("report.html")).unwrap();
        assert!(page.contains("&lt;script&gt;") && !page.contains("<script"));
    });
}

#[test]
fn an_expectation_that_cannot_hold_fails_and_so_does_a_fault_that_meets_nobody() {
    in_own_network(|| {
        let lab = Lab::new(
            "bearers: [{id: north}, {id: south}]\n\
             talk: [{who: alice, at: 0s, for: 200ms}]\n\
             faults: [{bearer: south, at: 0s, blackout: true}]\n\
             expect: [{latency: 0ms}]",
        );
        let finished = lab.run();
        assert_eq!(finished.code, Some(1), "{finished:?}");
        let result = lab.result();
        let failed = result["checks"].as_array().unwrap().iter().filter(|c| c["held"] == false);
        assert_eq!(Vec::from_iter(failed.map(|check| &check["name"])), ["latency", "faults[0]"]);
    });
}

fn the_crew_moves_to_the_other_node_after(blow: &str) {
    if !have(&["etcd"]) {
        return;
    }
    in_own_network(|| {
        let lab = Lab::new(&format!(
            "cluster: {{nodes: 2, etcd: 1}}\n\
             outages: [{{of: owner, how: {blow}, at: 0s}}]\n\
             talk: [{{who: alice, at: 14s, for: 400ms}}]\n\
             expect: [{{lost: 0, overlaps: 0, lost_writes: 0}}]",
        ));
        let finished = lab.run();
        assert_eq!(finished.code, Some(0), "{finished:?}");
        let result = lab.result();
        assert_eq!(result["cluster"]["groups_by_node"], serde_json::json!([1]));
        assert!(result["members"][1]["sip_sessions"].as_u64() > Some(1));
    });
}

#[test]
fn an_owner_that_is_cut_off_from_etcd_yields_its_call() {
    the_crew_moves_to_the_other_node_after("cut_from_etcd");
}

#[test]
fn agents_leave_an_owner_that_is_cut_off_from_etcd_and_the_other_nodes() {
    the_crew_moves_to_the_other_node_after("isolate");
}

#[test]
fn a_bad_file_is_refused_before_anything_starts() {
    let lab = Lab::new("faults: [{at: 1s, blakout: true}]");
    let finished = lab.run();
    assert_eq!(finished.code, Some(2));
    assert!(finished.stderr.starts_with("lab.yaml:4: faults[0].blakout: "), "{finished:?}");
    assert!(!lab.0.path().join("lab-out").exists());
}

#[test]
fn neither_ctrl_c_nor_a_kill_leaves_a_process_or_a_network_behind() {
    in_own_network(|| {
        for signal in ["SIGINT", "SIGKILL"] {
            let lab = Lab::new("duration: 2m");
            let mut running = lab.start();
            running.wait_for_log("playing for");
            // The lab outside and inside, bmsc, and three agents.
            assert_eq!(lab.processes().len(), 6);
            assert_eq!(shell("ip -oneline link").lines().count(), 1, "only lo is outside");

            running.signal(signal);
            assert_eq!(running.finish().code, None);
            // The namespaces have no names, so they end with their last process.
            wait_until("every process to end", || lab.processes().is_empty());
        }
    });
}
