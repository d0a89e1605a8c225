//! Writes to a cluster's API all through a run, and looks afterwards for what was acknowledged.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::json;

use super::api::Api;
use super::clock::{Clock, Ms};
use super::isolation::Namespace;
use super::servers::Servers;

const INTERVAL: Ms = 500.0;

#[derive(Debug, Clone, Default, Serialize)]
pub(super) struct Books {
    pub acknowledged_writes: usize,
    pub refused_writes: usize,
    pub lost_writes: usize,
    /// How many groups each node owns at the end.
    pub groups_by_node: Vec<u64>,
}

/// Adds users through one node until `end`. Gives each name, and whether it was acknowledged.
pub(super) fn write(node: usize, host: &Namespace, clock: &Clock, end: Ms) -> Vec<(String, bool)> {
    let mut writes = Vec::new();
    loop {
        let next = clock.on_timeline(clock.now()) + INTERVAL;
        if next > end {
            return writes;
        }
        clock.sleep_until(next);
        let name = format!("clerk-{node}-{}", writes.len());
        let is_acknowledged = Api(host).put(&format!("/v1/users/{name}"), &json!({})).is_ok();
        writes.push((name, is_acknowledged));
    }
}

pub(super) fn audit(writes: &[(String, bool)], servers: &Servers<'_>) -> anyhow::Result<Books> {
    let (mut stored, mut after) = (BTreeSet::new(), Some(String::new()));
    while let Some(from) = after {
        let page = servers.ask(&format!("/v1/users?after={from}"))?;
        let users = page["items"].as_array().into_iter().flatten();
        stored.extend(users.filter_map(|user| user["id"].as_str().map(str::to_owned)));
        after = page["next"].as_str().map(str::to_owned);
    }
    let acknowledged = || writes.iter().filter(|(_, is_acknowledged)| *is_acknowledged);
    let cluster = servers.ask("/v1/cluster")?;
    let nodes = cluster["nodes"].as_array().into_iter().flatten();
    Ok(Books {
        acknowledged_writes: acknowledged().count(),
        refused_writes: writes.len() - acknowledged().count(),
        lost_writes: acknowledged().filter(|(name, _)| !stored.contains(name)).count(),
        groups_by_node: nodes.filter_map(|node| node["groups"].as_u64()).collect(),
    })
}
