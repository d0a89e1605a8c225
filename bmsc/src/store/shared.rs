//! The store of a cluster: JSON values in etcd.
//!
//! Each change of the entries also sets one version key, and only if that is as this node last read
//! it. A change too large for one transaction is first laid out in parts. Setting the version to
//! their name makes it, and whoever reads or writes next finishes moving them into place.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use serde_json::{Value, json};
use tokio::runtime::Handle;

use super::{Change, Store, StoreError};
use crate::cluster::VERSION;
use crate::cluster::etcd::{Etcd, EtcdError, MAX_BYTES, MAX_OPERATIONS, Operation, Pair, end_of};
use crate::config::{BearerEntry, GroupEntry};
use crate::directory::User;
use crate::services::random;
use crate::usage::{Filter, Record, id_at};

const ENTRIES: &str = "entries/";
const PARTS: &str = "parts/";
const USAGE: &str = "usage/";
/// The IDs of the usage records with no end.
const RUNNING: &str = "running/";
const PAGE: usize = 1000;

/// A key, and its new value or a null.
type Write = (String, Value);

#[derive(Debug)]
pub(crate) struct Shared {
    etcd: Arc<Etcd>,
    runtime: Handle,
    /// The revision of the version key when the entries were last read or written.
    seen: AtomicI64,
}

fn key_of(prefix: &str, id: u64) -> String {
    format!("{prefix}{id:020}")
}

fn write_of(change: &Change) -> Write {
    let (kind, name, value) = match change {
        Change::User(id, user) => ("users", id.to_string(), json!(user)),
        Change::Group(id, group) => ("groups", id.to_string(), json!(group)),
        Change::Bearer(tmgi, bearer) => ("bearers", tmgi.to_string(), json!(bearer)),
    };
    (format!("{ENTRIES}{kind}/{}", name.to_ascii_lowercase()), value)
}

fn operations(writes: &[Write]) -> Vec<Operation> {
    let operation = |(key, value): &Write| {
        if value.is_null() { Operation::Delete(key.clone()) } else { Operation::put(key, value, 0) }
    };
    writes.iter().map(operation).collect()
}

/// Cuts writes into as few transactions as etcd takes.
fn batches(writes: impl IntoIterator<Item = Write>) -> Vec<Vec<Write>> {
    let (mut batches, mut bytes) = (Vec::<Vec<Write>>::new(), 0);
    for write in writes {
        let size = write.0.len() + write.1.to_string().len();
        match batches
            .last_mut()
            .filter(|last| last.len() < MAX_OPERATIONS && bytes + size <= MAX_BYTES)
        {
            Some(last) => last.push(write),
            None => (bytes, _) = (0, batches.push(vec![write])),
        }
        bytes += size;
    }
    batches
}

impl Shared {
    /// Its methods block on this runtime, so they belong on another thread.
    pub(crate) fn new(etcd: Arc<Etcd>, runtime: Handle) -> Self {
        Self { etcd, runtime, seen: AtomicI64::new(-1) }
    }

    fn run<T>(&self, work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        self.etcd.check_reach()?;
        self.runtime.block_on(work)
    }

    /// Finishes the latest change if it was made in parts, and gives the version's revision.
    async fn finish(&self) -> Result<i64, EtcdError> {
        let Some(version) = self.etcd.get(VERSION).await? else { return Ok(0) };
        let Some(name) = version.read::<Option<String>>()? else { return Ok(version.revision) };
        let prefix = format!("{PARTS}{name}/");
        while let Some(part) =
            self.etcd.range(&prefix, &end_of(&prefix), json!({"limit": 1})).await?.0.pop()
        {
            let mut operations = operations(&part.read::<Vec<Write>>()?);
            operations.push(Operation::Delete(part.key.clone()));
            self.etcd.commit(&[(&part.key, part.revision)], &operations).await?;
        }
        Ok(version.revision)
    }

    /// Hands `take` each usage record from this ID on, until it returns `false`.
    async fn scan(
        &self,
        mut from: u64,
        mut take: impl FnMut(Record) -> bool,
    ) -> Result<(), EtcdError> {
        let mut limit = 16;
        loop {
            let (page, answer) = self
                .etcd
                .range(&key_of(USAGE, from), &end_of(USAGE), json!({"limit": limit}))
                .await?;
            for pair in page {
                let record: Record = pair.read()?;
                from = record.id.saturating_add(1);
                if !take(record) {
                    return Ok(());
                }
            }
            if answer["more"] != true {
                return Ok(());
            }
            limit = PAGE;
        }
    }

    async fn write_all(&self, writes: impl IntoIterator<Item = Write>) -> Result<(), StoreError> {
        for batch in batches(writes) {
            self.etcd.commit(&[], &operations(&batch)).await?;
        }
        Ok(())
    }
}

