//! A group, checked, with what each of its members may do.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;

use mcptt_proto::server::{CallSettings, DeliverySettings, Fec, FloorSettings};
use mcptt_proto::terms::Hears;
use mcptt_proto::wire::fec;
use mcptt_proto::{Domain, UserId};

use super::{Fault, User, ensure, ensure_unreserved};
use crate::config::{CallKind, DeliveryEntry, DeliveryMode, FecEntry, GroupEntry};

/// The dynamic RTP payload types, less the one that parity packets have.
const PAYLOAD_TYPES: RangeInclusive<u8> = 96..=fec::PAYLOAD_TYPE - 1;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Member {
    pub(crate) user: Arc<User>,
    pub(crate) receive_only: bool,
    pub(crate) hears: Hears,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Group {
    pub(crate) kind: CallKind,
    pub(crate) members: HashMap<UserId, Member>,
    pub(crate) max_participants: usize,
    pub(crate) settings: CallSettings,
}

impl Group {
    pub(super) fn new(
        entry: &GroupEntry,
        domain: &Domain,
        users: &HashMap<UserId, Arc<User>>,
    ) -> Result<Self, Fault> {
        let id = domain.group(&entry.id).map_err(|cause| Fault::new("id", cause))?;
        ensure_unreserved(id.as_str())?;
        let members = members(entry, domain, users)?;
        let max_participants = entry.max_participants.unwrap_or(usize::MAX);
        ensure(max_participants > 0, "max_participants", "at least 1; leave it out for no limit")?;
        let (key, payload_type) = ("voice.payload_type", entry.voice.payload_type);
        let advice = format_args!("{payload_type} is reserved for FEC; use another, such as 97");
        ensure(payload_type != fec::PAYLOAD_TYPE, key, advice)?;
        within(key, payload_type, PAYLOAD_TYPES)?;
        let settings = CallSettings {
            domain: domain.clone(),
            group: id,
            voice: entry.voice,
            floor: floor(entry, members.values().any(|m| m.hears != Hears::Overriding))?,
            delivery: delivery(&entry.delivery)?,
        };
        Ok(Self { kind: entry.call, members, max_participants, settings })
    }
}

fn within(key: impl Display, value: u8, range: RangeInclusive<u8>) -> Result<(), Fault> {
    let (least, most) = (range.start(), range.end());
    ensure(
        range.contains(&value),
        key,
        format_args!("expected {least} to {most}, but found {value}"),
    )
}

fn members(
    entry: &GroupEntry,
    domain: &Domain,
    users: &HashMap<UserId, Arc<User>>,
) -> Result<HashMap<UserId, Member>, Fault> {
    let hearing = &entry.floor.override_hears;
    let mut members = HashMap::new();
    for (at, name) in entry.members.iter().enumerate() {
        let key = format_args!("members[{at}]");
        let id = domain.user(name).map_err(|cause| Fault::new(key, cause))?;
        let unknown = || Fault::new(key, format_args!("no user \"{id}\"; add it under users"));
        let user = users.get(&id).ok_or_else(unknown)?.clone();
        let member = Member { user, receive_only: false, hears: hearing.default };
        let is_new = members.insert(id.clone(), member).is_none();
        ensure(is_new, key, format_args!("\"{id}\" is listed twice; keep one"))?;
    }
    for (at, name) in entry.receive_only.iter().enumerate() {
        member(&mut members, domain, name, &format!("receive_only[{at}]"))?.receive_only = true;
    }
    for (name, &hears) in &hearing.users {
        let key = format!("floor.override_hears.users.{}", name.escape_debug());
        member(&mut members, domain, name, &key)?.hears = hears;
    }
    Ok(members)
}

fn member<'a>(
    members: &'a mut HashMap<UserId, Member>,
    domain: &Domain,
    name: &str,
    key: &str,
) -> Result<&'a mut Member, Fault> {
    let id = domain.user(name).map_err(|cause| Fault::new(key, cause))?;
    let stranger = || Fault::new(key, format_args!("\"{id}\" is not a member; add it to members"));
    members.get_mut(&id).ok_or_else(stranger)
}

fn floor(entry: &GroupEntry, overridden_is_heard: bool) -> Result<FloorSettings, Fault> {
    let floor = &entry.floor;
    within("floor.queue_limit", floor.queue_limit, 1..=FloorSettings::MAX_QUEUE)?;
    within("floor.max_talkers", floor.max_talkers, 1..=FloorSettings::MAX_TALKERS)?;
    ensure(!floor.end_of_media.is_zero(), "floor.end_of_media", "must be longer than 0s")?;
    ensure(!floor.hang_time.is_zero(), "floor.hang_time", "must be longer than 0s")?;
    Ok(FloorSettings {
        queueing: floor.queueing,
        queue_limit: floor.queue_limit,
        max_talk: Some(floor.max_talk).filter(|limit| !limit.is_zero()),
        retry_after: floor.retry_after,
        max_talkers: floor.max_talkers,
        preempt_from: floor.preempt_from,
        preempt: floor.preempt,
        overridden_is_heard,
        end_of_media: floor.end_of_media,
        revoke_grace: floor.revoke_grace,
        hang_time: (entry.call == CallKind::Prearranged).then_some(floor.hang_time),
        broadcast: false,
    })
}

fn delivery(entry: &DeliveryEntry) -> Result<DeliverySettings, Fault> {
    let DeliveryEntry { mode, min_listeners, heartbeat, replay, repair, rest_after, .. } = *entry;
    let FecEntry { block, min_parity, max_parity } = entry.fec;
    ensure(min_listeners > 0, "delivery.min_listeners", "at least 1")?;
    within("delivery.fec.block", block, 1..=fec::MAX_BLOCK)?;
    within("delivery.fec.max_parity", max_parity, 0..=fec::MAX_PARITY)?;
    let advice = format_args!("at most max_parity, which is {max_parity}");
    ensure(min_parity <= max_parity, "delivery.fec.min_parity", advice)?;
    let (mbms, fec) = (mode == DeliveryMode::Auto, Fec { block, min_parity, max_parity });
    Ok(DeliverySettings { mbms, min_listeners, heartbeat, replay, repair, fec, rest_after })
}
