//! What a cluster keeps in etcd, and its connection to it.

use std::thread;

use end_to_end::{
    Bmsc, Etcd, Lease, Process, groups_by_node, have, json, program, shell, wait_until,
};
use tempfile::TempDir;

#[test]
fn writes_that_race_through_two_nodes_are_all_kept() {
    let Some(etcd) = Etcd::start() else { return };
    let nodes = etcd.pair(json!({}));
    nodes[0].api.put("/v1/groups/ems", json!({}));
    thread::scope(|scope| {
        for (api, name) in nodes.iter().map(|node| &node.api).zip(["a", "b"]) {
            scope.spawn(move || {
                for number in 0..10 {
                    api.put(&format!("/v1/users/{name}{number}"), json!({}));
                    api.put(&format!("/v1/groups/ems/members/{name}{number}"), json!(null));
                }
            });
        }
    });
    for node in &nodes {
        assert_eq!(node.api.get("/v1/groups/ems")["members"].as_array().unwrap().len(), 20);
    }
}

#[test]
fn export_of_a_single_server_moves_into_a_cluster_whose_nodes_share_the_groups() {
    let Some(etcd) = Etcd::start() else { return };
    let single = Bmsc::start(json!({}));
    single.api.put("/v1/users/zoe", json!({"password": "hunter2"}));
    let mut backup = single.api.get("/v1/export");
    // More than one transaction holds.
    backup["groups"] =
        (0..299).map(|n| json!({"id": format!("g{n}"), "members": ["zoe"]})).collect();
    single.api.post("/v1/import", backup);
    let [a, b] = etcd.pair(json!({}));
    a.api.post("/v1/import", single.api.get("/v1/export"));
    assert_eq!(b.api.get("/v1/export"), single.api.get("/v1/export"));
    wait_until("an even spread", || groups_by_node(&b) == [150, 150]);
}

#[test]
fn file_that_is_made_for_an_agent_lists_every_node() {
    let Some(etcd) = Etcd::start() else { return };
    let nodes = etcd.pair(json!({}));
    let file = nodes[1].file().with_file_name("zoe.yaml");
    let mut add = program("bmsc");
    add.args(["user", "add", "zoe", "--agent-file"])
        .arg(&file)
        .arg("--config")
        .arg(nodes[1].file());
    assert_eq!(Process::run(&mut add).code, Some(0));
    let servers = json!(nodes.each_ref().map(|node| node.url("quic")));
    assert!(std::fs::read_to_string(file).unwrap().contains(&format!("server: {servers}\n")));
}

#[test]
fn watch_is_resumed_after_a_compaction() {
    let Some(mut etcd) = Etcd::start() else { return };
    let [a, mut b] = etcd.pair(json!({"cluster": {"lease": "60s"}}));
    b.process().freeze();
    etcd.restart();
    wait_until("a write", || a.api.send("PUT", "/v1/groups/ems", json!({})).status < 300);
    wait_until("an owner for it", || groups_by_node(&a).iter().sum::<u64>() == 2);
    let status = etcd.api.post("/v3/maintenance/status", json!({}));
    etcd.api.post(
        "/v3/kv/compaction",
        json!({"revision": status["header"]["revision"], "physical": true}),
    );
    b.process().signal("SIGCONT");
    wait_until("b to catch up", || groups_by_node(&b).iter().sum::<u64>() == 2);
    a.api.put("/v1/groups/police", json!({}));
    wait_until("b to follow", || groups_by_node(&b).iter().sum::<u64>() == 3);
}

#[test]
fn etcd_is_reached_by_tls_with_a_login_past_a_dead_member() {
    if !have(&["openssl"]) {
        return;
    }
    let (folder, lease) = (TempDir::new().unwrap(), Lease::take());
    let [cert, key] = ["cert", "key"].map(|name| format!("{}/{name}.pem", folder.path().display()));
    shell(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O=test -keyout {key} \
        -out {cert} -addext subjectAltName=IP:{} -addext basicConstraints=critical,CA:FALSE",
        lease.first().ip()
    ));
    let flags = [
        "--cert-file",
        &cert,
        "--key-file",
        &key,
        "--trusted-ca-file",
        &cert,
        "--client-cert-auth",
    ];
    let Some(etcd) = Etcd::start_with(Some(lease.first()), &flags) else { return };
    etcd.api.post("/v3/auth/user/add", json!({"name": "root", "password": "secret"}));
    etcd.api.post("/v3/auth/user/grant", json!({"user": "root", "role": "root"}));
    etcd.api.post("/v3/auth/enable", json!({}));
    let members = [lease.second(), lease.first()].map(|at| format!("https://{at}"));
    let cluster = json!({"etcd": members, "ca": cert, "cert": cert, "key": key, "user": "root", "password": "secret"});
    let mut node = etcd.node("a", json!({"cluster": cluster}));
    node.api.put("/v1/groups/ems", json!({}));
    wait_until("the watch to show both groups", || groups_by_node(&node) == [2]);

    node.process().stop();
    let wrong = std::fs::read_to_string(node.file()).unwrap().replace("secret", "wrong");
    std::fs::write(node.file(), wrong).unwrap();
    let refused = Process::run(program("bmsc").args(["serve", "--config"]).arg(node.file()));
    assert!(
        refused.code == Some(1) && refused.stderr.contains("authentication failed"),
        "{refused:?}"
    );
}
