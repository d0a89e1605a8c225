//! The store of a single node: one redb file, whose values are JSON.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::SystemTime;

use mcptt_proto::Domain;
use redb::backends::FileBackend;
use redb::{
    Builder, Database, Error, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition, WriteTransaction,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::data_dir::draft;
use super::rehearsal::Rehearsal;
use super::{Change, DataDir, FORMAT, Store, StoreError};
use crate::config::{BearerEntry, GroupEntry};
use crate::directory::User;
use crate::usage::{Filter, Record, id_at};

pub(super) const FILE: &str = "store.redb";
/// Usage records fill any cache in time, so it is small, and the kernel's does the rest.
const CACHE_BYTES: usize = 4 << 20;
/// The most records removed in one transaction, so that the API's writes get their turn.
const PRUNE_BATCH: usize = 10_000;

type ByName = TableDefinition<'static, &'static str, &'static [u8]>;

pub(super) const META: ByName = TableDefinition::new("meta");
const USERS: ByName = TableDefinition::new("users");
const GROUPS: ByName = TableDefinition::new("groups");
const BEARERS: ByName = TableDefinition::new("bearers");
const USAGE: TableDefinition<u64, &[u8]> = TableDefinition::new("usage");
/// The IDs of the usage records with no end.
const RUNNING: TableDefinition<u64, ()> = TableDefinition::new("running");

#[derive(Debug)]
pub(crate) struct Embedded {
    path: PathBuf,
    /// `None` after a failure: redb takes nothing more until it is opened again.
    database: RwLock<Option<Database>>,
    _held: DataDir,
}

impl Embedded {
    /// Opens the store, or makes it. A file that is refused is not written to.
    pub(crate) fn open(folder: DataDir, domain: &Domain) -> Result<Self, StoreError> {
        let path = folder.join(FILE);
        let stored = match File::open(&path) {
            Ok(file) => inspect(file, &path, domain)?,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                create(&folder, &path, domain).map_err(|error| explain(&path, error))?;
                domain.clone()
            }
            Err(error) => return Err(StoreError::io(path, error)),
        };
        let store = Self { path, database: RwLock::default(), _held: folder };
        store.with(|database| match stored == *domain {
            true => Ok(()),
            false => write(database, |tables| set(tables, META, "domain", Some(domain))),
        })?;
        Ok(store)
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, Error>) -> Result<T, StoreError> {
        let exclusive = || self.database.write().unwrap_or_else(PoisonError::into_inner);
        let outcome = loop {
            if let Some(database) = &*self.database.read().unwrap_or_else(PoisonError::into_inner) {
                break work(database);
            }
            let mut slot = exclusive();
            if slot.is_none() {
                let opened = builder().open(&self.path);
                *slot = Some(opened.map_err(|error| explain(&self.path, error.into()))?);
            }
        };
        outcome.map_err(|error| {
            *exclusive() = None;
            explain(&self.path, error)
        })
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

/// The store gets its name only when it is whole, so one that is empty or partial has been damaged.
fn create(folder: &DataDir, path: &Path, domain: &Domain) -> Result<(), Error> {
    let (file, draft) = draft(path)?;
    let database = builder().create_with_backend(FileBackend::new(file))?;
    write(&database, |tables| {
        for table in [USERS, GROUPS, BEARERS] {
            tables.open_table(table)?;
        }
        tables.open_table(USAGE)?;
        tables.open_table(RUNNING)?;
        set(tables, META, "format", Some(&FORMAT))?;
        set(tables, META, "domain", Some(domain))
    })?;
    database.close()?;
    fs::rename(draft, path)?;
    Ok(folder.sync()?)
}

/// Checks the whole file without changing it, and gives the domain that it was last used in.
fn inspect(file: File, path: &Path, domain: &Domain) -> Result<Domain, StoreError> {
    let failed = |error| explain(path, error);
    let rehearsal = Rehearsal::new(file).map_err(|cause| StoreError::io(path, cause))?;
    let opened = builder().set_check_integrity_on_open(true).create_with_backend(rehearsal);
    let database = opened.map_err(|error| failed(error.into()))?;
    let found: u32 = meta(&database, "format").map_err(failed)?;
    if found > FORMAT {
        return Err(StoreError::Newer { path: path.to_owned(), found });
    }
    let stored: Domain = meta(&database, "domain").map_err(failed)?;
    let has_password =
        |entry: &Change| matches!(entry, Change::User(_, Some(user)) if user.credentials.is_some());
    if entries(&database).map_err(failed)?.iter().any(has_password) && stored != *domain {
        return Err(StoreError::OtherDomain { path: path.to_owned(), stored });
    }
    Ok(stored)
}

fn explain(path: &Path, error: Error) -> StoreError {
    let path = path.to_owned();
    match error {
        Error::DatabaseAlreadyOpen => StoreError::InUse(path),
        Error::Io(cause)
            if !matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            StoreError::io(path, cause)
        }
        Error::PreviousIo => StoreError::io(path, std::io::Error::other("a write has just failed")),
        other => StoreError::Damaged { path, cause: other.to_string() },
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("stored types have only strings as the keys of their maps")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes).map_err(|error| Error::Corrupted(error.to_string()))
}

fn meta<T: DeserializeOwned>(database: &Database, key: &str) -> Result<T, Error> {
    let table = database.begin_read()?.open_table(META)?;
    let value = table.get(key)?.ok_or_else(|| Error::Corrupted(format!("it names no {key}")))?;
    decode(value.value())
}

fn write(
    database: &Database,
    work: impl FnOnce(&WriteTransaction) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut transaction = database.begin_write()?;
    // In one phase, damage to the last commit would pass for a crash, and be rolled back in silence.
    transaction.set_two_phase_commit(true);
    work(&transaction)?;
    Ok(transaction.commit()?)
}

fn set(
    tables: &WriteTransaction,
    table: ByName,
    name: &str,
    value: Option<&impl Serialize>,
) -> Result<(), Error> {
    let (mut table, key) = (tables.open_table(table)?, name.to_ascii_lowercase());
    match value {
        Some(value) => table.insert(&*key, &*encode(value))?,
        None => table.remove(&*key)?,
    };
    Ok(())
}

fn all<T: DeserializeOwned>(database: &Database, table: ByName) -> Result<Vec<Arc<T>>, Error> {
    let table = database.begin_read()?.open_table(table)?;
    table.iter()?.map(|row| decode(row?.1.value())).collect()
}

fn entries(database: &Database) -> Result<Vec<Change>, Error> {
    let users = all::<User>(database, USERS)?.into_iter();
    let mut entries: Vec<_> = users.map(|user| Change::User(user.id.clone(), Some(user))).collect();
    for group in all::<GroupEntry>(database, GROUPS)? {
        let id = group.id.parse().map_err(|cause| Error::Corrupted(format!("{cause}")))?;
        entries.push(Change::Group(id, Some(group)));
    }
    let bearers = all::<BearerEntry>(database, BEARERS)?.into_iter();
    entries.extend(bearers.map(|bearer| Change::Bearer(bearer.tmgi, Some(bearer))));
    Ok(entries)
}

/// The next batch of records to remove.
fn outdated(database: &Database, cutoff: SystemTime, most: u64) -> Result<Vec<u64>, Error> {
    let table = database.begin_read()?.open_table(USAGE)?;
    let (excess, mut ids) = (table.len()?.saturating_sub(most), Vec::new());
    for row in table.iter()? {
        let (id, value) = row?;
        let is_excess = (ids.len() as u64) < excess;
        if ids.len() == PRUNE_BATCH || !is_excess && id.value() >= id_at(cutoff) {
            break;
        }
        if decode::<Record>(value.value())?.end.is_some_and(|end| is_excess || end.0 < cutoff) {
            ids.push(id.value());
        }
    }
    Ok(ids)
}

impl Store for Embedded {
    fn entries(&self) -> Result<Vec<Change>, StoreError> {
        self.with(entries)
    }

    fn has_changed(&self) -> Result<bool, StoreError> {
        Ok(false)
    }

    fn apply(&self, changes: &[Change]) -> Result<(), StoreError> {
        let apply = |tables: &WriteTransaction| {
            changes.iter().try_for_each(|change| match change {
                Change::User(id, user) => set(tables, USERS, id.as_str(), user.as_ref()),
                Change::Group(id, group) => set(tables, GROUPS, id.as_str(), group.as_ref()),
                Change::Bearer(id, bearer) => {
                    set(tables, BEARERS, &id.to_string(), bearer.as_ref())
                }
            })
        };
        self.with(|database| write(database, apply))
    }

    fn save_usage(&self, records: &[Arc<Record>]) -> Result<(), StoreError> {
        let save = |tables: &WriteTransaction| {
            let (mut usage, mut running) = (tables.open_table(USAGE)?, tables.open_table(RUNNING)?);
            for record in records {
                usage.insert(record.id, &*encode(record))?;
                match record.end {
                    None => running.insert(record.id, ())?,
                    Some(_) => running.remove(record.id)?,
                };
            }
            Ok(())
        };
        self.with(|database| write(database, save))
    }

    fn usage(&self, filter: &Filter, limit: usize) -> Result<Vec<Record>, StoreError> {
        self.with(|database| {
            let table = database.begin_read()?.open_table(USAGE)?;
            let records = table.range(filter.first_id()..)?.map(|row| decode(row?.1.value()));
            let wanted = |read: &Result<Record, _>| read.as_ref().map_or(true, |r| filter.takes(r));
            records.filter(wanted).take(limit).collect()
        })
    }

    fn unfinished_usage(&self) -> Result<(Vec<Record>, u64), StoreError> {
        self.with(|database| {
            let tables = database.begin_read()?;
            let (usage, running) = (tables.open_table(USAGE)?, tables.open_table(RUNNING)?);
            let mut records = Vec::new();
            for row in running.iter()? {
                if let Some(value) = usage.get(row?.0.value())? {
                    records.push(decode(value.value())?);
                }
            }
            let last = usage.last()?.map_or(0, |(id, _)| id.value());
            Ok((records, last))
        })
    }

    fn prune_usage(&self, cutoff: SystemTime, most: u64) -> Result<(), StoreError> {
        loop {
            let ids = self.with(|database| outdated(database, cutoff, most))?;
            if ids.is_empty() {
                return Ok(());
            }
            let remove = |tables: &WriteTransaction| {
                let mut table = tables.open_table(USAGE)?;
                Ok(ids.iter().try_for_each(|&id| table.remove(id).map(drop))?)
            };
            self.with(|database| write(database, remove))?;
        }
    }
}
