//! The usage record of one SIP session, and the filter that picks some.

use std::fmt;
use std::time::{Duration, SystemTime};

use mcptt_proto::{GroupId, UserId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::events::Departure;

/// A time in UTC, as RFC 3339 writes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, format = DateTime)]
pub(crate) struct Timestamp(pub(crate) SystemTime);

impl Timestamp {
    /// No finer than it is written, so that it compares the same after it has been stored.
    pub(crate) fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH + Duration::from_millis(id_at(SystemTime::now()) / 1000))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis(self.0).fmt(f)
    }
}

impl From<Timestamp> for String {
    fn from(time: Timestamp) -> Self {
        time.to_string()
    }
}

impl TryFrom<String> for Timestamp {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let midnight = if text.len() == "2026-12-21".len() { "T00:00:00" } else { "" };
        let time = humantime::parse_rfc3339_weak(&(text + midnight));
        time.map(Self)
            .map_err(|_| "expected a time in UTC, such as 2026-12-21T06:00:00Z or 2026-12-21")
    }
}

/// The lowest ID of a record that starts at this time: the microseconds since 1970.
pub(crate) fn id_at(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = UsageRecord)]
pub(crate) struct Record {
    pub(crate) id: u64,
    pub(crate) user: UserId,
    pub(crate) group: GroupId,
    /// The SIP Call-ID.
    pub(crate) session: String,
    pub(crate) start: Timestamp,
    /// Null while the session runs.
    pub(crate) end: Option<Timestamp>,
    pub(crate) reason: Option<Departure>,
    pub(crate) switches: u64,
    /// What was sent to this UE alone.
    pub(crate) unicast: ChannelUsage,
    /// What its subchannel carried while it listened.
    pub(crate) mbms: ChannelUsage,
    /// In a cluster, the node that served it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) node: Option<String>,
    /// The `session` that this one took over from, when the call moved between nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) continues: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) struct ChannelUsage {
    pub(crate) duration_ms: u64,
    pub(crate) packets: u64,
    /// Of UDP payload.
    pub(crate) bytes: u64,
}

impl Record {
    /// Ends it at the last moment that it accounts for.
    pub(crate) fn ended(self, reason: Departure) -> Self {
        let duration = Duration::from_millis(self.unicast.duration_ms + self.mbms.duration_ms);
        Self { end: Some(Timestamp(self.start.0 + duration)), reason: Some(reason), ..self }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Filter {
    pub(crate) after: Option<u64>,
    pub(crate) user: Option<UserId>,
    pub(crate) group: Option<GroupId>,
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
    pub(crate) running: Option<bool>,
}

impl Filter {
    /// No record with a lower ID matches.
    pub(crate) fn first_id(&self) -> u64 {
        let since = self.since.map_or(0, |since| id_at(since.0));
        since.max(self.after.map_or(0, |after| after.saturating_add(1)))
    }

    pub(crate) fn takes(&self, record: &Record) -> bool {
        self.after.is_none_or(|after| record.id > after)
            && self.user.as_ref().is_none_or(|user| record.user == *user)
            && self.group.as_ref().is_none_or(|group| record.group == *group)
            && self.since.is_none_or(|since| record.start >= since)
            && self.until.is_none_or(|until| record.start < until)
            && self.running.is_none_or(|running| record.end.is_none() == running)
    }
}
