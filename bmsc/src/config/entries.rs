//! Users, groups and bearers as they are written. [`Directory`](crate::Directory) checks them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcptt_net::config::{Secret, duration};
use mcptt_net::http::syntax::{
    AddressAndPort, IdOrUri, InterfaceName, IpAddress, MulticastAddress, ServiceArea, TimeSpan,
};
use mcptt_net::interface::Interface;
use mcptt_net::udp::Dscp;
use mcptt_proto::server::{DeliverySettings, Fec, FloorSettings, Preempt};
use mcptt_proto::terms::{Hears, VoiceFormat};
use mcptt_proto::{Priority, Tmgi};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct UserEntry {
    #[schema(value_type = IdOrUri)]
    pub id: String,
    #[schema(value_type = Option<String>, format = Password, write_only, min_length = 1)]
    pub password: Option<Secret>,
    #[serde(default = "lowest_priority")]
    pub priority: Priority,
    #[serde(default)]
    pub unstoppable: bool,
    /// The right to declare and cancel an emergency.
    #[serde(default)]
    pub emergency: bool,
    #[serde(default)]
    pub imminent_peril: bool,
}

fn lowest_priority() -> Priority {
    Priority(1)
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct GroupEntry {
    #[schema(value_type = IdOrUri)]
    pub id: String,
    #[serde(default)]
    #[schema(value_type = Vec<IdOrUri>)]
    pub members: Vec<String>,
    /// Those of the members who may not talk.
    #[serde(default)]
    #[schema(value_type = Vec<IdOrUri>)]
    pub receive_only: Vec<String>,
    #[serde(default)]
    pub call: CallKind,
    #[schema(minimum = 1)]
    pub max_participants: Option<usize>,
    #[serde(default)]
    pub voice: VoiceFormat,
    #[serde(default)]
    pub floor: FloorEntry,
    #[serde(default)]
    pub delivery: DeliveryEntry,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CallKind {
    /// Each member joins by itself.
    #[default]
    Chat,
    /// One member calls, and the server invites the others.
    Prearranged,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct FloorEntry {
    pub queueing: bool,
    #[schema(minimum = 1, maximum = 253)]
    pub queue_limit: u8,
    /// Zero for no limit.
    #[serde(with = "duration")]
    #[schema(value_type = TimeSpan)]
    pub max_talk: Duration,
    #[serde(with = "duration")]
    #[schema(value_type = TimeSpan)]
    pub retry_after: Duration,
    #[schema(minimum = 1, maximum = 8)]
    pub max_talkers: u8,
    pub preempt_from: Option<Priority>,
    pub preempt: Preempt,
    pub override_hears: HearingEntry,
    #[serde(with = "duration")]
    #[schema(value_type = TimeSpan)]
    pub end_of_media: Duration,
    #[serde(with = "duration")]
    #[schema(value_type = TimeSpan)]
    pub revoke_grace: Duration,
    /// Only a prearranged call ends on inactivity.
    #[serde(with = "duration")]
    #[schema(value_type = TimeSpan)]
    pub hang_time: Duration,
}

impl Default for FloorEntry {
    fn default() -> Self {
        let floor = FloorSettings::default();
        Self {
            queueing: floor.queueing,
            queue_limit: floor.queue_limit,
            max_talk: floor.max_talk.unwrap_or_default(),
            retry_after: floor.retry_after,
            max_talkers: floor.max_talkers,
            preempt_from: floor.preempt_from,
            preempt: floor.preempt,
            override_hears: HearingEntry::default(),
            end_of_media: floor.end_of_media,
            revoke_grace: floor.revoke_grace,
            hang_time: Duration::from_secs(30),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct HearingEntry {
    pub default: Hears,
    #[schema(value_type = BTreeMap<IdOrUri, Hears>)]
    pub users: BTreeMap<String, Hears>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryMode {
    #[default]
    Auto,
    Unicast,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct DeliveryEntry {
    pub mode: DeliveryMode,
    #[schema(minimum = 1)]
    pub min_listeners: usize,
    pub heartbeat: bool,
    pub replay: bool,
    pub repair: bool,
    #[serde(with = "duration")]
    #[schema(value_type = TimeSpan)]
    pub rest_after: Duration,
    pub fec: FecEntry,
}

impl Default for DeliveryEntry {
    fn default() -> Self {
        let DeliverySettings { min_listeners, heartbeat, replay, repair, rest_after, .. } =
            DeliverySettings::default();
        let (mode, fec) = Default::default();
        Self { mode, min_listeners, heartbeat, replay, repair, rest_after, fec }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct FecEntry {
    #[schema(minimum = 1, maximum = 16)]
    pub block: u8,
    #[schema(maximum = 8)]
    pub min_parity: u8,
    #[schema(maximum = 8)]
    pub max_parity: u8,
}

impl Default for FecEntry {
    fn default() -> Self {
        let Fec { block, min_parity, max_parity } = Fec::default();
        Self { block, min_parity, max_parity }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BearerEntry {
    pub tmgi: Tmgi,
    #[schema(value_type = Option<InterfaceName>)]
    pub interface: Option<Interface>,
    pub mb2u: Option<Mb2u>,
    #[serde(default = "usual_ttl")]
    #[schema(minimum = 1, maximum = 255)]
    pub ttl: u8,
    #[serde(default = "voice_dscp")]
    #[schema(value_type = u8, maximum = 63)]
    pub dscp: Dscp,
    #[serde(default = "mission_critical_qci")]
    #[schema(maximum = 255)]
    pub qci: u8,
    /// Announces our address as the only source to join.
    #[serde(default)]
    pub source_specific: bool,
    #[serde(default)]
    #[schema(value_type = Vec<ServiceArea>)]
    pub service_areas: Vec<u16>,
    #[schema(value_type = MulticastAddress)]
    pub general_purpose: SocketAddr,
    /// Each has its voice port here, and its floor port one above.
    #[serde(default)]
    #[schema(value_type = Vec<MulticastAddress>, example = json!(["239.1.2.2:40002"]))]
    pub subchannels: Vec<SocketAddr>,
}

fn usual_ttl() -> u8 {
    16
}

fn voice_dscp() -> Dscp {
    Dscp::VOICE
}

fn mission_critical_qci() -> u8 {
    65
}

/// A tunnel to an outside BM-SC (TS 29.468).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Mb2u {
    #[schema(value_type = AddressAndPort)]
    pub to: SocketAddr,
    /// The source address of the packets inside.
    #[schema(value_type = IpAddress)]
    pub source: IpAddr,
}
