//! The store through a crash, a full disk, damage and mistakes; and its backup.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use end_to_end::{Agent, Bmsc, Process, in_own_network, json, program, shell, wait_until};
use tempfile::TempDir;

/// What a server says as it refuses to start.
fn refusal(bmsc: &Bmsc) -> String {
    let finished = Process::run(program("bmsc").args(["serve", "--config"]).arg(bmsc.file()));
    assert_eq!(finished.code, Some(1), "{finished:?}");
    assert!(!finished.stderr.contains("panicked"), "{finished:?}");
    finished.stderr
}

#[test]
fn every_acknowledged_write_survives_a_kill_in_the_midst_of_writing() {
    let mut bmsc = Bmsc::start(json!({}));
    let (api, acknowledged) = (bmsc.api.clone(), AtomicU32::new(0));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            loop {
                let path = format!("/v1/users/u{}", acknowledged.load(SeqCst));
                api.put(&path, json!({"password": "hunter2"}));
                acknowledged.fetch_add(1, SeqCst);
            }
        });
        wait_until("some writes", || acknowledged.load(SeqCst) >= 20);
        bmsc.process().kill();
        writer.join().expect_err("its next request finds no server");
    });
    bmsc.restart();
    for number in 0..acknowledged.into_inner() {
        assert_eq!(bmsc.api.get(&format!("/v1/users/u{number}"))["has_password"], true);
    }
    let data = bmsc.file().with_file_name("data");
    let bytes = fs::read(data.join("store.redb")).unwrap();
    assert!(!bytes.windows(7).any(|window| window == b"hunter2"));
    assert_eq!(fs::metadata(data).unwrap().permissions().mode() & 0o777, 0o700);
}

#[test]
fn damaged_store_is_refused_with_advice_and_left_as_it_is() {
    let mut bmsc = Bmsc::start(json!({}));
    bmsc.api.put("/v1/users/zoe-the-stored", json!({}));
    bmsc.process().kill();
    let path = bmsc.file().with_file_name("data/store.redb");
    let good = fs::read(&path).unwrap();
    let mut flipped = good.clone();
    let places = good.windows(14).enumerate().filter(|(_, bytes)| *bytes == b"zoe-the-stored");
    places.for_each(|(at, _)| flipped[at] ^= 1);
    let (short, foreign) = (good[..good.len() / 3].to_vec(), b"not a store\n".repeat(1000));
    for damaged in [flipped, short, good[..100].to_vec(), foreign, Vec::new()] {
        fs::write(&path, &damaged).unwrap();
        let advice = refusal(&bmsc);
        assert!(advice.contains("store.redb is damaged") && advice.contains("import"), "{advice}");
        assert!(fs::read(&path).unwrap() == damaged, "it was changed: {advice}");
    }
    fs::write(&path, good).unwrap();
    bmsc.restart();
    bmsc.api.get("/v1/users/zoe-the-stored");
}

#[test]
fn store_refuses_a_second_server_and_with_passwords_another_domain() {
    let mut bmsc = Bmsc::start(json!({"domain": "one.example"}));
    assert!(refusal(&bmsc).contains("another bmsc is using"));
    bmsc.api.put("/v1/users/zoe", json!({}));
    bmsc.reload(json!({"domain": "two.example"}));
    bmsc.restart();
    bmsc.api.put("/v1/users/zoe", json!({"password": "hunter2"}));
    bmsc.reload(json!({"domain": "one.example"}));
    bmsc.process().stop();
    assert!(refusal(&bmsc).contains("set `domain: two.example`"));
}

#[test]
fn full_disk_refuses_writes_while_calls_go_on_and_recovers_with_room() {
    in_own_network(|| {
        let disk = TempDir::new().unwrap();
        shell(&format!("mount -t tmpfs -o size=4m tmpfs {:?}", disk.path()));
        let mut bmsc = Bmsc::start(json!({"data_dir": disk.path().join("data")}));
        let filler = disk.path().join("filler");
        fs::write(&filler, vec![1; 4 << 20]).expect_err("it is larger than the disk");

        let put = |number| bmsc.api.send("PUT", &format!("/v1/users/u{number}"), json!({}));
        let mut replies = (0..2000).map(|number| (number, put(number)));
        let (refused, reply) = replies.find(|(_, reply)| reply.status != 201).unwrap();
        assert!(reply.status == 507 && reply.body.contains("is full"), "{reply:?}");
        assert_eq!(bmsc.api.request("GET", &format!("/v1/users/u{refused}"), b"").status, 404);
        assert!(bmsc.api.metric("bmsc_store_errors_total", &[]) > 0);
        let [alice, bob] = ["alice", "bob"].map(|user| Agent::join(&bmsc, user, json!({})));
        alice.talk(0..10);
        bob.heard.expect_frames(0..10);

        fs::remove_file(filler).unwrap();
        assert_eq!(put(refused).status, 201);
        bmsc.process().stop();
        // They would come back, and begin new records.
        drop((alice, bob));
        bmsc.restart();
        let count = |path| bmsc.api.get(path)["items"].as_array().unwrap().len();
        assert_eq!((count("/v1/users?after=t"), count("/v1/usage")), (refused + 1, 2));
        shell(&format!("umount --lazy {:?}", disk.path()));
    });
}

#[test]
fn import_restores_an_export_whole_or_not_at_all() {
    let (old, new) = (Bmsc::start(json!({})), Bmsc::start(json!({})));
    old.api.put("/v1/users/zoe", json!({"password": "hunter2"}));
    old.api.put("/v1/groups/ems", json!({"members": ["zoe", "bob"]}));
    new.api.put("/v1/users/yan", json!({}));
    let (backup, before) = (old.api.get("/v1/export"), new.api.get("/v1/export"));

    let mut bad = backup.clone();
    bad["groups"][0]["members"][1] = "yan".into();
    let reply = new.api.send("POST", "/v1/import?replace=true", bad);
    assert!(reply.status == 422 && reply.body.contains("groups[0].members[1]"), "{reply:?}");
    assert_eq!(new.api.get("/v1/export"), before);

    let counts = new.api.post("/v1/import?replace=true", backup.clone());
    assert_eq!(counts, json!({"users": 1, "groups": 1, "bearers": 0, "removed": 1}));
    assert_eq!(new.api.get("/v1/export"), backup);
}
