//! A client of the HTTP APIs. It speaks HTTP/1.0, so that a body simply ends with its connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::ops::Deref;

use serde_json::Value;

use crate::{DEADLINE, Inbox};

#[derive(Debug, Clone)]
pub struct Api {
    pub address: SocketAddr,
    pub token: Option<String>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    #[track_caller]
    fn successful(self) -> Self {
        assert!((200..300).contains(&self.status), "{self:?}");
        self
    }
}

impl Api {
    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> Reply {
        let (mut reader, mut reply) = self.begin(method, path, body);
        reader.read_to_string(&mut reply.body).unwrap();
        reply
    }

    /// The JSON of a GET that must succeed.
    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.request("GET", path, b"").successful().json()
    }

    /// The JSON, if any, of a POST that must succeed. A null sends no body.
    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        let reply = self.send("POST", path, body).successful();
        if reply.body.is_empty() { Value::Null } else { reply.json() }
    }

    /// A request with this JSON, or with a null no body.
    pub fn send(&self, method: &str, path: &str, body: Value) -> Reply {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.request(method, path, body.as_bytes())
    }

    /// The JSON of a PUT that must succeed.
    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Value {
        self.send("PUT", path, body).successful().json()
    }

    /// The sum of a metric's series whose labels include all these, such as `port="voice"`.
    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[&str]) -> u64 {
        let page = self.request("GET", "/metrics", b"").successful().body;
        let series = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let series = series.filter(|line| labels.iter().all(|label| line.contains(label)));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name} {labels:?} in {page}"))
    }

    /// The events from now on.
    pub fn events(&self) -> Events {
        let (reader, reply) = self.begin("GET", "/v1/events", b"");
        reply.successful();
        let events =
            Events { stream: reader.get_ref().try_clone().unwrap(), inbox: Inbox::default() };
        events.stream.set_read_timeout(None).unwrap();
        let inbox = events.inbox.clone();
        std::thread::spawn(move || {
            for line in reader.lines().map_while(Result::ok) {
                if let Some(Ok(event)) = line.strip_prefix("data: ").map(serde_json::from_str) {
                    inbox.push(event);
                }
            }
        });
        events
    }

    fn begin(&self, method: &str, path: &str, body: &[u8]) -> (BufReader<TcpStream>, Reply) {
        let mut head = format!("{method} {path} HTTP/1.0\r\nHost: {}\r\n", self.address);
        if let Some(token) = &self.token {
            head += &format!("Authorization: Bearer {token}\r\n");
        }
        if body.starts_with(b"{") {
            head += "Content-Type: application/json\r\n";
        }
        head += &format!("Content-Length: {}\r\n\r\n", body.len());
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();

        let (mut reader, mut head) = (BufReader::new(stream), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(reader.read_line(&mut head).unwrap(), 0, "{method} {path}: no answer");
        }
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        (reader, Reply { status, head, body: String::new() })
    }
}

/// A stream of server-sent events, which is also the [`Inbox`] of their JSON.
#[derive(Debug)]
pub struct Events {
    stream: TcpStream,
    inbox: Inbox<Value>,
}

impl Events {
    /// Waits for the next event that has all the fields of `pattern`.
    #[track_caller]
    pub fn expect(&self, pattern: Value) -> Value {
        let fields = pattern.as_object().unwrap();
        self.next(&pattern.to_string(), |event| {
            fields.iter().all(|(key, value)| event[key] == *value)
        })
    }

    pub fn of_type(&self, name: &str) -> Vec<Value> {
        self.all().into_iter().filter(|event| event["type"] == name).collect()
    }
}

impl Deref for Events {
    type Target = Inbox<Value>;

    fn deref(&self) -> &Self::Target {
        &self.inbox
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        _ = self.stream.shutdown(Shutdown::Both);
    }
}
