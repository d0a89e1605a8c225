//! Calls a program's HTTP API inside its host's namespace.
//!
//! It speaks HTTP/1.0, where a body simply runs to the end of the connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::Value;

use super::isolation::Namespace;
use super::settings::{HTTP, SECRET};

/// Longer than a press waits for its answer.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy)]
pub(super) struct Api<'a>(pub &'a Namespace);

impl Api<'_> {
    pub(super) fn get(self, path: &str) -> anyhow::Result<Value> {
        json(self.request("GET", path, "")?)
    }

    pub(super) fn post(self, path: &str, body: &Value) -> anyhow::Result<Value> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        json(self.request("POST", path, &body)?)
    }

    pub(super) fn put(self, path: &str, body: &Value) -> anyhow::Result<Value> {
        json(self.request("PUT", path, &body.to_string())?)
    }

    /// The program's events, until it ends.
    pub(super) fn events(self) -> anyhow::Result<impl Iterator<Item = Value> + use<>> {
        let stream = self.request("GET", "/v1/events", "")?;
        stream.get_ref().set_read_timeout(None)?;
        let lines = stream.lines().map_while(Result::ok);
        Ok(lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok()))
    }

    /// Returns the body of a successful answer.
    fn request(self, method: &str, path: &str, body: &str) -> anyhow::Result<BufReader<TcpStream>> {
        let exchange = || {
            let mut stream = self.0.enter(|| Ok(TcpStream::connect(SocketAddr::V4(HTTP))?))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            let request = format!(
                "{method} {path} HTTP/1.0\r\nHost: {HTTP}\r\nAuthorization: Bearer {SECRET}\r\n\
                 Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
                body.len(),
            );
            stream.write_all(request.as_bytes())?;
            let mut answer = BufReader::new(stream);
            let mut head = String::new();
            while answer.read_line(&mut head)? > 0 && !head.ends_with("\r\n\r\n") {}
            let status = head.split(' ').nth(1).unwrap_or("no answer");
            if !status.starts_with('2') {
                let mut problem = String::new();
                answer.read_to_string(&mut problem)?;
                bail!("{status} {problem}");
            }
            Ok(answer)
        };
        exchange().with_context(|| format!("{method} {path}"))
    }
}

fn json(body: impl Read) -> anyhow::Result<Value> {
    let text = std::io::read_to_string(body)?;
    Ok(if text.is_empty() { Value::Null } else { serde_json::from_str(&text)? })
}