fn entry(pair: &Pair) -> Result<Change, EtcdError> {
    Ok(match pair.key.split('/').nth(1) {
        Some("users") => {
            pair.read().map(|user: User| Change::User(user.id.clone(), Some(user.into())))?
        }
        Some("bearers") => pair
            .read()
            .map(|bearer: BearerEntry| Change::Bearer(bearer.tmgi, Some(bearer.into())))?,
        _ => {
            let group: GroupEntry = pair.read()?;
            let unreadable =
                |cause| EtcdError::Unreadable { key: pair.key.clone(), cause: format!("{cause}") };
            Change::Group(group.id.parse().map_err(unreadable)?, Some(group.into()))
        }
    })
}

impl Store for Shared {
    fn entries(&self) -> Result<Vec<Change>, StoreError> {
        self.run(async {
            loop {
                let version = self.finish().await?;
                let (pairs, _) = self.etcd.list(ENTRIES).await?;
                // A later change of one transaction does no harm, but one in parts may be half seen.
                let latest =
                    self.etcd.get(VERSION).await?.filter(|latest| latest.revision != version);
                if latest.is_none_or(|latest| latest.value == b"null") {
                    let entries = pairs.iter().map(entry).collect::<Result<_, _>>()?;
                    self.seen.store(version, Relaxed);
                    return Ok(entries);
                }
            }
        })
    }

    fn has_changed(&self) -> Result<bool, StoreError> {
        let latest = self.run(async { Ok(self.etcd.get(VERSION).await?) })?;
        Ok(latest.map_or(0, |version| version.revision) != self.seen.load(Relaxed))
    }

    fn apply(&self, changes: &[Change]) -> Result<(), StoreError> {
        // etcd refuses a key that is written twice in one transaction.
        let mut batches =
            batches(std::collections::BTreeMap::from_iter(changes.iter().map(write_of)));
        self.run(async {
            let seen = self.seen.load(Relaxed);
            if self.finish().await? != seen {
                return Err(StoreError::Outdated);
            }
            let name = (batches.len() > 1).then(|| format!("{:016x}", random()));
            let mut last = match &name {
                None => operations(&batches.pop().unwrap_or_default()),
                Some(name) => {
                    let prefix = format!("{PARTS}{name}/");
                    for (batch, number) in batches.iter().zip(0..) {
                        self.etcd
                            .commit(&[], &[Operation::put(key_of(&prefix, number), batch, 0)])
                            .await?;
                    }
                    // Any other parts are of a change that was never made, and now cannot be.
                    vec![
                        Operation::DeleteRange(end_of(&prefix), end_of(PARTS)),
                        Operation::DeleteRange(PARTS.to_owned(), prefix),
                    ]
                }
            };
            last.push(Operation::put(VERSION, &name, 0));
            let revision =
                self.etcd.commit(&[(VERSION, seen)], &last).await?.ok_or(StoreError::Outdated)?;
            self.seen.store(revision, Relaxed);
            // The change is made, whatever becomes of this.
            if name.is_some() {
                _ = self.finish().await;
            }
            Ok(())
        })
    }

    fn save_usage(&self, records: &[Arc<Record>]) -> Result<(), StoreError> {
        let writes = |record: &Arc<Record>| {
            [
                (key_of(USAGE, record.id), json!(record)),
                (key_of(RUNNING, record.id), json!(record.end.is_none().then_some(record.id))),
            ]
        };
        self.run(self.write_all(records.iter().flat_map(writes)))
    }

    fn usage(&self, filter: &Filter, limit: usize) -> Result<Vec<Record>, StoreError> {
        let mut records = Vec::new();
        let take = |record: Record| {
            records.extend(filter.takes(&record).then_some(record));
            records.len() < limit
        };
        self.run(async { Ok(self.scan(filter.first_id(), take).await?) })?;
        Ok(records)
    }

    fn unfinished_usage(&self) -> Result<(Vec<Record>, u64), StoreError> {
        self.run(async {
            let (running, mut records) = (self.etcd.list(RUNNING).await?.0, Vec::new());
            if let Some((first, last)) = running.first().zip(running.last()) {
                let last: u64 = last.read()?;
                let take = |record: Record| {
                    let goes_on = record.id < last;
                    records.extend(record.end.is_none().then_some(record));
                    goes_on
                };
                self.scan(first.read()?, take).await?;
            }
            // Only the latest matter, and they are near the present.
            let (mut highest, recent) = (0, id_at(SystemTime::now()).saturating_sub(1_000_000));
            self.scan(recent, |record| (highest = record.id, true).1).await?;
            Ok((records, highest))
        })
    }

    fn prune_usage(&self, cutoff: SystemTime, most: u64) -> Result<(), StoreError> {
        self.run(async {
            let (excess, mut ids) =
                (self.etcd.count(USAGE).await?.saturating_sub(most), Vec::new());
            let take = |record: Record| {
                let is_excess = (ids.len() as u64) < excess;
                ids.extend(
                    record.end.is_some_and(|end| is_excess || end.0 < cutoff).then_some(record.id),
                );
                is_excess || record.id < id_at(cutoff)
            };
            self.scan(0, take).await?;
            self.write_all(ids.into_iter().map(|id| (key_of(USAGE, id), Value::Null))).await
        })
    }
}
