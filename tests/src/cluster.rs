//! A real etcd of one member, and `bmsc` nodes on it.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Api, Bmsc, Lease, Process, have, settings, wait_for, wait_until};

#[derive(Debug)]
pub struct Etcd {
    /// Plain HTTP, whatever else it has.
    pub api: Api,
    pub process: Process,
    flags: Vec<String>,
    _lease: Lease,
    _folder: TempDir,
}

impl Etcd {
    /// `None` if the test is skipped.
    pub fn start() -> Option<Self> {
        Self::start_with(None, &[])
    }

    /// With more flags, and a listener for TLS.
    pub fn start_with(tls: Option<SocketAddr>, more: &[&str]) -> Option<Self> {
        if !have(&["etcd"]) {
            return None;
        }
        let (lease, folder) = (Lease::take(), TempDir::new().unwrap());
        let [plain, peer] = [lease.first(), lease.second()].map(|at| format!("http://{at}"));
        let clients = tls.iter().fold(plain, |plain, tls| format!("{plain},https://{tls}"));
        let mut flags = vec![
            format!("--data-dir={}/data", folder.path().display()),
            format!("--listen-client-urls={clients}"),
            format!("--advertise-client-urls={clients}"),
            format!("--listen-peer-urls={peer}"),
            format!("--initial-advertise-peer-urls={peer}"),
            format!("--initial-cluster=default={peer}"),
        ];
        flags.extend(more.iter().map(ToString::to_string));
        let (api, process) = (Api { address: lease.first(), token: None }, run(&flags));
        Some(Self { api, process, flags, _lease: lease, _folder: folder })
    }

    /// With the data that it had.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = run(&self.flags);
    }

    /// Merges `changes` into a node's settings, and starts it. Its lease outlasts a busy machine's stalls.
    pub fn node(&self, name: &str, changes: Value) -> Bmsc {
        let etcd = [format!("http://{}", self.api.address)];
        let mut all = json!({"cluster": {"etcd": etcd, "node": name, "lease": "5s"}});
        settings::merge(&mut all, changes);
        Bmsc::start(all)
    }

    /// The nodes `a` and `b`, once they know each other. The first owns `fire`.
    pub fn pair(&self, changes: Value) -> [Bmsc; 2] {
        let a = self.node("a", changes.clone());
        wait_until("a to own a group", || groups_by_node(&a).first() > Some(&0));
        let nodes = [a, self.node("b", changes)];
        nodes.iter().for_each(|node| wait_until("both nodes", || groups_by_node(node).len() == 2));
        nodes
    }
}

fn run(flags: &[String]) -> Process {
    let process = Process::spawn("etcd", Command::new("etcd").args(flags));
    wait_for("etcd to serve", || process.log().find("serving insecure client requests"));
    process
}

/// How many groups each node owns, as this one sees it.
pub fn groups_by_node(node: &Bmsc) -> Vec<u64> {
    let cluster = node.api.get("/v1/cluster");
    let nodes = cluster["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node["groups"].as_u64().unwrap()).collect()
}
