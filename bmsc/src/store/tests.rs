//! What both stores do alike, and which files the embedded one refuses.

use std::io::Write;
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::json;
use tempfile::TempDir;

use super::embedded::{FILE, META};
use super::{Change, DataDir, Embedded, Shared, Store, StoreError};
use crate::cluster::etcd::Etcd;
use crate::config::{Cluster, GroupEntry};
use crate::usage::{Filter, Record, Timestamp, id_at};

fn open(folder: &Path) -> Result<Embedded, StoreError> {
    Embedded::open(DataDir::claim(folder)?, &Default::default())
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Runs `test` on redb, and then on a real etcd.
fn on_each_store(test: impl Fn(&dyn Store)) {
    let folder = TempDir::new().unwrap();
    test(&open(folder.path()).unwrap());

    // Each port is held on 127.0.0.1, so that it stays free on the address that etcd gets.
    let held = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [client, peer] = held
        .each_ref()
        .map(|held| format!("http://127.78.0.1:{}", held.local_addr().unwrap().port()));
    let mut command = Command::new("etcd");
    command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
    command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
    command
        .arg(format!("--initial-cluster=default={peer}"))
        .current_dir(&folder)
        .stderr(Stdio::null());
    let Ok(_etcd) = command.spawn().map(Running) else {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "cannot run under CI: etcd is not installed"
        );
        return writeln!(std::io::stderr(), "SKIPPED on etcd: it is not installed").unwrap();
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let etcd =
        Etcd::new(&Cluster { etcd: vec![client], ..Cluster::default() }, &Default::default());
    let store = Shared::new(etcd.unwrap().into(), runtime.handle().clone());
    let pause = |_: &_| std::thread::sleep(Duration::from_millis(100));
    assert!((0..300).any(|_| store.entries().inspect_err(pause).is_ok()), "etcd does not answer");
    test(&store);
}

#[test]
fn entries_are_set_replaced_and_removed_in_changes_of_any_size() {
    let set = |number: usize, limit: u32| {
        let entry: GroupEntry =
            serde_json::from_value(json!({"id": format!("g{number}"), "max_participants": limit}))
                .unwrap();
        Change::Group(entry.id.parse().unwrap(), Some(entry.into()))
    };
    let texts = |changes: &[Change]| {
        std::collections::BTreeSet::from_iter(changes.iter().map(|change| format!("{change:?}")))
    };
    on_each_store(|store| {
        let mut all = Vec::from_iter((0..250).map(|number| set(number, 5)));
        store.apply(&all).unwrap();
        assert_eq!(texts(&store.entries().unwrap()), texts(&all));
        store.apply(&[set(0, 6), Change::Group("g249".parse().unwrap(), None), set(0, 7)]).unwrap();
        all[0] = set(0, 7);
        assert_eq!(texts(&store.entries().unwrap()), texts(&all[..249]));
        assert!(!store.has_changed().unwrap());
    });
}

#[test]
fn newer_format_is_refused_and_left_as_it_is() {
    let folder = TempDir::new().unwrap();
    drop(open(folder.path()).unwrap());
    let path = folder.path().join(FILE);
    let database = redb::Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(META).unwrap().insert("format", &b"2"[..]).unwrap();
    transaction.commit().unwrap();
    drop(database);
    let before = std::fs::read(&path).unwrap();
    assert!(matches!(open(folder.path()), Err(StoreError::Newer { found: 2, .. })));
    assert!(std::fs::read(&path).unwrap() == before);
}

#[test]
fn pruning_goes_by_the_end_and_by_number_and_spares_running_sessions() {
    let day = |number: u64| SystemTime::UNIX_EPOCH + Duration::from_secs(number * 86_400);
    let record = |(start, end): (u64, Option<u64>)| -> Arc<Record> {
        let none = json!({"duration_ms": 0, "packets": 0, "bytes": 0});
        let record = json!({
            "id": id_at(day(start)), "user": "a", "group": "g", "session": start.to_string(),
            "start": Timestamp(day(start)), "end": end.map(|end| Timestamp(day(end))),
            "switches": 0, "unicast": none, "mbms": none,
        });
        serde_json::from_value(record).unwrap()
    };
    on_each_store(|store| {
        let records = [(1, None), (2, Some(3)), (3, Some(9)), (7, Some(8)), (8, Some(9))];
        store.save_usage(&records.map(record)).unwrap();
        let left = || -> Vec<_> {
            store.usage(&Filter::default(), 9).unwrap().into_iter().map(|r| r.session).collect()
        };
        store.prune_usage(day(5), 9).unwrap();
        assert_eq!(left(), ["1", "3", "7", "8"]);
        store.prune_usage(day(5), 2).unwrap();
        assert_eq!(left(), ["1", "8"]);
        let (running, _) = store.unfinished_usage().unwrap();
        assert_eq!(Vec::from_iter(running.iter().map(|record| &record.session)), ["1"]);
    });
}
