//! The users, groups and bearers in force. A change makes a new directory, which calls then follow.

mod bearer;
mod credentials;
mod group;

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use mcptt_net::config::{ConfigError, Document};
use mcptt_net::interface::Interface;
use mcptt_proto::terms::{Urgency, VoiceFormat};
use mcptt_proto::{Domain, GroupId, Priority, Tmgi, UserId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use self::bearer::Bearer;
pub(crate) use self::credentials::{Credentials, hex};
pub(crate) use self::group::{Group, Member};
use crate::config::{BearerEntry, GroupEntry, UserEntry};
use crate::store::Change;

/// The user parts of the service identities.
const RESERVED: [&str; 2] = ["mcptt", "mbms"];

/// A setting that cannot be used, and why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{key}: {cause}")]
pub struct Fault {
    pub key: String,
    pub cause: String,
}

impl Fault {
    pub(crate) fn new(key: impl Display, cause: impl Display) -> Self {
        Self { key: key.to_string(), cause: cause.to_string() }
    }

    /// The same, with its file and line.
    pub fn in_document(&self, document: &Document) -> ConfigError {
        document.error_at(&self.key, &self.cause)
    }

    pub(crate) fn under(self, list: &str, at: usize) -> Self {
        Self { key: format!("{list}[{at}].{}", self.key), ..self }
    }
}

pub(crate) fn ensure(holds: bool, key: impl Display, cause: impl Display) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault::new(key, cause)) }
}

/// Whether an address names one host.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    let address = address.to_canonical();
    !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST
}

/// A user as it is stored and exported.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = StoredUser)]
pub(crate) struct User {
    pub(crate) id: UserId,
    /// `None` if it has no password.
    pub(crate) credentials: Option<Credentials>,
    pub(crate) priority: Priority,
    pub(crate) unstoppable: bool,
    pub(crate) emergency: bool,
    pub(crate) imminent_peril: bool,
}

impl User {
    pub(crate) fn new(entry: &UserEntry, domain: &Domain) -> Result<Self, Fault> {
        let id = domain.user(&entry.id).map_err(|cause| Fault::new("id", cause))?;
        ensure_unreserved(id.as_str())?;
        let UserEntry { priority, unstoppable, emergency, imminent_peril, .. } = *entry;
        let is_empty = entry.password.as_ref().is_some_and(|text| text.expose().is_empty());
        ensure(
            !is_empty,
            "password",
            "a password cannot be empty; give one, or leave the key out",
        )?;
        let credentials = entry.password.as_ref().map(|text| Credentials::new(&id, domain, text));
        Ok(Self { id, credentials, priority, unstoppable, emergency, imminent_peril })
    }

    /// Whether the user may put a call into this state, or take it out again.
    pub(crate) fn may_declare(&self, urgency: Urgency) -> bool {
        match urgency {
            Urgency::Normal => true,
            Urgency::ImminentPeril => self.imminent_peril,
            Urgency::Emergency => self.emergency,
        }
    }
}

impl UserEntry {
    /// The user as an export has it, with hashes in place of the password.
    pub fn exported(&self, domain: &Domain) -> Result<impl Serialize + use<>, Fault> {
        User::new(self, domain)
    }
}

fn ensure_unreserved(id: &str) -> Result<(), Fault> {
    let reserved = RESERVED.iter().any(|name| name.eq_ignore_ascii_case(id));
    ensure(!reserved, "id", format_args!("\"{id}\" is reserved for the server; choose another ID"))
}

/// A copy shares its users and groups with the original.
#[derive(Debug, Clone, Default)]
pub struct Directory {
    pub(crate) users: HashMap<UserId, Arc<User>>,
    pub(crate) groups: BTreeMap<GroupId, Arc<Group>>,
    pub(crate) bearers: BTreeMap<Tmgi, Bearer>,
}

