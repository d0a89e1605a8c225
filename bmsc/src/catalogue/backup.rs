//! Export and import of the stored entries.

use std::sync::Arc;

use mcptt_proto::Domain;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::layer::{Layer, with_short_names};
use super::{Catalogue, ChangeError, Entry, Source, subject};
use crate::Fault;
use crate::config::{BearerEntry, GroupEntry};
use crate::directory::{User, ensure};
use crate::store::{Change, FORMAT};

/// The entries that were made through the API, with their password hashes.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Backup {
    #[schema(minimum = 1, maximum = 1)]
    format: u32,
    domain: Domain,
    #[serde(default)]
    users: Vec<User>,
    #[serde(default)]
    groups: Vec<GroupEntry>,
    #[serde(default)]
    bearers: Vec<BearerEntry>,
}

/// How many entries an import has stored, and how many others it has removed.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Imported {
    users: usize,
    groups: usize,
    bearers: usize,
    removed: usize,
}

impl Catalogue {
    pub(crate) fn export(&self) -> Backup {
        let (users, groups, bearers) = (self.own(), self.own(), self.own());
        Backup { format: FORMAT, domain: self.services.domain.clone(), users, groups, bearers }
    }

    fn own<E: Entry>(&self) -> Vec<E> {
        let own = self.list::<E>(None, usize::MAX).into_iter().filter(|e| e.1 == Source::Api);
        own.map(|(entry, _)| Arc::unwrap_or_clone(entry)).collect()
    }

    pub(crate) fn import(
        &mut self,
        backup: Backup,
        replace: bool,
    ) -> Result<Imported, ChangeError> {
        let Backup { format, domain, users, groups, bearers } = backup;
        let advice = format_args!("this bmsc reads format {FORMAT}, not {format}");
        ensure(format == FORMAT, "format", advice)?;
        let has_passwords = users.iter().any(|user| user.credentials.is_some());
        let ours = &self.services.domain;
        let advice = format_args!("its passwords work only in {domain}, and this server is {ours}");
        ensure(domain == *ours || !has_passwords, "domain", advice)?;

        let mut entries = Vec::new();
        for (at, user) in users.into_iter().enumerate() {
            entries.push(("users", at, Change::User(user.id.clone(), Some(user.into()))));
        }
        for (at, group) in groups.into_iter().enumerate() {
            let id = domain.group(&group.id);
            let id = id.map_err(|cause| Fault::new("id", cause).under("groups", at))?;
            let group = with_short_names(group, &domain);
            entries.push(("groups", at, Change::Group(id, Some(group.into()))));
        }
        for (at, bearer) in bearers.into_iter().enumerate() {
            entries.push(("bearers", at, Change::Bearer(bearer.tmgi, Some(bearer.into()))));
        }

        let (mut directory, mut new) = (self.directory.clone(), Layer::default());
        let mut changes: Vec<_> = self.stored.changes().filter(|_| replace).map(removal).collect();
        for change in changes.iter().filter(|change| !self.file.has(change)) {
            self.try_out(&mut directory, change)?;
        }
        for (list, at, change) in entries {
            let twice = format_args!("the {} is there twice; keep one", subject(&change));
            ensure(!new.has(&change), format_args!("{list}[{at}]"), twice)?;
            self.try_out(&mut directory, &change).map_err(|error| match error {
                ChangeError::Invalid(fault) => fault.under(list, at).into(),
                other => other,
            })?;
            new.apply(change);
        }
        changes.retain(|change| !new.has(change));
        let (users, groups, bearers) = (new.users.len(), new.groups.len(), new.bearers.len());
        let imported = Imported { users, groups, bearers, removed: changes.len() };
        // A new user must not inherit the groups of a namesake that was once in the file.
        let kept = self.stored.groups.iter().filter(|(id, _)| !new.groups.contains_key(id));
        for (id, group) in kept.filter(|_| !replace) {
            let is_newcomer = |name: &str| {
                let is_new = |id| new.users.contains_key(&id) && self.get::<User>(&id).is_none();
                name.parse().is_ok_and(is_new)
            };
            let smaller = super::without(group, is_newcomer);
            changes.extend(smaller.map(|group| Change::Group(id.clone(), Some(group.into()))));
        }
        changes.extend(new.changes());
        self.enact(changes, directory).map(|()| imported)
    }
}

fn removal(entry: Change) -> Change {
    match entry {
        Change::User(id, _) => Change::User(id, None),
        Change::Group(id, _) => Change::Group(id, None),
        Change::Bearer(tmgi, _) => Change::Bearer(tmgi, None),
    }
}
