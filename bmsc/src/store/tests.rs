//! Which files the embedded store refuses, and which usage records it lets go.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::json;
use tempfile::TempDir;

use super::embedded::{FILE, META};
use super::{DataDir, Embedded, Store, StoreError};
use crate::usage::{Filter, Record, Timestamp, id_at};

fn open(folder: &Path) -> Result<Embedded, StoreError> {
    Embedded::open(DataDir::claim(folder)?, &Default::default())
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
    let folder = TempDir::new().unwrap();
    let store = open(folder.path()).unwrap();
    let records = [(1, None), (2, Some(3)), (3, Some(9)), (7, Some(8)), (8, Some(9))];
    store.save_usage(&records.map(record)).unwrap();
    let left = || -> Vec<_> {
        store.usage(&Filter::default(), 9).unwrap().into_iter().map(|r| r.session).collect()
    };
    store.prune_usage(day(5), 9).unwrap();
    assert_eq!(left(), ["1", "3", "7", "8"]);
    store.prune_usage(day(5), 2).unwrap();
    assert_eq!(left(), ["1", "8"]);
}