impl Directory {
    /// `interface` serves the bearers that name none.
    pub(crate) fn new(
        domain: &Domain,
        users: &[UserEntry],
        groups: &[GroupEntry],
        bearers: &[BearerEntry],
        interface: &Interface,
    ) -> Result<Self, Fault> {
        let mut directory = Self::default();
        for (at, entry) in users.iter().enumerate() {
            let added = User::new(entry, domain).and_then(|user| directory.add_user(user));
            added.map_err(|fault| fault.under("users", at))?;
        }
        for (at, entry) in groups.iter().enumerate() {
            let group = Group::new(entry, domain, &directory.users);
            let added = group.and_then(|group| directory.add_group(group));
            added.map_err(|fault| fault.under("groups", at))?;
        }
        for (at, entry) in bearers.iter().enumerate() {
            let bearer = Bearer::new(entry, interface);
            let added = bearer.and_then(|bearer| directory.add_bearer(bearer));
            added.map_err(|fault| fault.under("bearers", at))?;
        }
        Ok(directory)
    }

    /// Checks one change and makes it. Whoever removes a user also changes the groups that name it.
    pub(crate) fn apply(
        &mut self,
        change: &Change,
        domain: &Domain,
        interface: &Interface,
    ) -> Result<(), Fault> {
        match change {
            Change::User(id, Some(user)) => {
                ensure_unreserved(id.as_str())?;
                let is_sound = user.credentials.iter().all(Credentials::is_well_formed);
                ensure(is_sound, "credentials", "expected the hashes as an export gives them")?;
                if self.users.insert(id.clone(), user.clone()).is_some_and(|old| old != *user) {
                    let groups = self.groups.values_mut();
                    for group in groups.filter(|group| group.members.contains_key(id)) {
                        let member = Arc::make_mut(group).members.entry(id.clone());
                        member.and_modify(|member| member.user = user.clone());
                    }
                }
            }
            Change::User(id, None) => _ = self.users.remove(id),
            Change::Group(id, entry) => {
                self.groups.remove(id);
                if let Some(entry) = entry {
                    self.add_group(Group::new(entry, domain, &self.users)?)?;
                }
            }
            Change::Bearer(tmgi, Some(entry)) => {
                self.bearers.insert(*tmgi, Bearer::new(entry, interface)?);
            }
            Change::Bearer(tmgi, None) => _ = self.bearers.remove(tmgi),
        }
        Ok(())
    }

    /// Every format that a group's voice has, each once.
    pub(crate) fn formats(&self) -> Vec<VoiceFormat> {
        let used = self.groups.values().map(|group| group.settings.voice);
        let by_type: BTreeMap<_, _> = used.map(|voice| (voice.payload_type, voice)).collect();
        if by_type.is_empty() {
            vec![VoiceFormat::default()]
        } else {
            by_type.into_values().collect()
        }
    }

    fn add_user(&mut self, user: User) -> Result<(), Fault> {
        let id = user.id.clone();
        let is_new = self.users.insert(id.clone(), user.into()).is_none();
        ensure(is_new, "id", format_args!("the user \"{id}\" is defined twice; keep one"))
    }

    fn add_group(&mut self, group: Group) -> Result<(), Fault> {
        let (id, voice) = (group.settings.group.clone(), group.settings.voice);
        // One announcement describes the voice of every group.
        let mut others = self.groups.values().map(|other| &other.settings);
        if let Some(other) = others.find(|other| other.voice.payload_type == voice.payload_type) {
            let advice = format_args!(
                "the group \"{}\" uses {} with the other packing; give each packing its own",
                other.group, voice.payload_type
            );
            ensure(other.voice == voice, "voice.payload_type", advice)?;
        }
        let is_new = self.groups.insert(id.clone(), Arc::new(group)).is_none();
        ensure(is_new, "id", format_args!("the group \"{id}\" is defined twice; keep one"))
    }

    fn add_bearer(&mut self, bearer: Bearer) -> Result<(), Fault> {
        let tmgi = bearer.tmgi;
        let is_new = self.bearers.insert(tmgi, bearer).is_none();
        ensure(is_new, "tmgi", format_args!("the bearer {tmgi} is defined twice; keep one"))
    }
}
