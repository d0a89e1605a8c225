//! The entries that come from one place: the file, or the store.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use mcptt_proto::{Domain, GroupId, Tmgi, UserId};

use crate::config::{BearerEntry, GroupEntry};
use crate::directory::User;
use crate::store::Change;
use crate::{Config, Directory};

#[derive(Debug, Default)]
pub(crate) struct Layer {
    pub(super) users: BTreeMap<UserId, Arc<User>>,
    pub(super) groups: BTreeMap<GroupId, Arc<GroupEntry>>,
    pub(super) bearers: BTreeMap<Tmgi, Arc<BearerEntry>>,
}

impl Layer {
    /// `directory` is what `config` has given, so every entry is sound.
    pub(super) fn of_file(config: &Config, directory: &Directory) -> Self {
        let named = |entry: &GroupEntry| {
            let entry = with_short_names(entry.clone(), &config.domain);
            Some((entry.id.parse().ok()?, Arc::new(entry)))
        };
        Self {
            users: directory.users.clone().into_iter().collect(),
            groups: config.groups.iter().filter_map(named).collect(),
            bearers: config
                .bearers
                .iter()
                .map(|entry| (entry.tmgi, entry.clone().into()))
                .collect(),
        }
    }

    pub(super) fn apply(&mut self, change: Change) {
        fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) {
            map.remove(&key);
            map.extend(value.map(|value| (key, value)));
        }
        match change {
            Change::User(id, user) => set(&mut self.users, id, user),
            Change::Group(id, group) => set(&mut self.groups, id, group),
            Change::Bearer(tmgi, bearer) => set(&mut self.bearers, tmgi, bearer),
        }
    }

    /// Whether it has the entry that this change is about.
    pub(super) fn has(&self, change: &Change) -> bool {
        match change {
            Change::User(id, _) => self.users.contains_key(id),
            Change::Group(id, _) => self.groups.contains_key(id),
            Change::Bearer(tmgi, _) => self.bearers.contains_key(tmgi),
        }
    }

    /// The changes that would make this layer, with users before the groups that name them.
    pub(super) fn changes(&self) -> impl Iterator<Item = Change> {
        let users = self.users.iter().map(|(id, e)| Change::User(id.clone(), Some(e.clone())));
        let groups = self.groups.iter().map(|(id, e)| Change::Group(id.clone(), Some(e.clone())));
        let bearers = self.bearers.iter().map(|(id, e)| Change::Bearer(*id, Some(e.clone())));
        users.chain(groups).chain(bearers)
    }
}

/// The first `limit` keys above `after` that either map has.
pub(super) fn first_keys<'a, K: Ord, V>(
    maps: [&'a BTreeMap<K, V>; 2],
    after: Option<&K>,
    limit: usize,
) -> Vec<&'a K> {
    let range = (after.map_or(Unbounded, Excluded), Unbounded);
    let firsts = maps.into_iter().flat_map(|map| map.range::<K, _>(range).take(limit));
    let mut keys: Vec<_> = firsts.map(|(key, _)| key).collect();
    keys.sort();
    keys.dedup();
    keys.truncate(limit);
    keys
}

/// Writes each URI as its ID. What is neither stays, for the directory to refuse.
pub(super) fn with_short_names(mut group: GroupEntry, domain: &Domain) -> GroupEntry {
    let short = |name: String| domain.user(&name).map_or(name, |id| id.to_string());
    let hearing = &mut group.floor.override_hears.users;
    *hearing = std::mem::take(hearing).into_iter().map(|(id, hears)| (short(id), hears)).collect();
    group.members = group.members.into_iter().map(short).collect();
    group.receive_only = group.receive_only.into_iter().map(short).collect();
    group.id = short(group.id);
    group
}

/// The group with every mention of some users taken out, if it has any.
pub(super) fn without(group: &GroupEntry, leaves: impl Fn(&str) -> bool) -> Option<GroupEntry> {
    let mut group = group.members.iter().any(|name| leaves(name)).then(|| group.clone())?;
    group.members.retain(|name| !leaves(name));
    group.receive_only.retain(|name| !leaves(name));
    group.floor.override_hears.users.retain(|name, _| !leaves(name));
    Some(group)
}
