//! Writes a `ue-agent.yaml` that is ready to run.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::path::Path;

use serde_json::{Value, json};

use super::client::Client;
use super::{Failure, failed};
use crate::store::write_private;

/// From the agent's default up, and below those that the kernel hands out.
const HTTP_PORTS: Range<u16> = 8081..30_000;

/// Writes the file, and the server's certificate beside it. Gives the address of the agent's API.
pub(super) async fn write(
    client: &Client,
    path: &Path,
    (user, password): (&str, &str),
    groups: &[String],
) -> Result<SocketAddr, Failure> {
    let unwritten =
        |path: &Path, error| failed(format_args!("cannot write {}: {error}", path.display()));
    let server = client.get("/v1/server").await?;
    let listener = match client.get("/v1/cluster").await {
        Ok(cluster) => cluster["nodes"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|node| node["sip"][0].clone())
            .collect(),
        Err(_) => json!(client.sip_address(&server)?),
    };
    let http = free_address(path)?;
    // A JSON value is also a YAML one, whatever text it holds.
    let mut keys = vec![
        ("user", json!(user)),
        ("domain", server["domain"].clone()),
        ("password", json!(password)),
        ("security", server["security"].clone()),
        ("server", listener),
    ];
    if let Value::String(certificate) = &server["certificate"] {
        let ca = path.with_extension("ca.pem");
        fs::write(&ca, certificate).map_err(|error| unwritten(&ca, error))?;
        keys.push(("ca", json!(ca.file_name().map(|name| name.to_string_lossy()))));
    }
    keys.push(("groups", json!(groups)));
    let text: String = keys.iter().map(|(key, value)| format!("{key}: {value}\n")).collect();
    let text = format!("{text}http:\n  listen: {http}\n");
    write_private(path, text.as_bytes()).map_err(|error| unwritten(path, error))?;
    Ok(http)
}

/// One that nothing listens on, and that no file beside this one has been given.
fn free_address(path: &Path) -> Result<SocketAddr, Failure> {
    let path = std::path::absolute(path)?;
    let neighbours =
        path.parent().and_then(|folder| fs::read_dir(folder).ok()).into_iter().flatten();
    let is_settings = |other: &Path| {
        *other != path
            && other.is_file()
            && other.extension().is_some_and(|e| e == "yaml" || e == "yml")
    };
    let files = neighbours.flatten().map(|entry| entry.path()).filter(|other| is_settings(other));
    let taken: String = files.filter_map(|file| fs::read_to_string(file).ok()).collect();
    let is_free =
        |at: &SocketAddr| !taken.contains(&at.to_string()) && TcpListener::bind(at).is_ok();
    let mut addresses = HTTP_PORTS.map(|port| (Ipv4Addr::LOCALHOST, port).into());
    addresses.find(is_free).ok_or_else(|| failed("no port is free for the agent's API"))
}
