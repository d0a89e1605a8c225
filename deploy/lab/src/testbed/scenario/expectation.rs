//! What a scenario expects of its hosts.

use std::time::Duration;

use mcptt_net::config::optional_duration;
use mcptt_proto::delivery::Channel;
use mcptt_proto::{GroupId, UserId};
use serde::{Deserialize, Serialize};

use super::Percent;

/// Each figure is an upper limit, unless its name begins with `min_`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Expectation {
    pub hosts: Vec<UserId>,
    pub group: Option<GroupId>,
    pub lost: Option<u32>,
    pub repeated: Option<u32>,
    pub out_of_order: Option<u32>,
    #[serde(with = "optional_duration")]
    pub longest_gap: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub median_gap: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub return_gap: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub first_frame_late: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub latency: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub fallback_within: Option<Duration>,
    pub switches: Option<u32>,
    pub fallbacks: Option<u32>,
    pub min_fallbacks: Option<u32>,
    pub min_returns: Option<u32>,
    pub min_trials: Option<u32>,
    pub min_fec_share: Option<Percent>,
    pub sip_sessions: Option<u32>,
    pub idle_kbps: Option<f64>,
    /// At the 95th percentile.
    #[serde(with = "optional_duration")]
    pub press_to_grant: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub off_network_within: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub late_entry: Option<Duration>,
    #[serde(with = "optional_duration")]
    pub resumes_within: Option<Duration>,
    pub lost_elsewhere: Option<u32>,
    pub overlaps: Option<u32>,
    pub lost_writes: Option<u32>,
    /// Of the groups, as a multiple of an even share.
    pub largest_share: Option<f64>,
    /// At the end.
    pub channel: Option<Channel>,
    /// At the end.
    pub bearer: Option<String>,
}
