//! Between bytes, sipx's messages and ours; and where one message ends on a stream.

use std::borrow::Cow;
use std::fmt::{Display, Write};
use std::net::SocketAddr;

use bytes::Bytes;
use sipx_sip::{self as sipx, HeaderName};

use super::address::split_list;
use super::limits::MAX_MESSAGE;
use super::message::seconds;
use super::{Error, Message, Method, Request, Response};

/// A keep-alive and its answer (RFC 5626 3.5.1).
pub(super) const PING: &[u8] = b"\r\n\r\n";
pub(super) const PONG: &[u8] = b"\r\n";
/// Room for a first line and Content-Length.
const USUAL_FRAME: usize = 128;

pub(super) fn parse(bytes: Bytes) -> Result<sipx::Message, Error> {
    if bytes.len() > MAX_MESSAGE {
        return Err(Error::TooLarge(bytes.len()));
    }
    let limits = sipx::Limits { max_header_bytes: MAX_MESSAGE, ..sipx::Limits::datagram() };
    sipx::parse_datagram(bytes, &limits).map_err(|e| Error::Invalid(e.to_string()))
}

pub(super) fn encode<Line: Display>(message: &Message<Line>) -> Bytes {
    let fields: usize = message.headers.iter().map(|(n, v)| n.len() + v.len() + 4).sum();
    let mut head = String::with_capacity(USUAL_FRAME + fields + message.body.len());
    let _ = write!(head, "{}\r\n", message.line);
    for (name, value) in &message.headers {
        head.extend([name, ": ", value, "\r\n"]);
    }
    let _ = write!(head, "Content-Length: {}\r\n\r\n", message.body.len());
    let mut bytes = head.into_bytes();
    bytes.extend_from_slice(&message.body);
    bytes.into()
}

/// As `from_utf8_lossy`, which is several times slower on text that is sound.
fn text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

fn filled<Line>(mut ours: Message<Line>, headers: &sipx::Headers, body: &Bytes) -> Message<Line> {
    ours.headers.reserve(headers.len());
    for header in headers.iter() {
        ours.add(&text(header.name().canonical()), text(&header.value()).trim());
    }
    ours.body = body.clone();
    ours
}

pub(super) fn request(parsed: &sipx::Request) -> Request {
    let bare = Request::bare(parsed.method.clone(), &parsed.uri.to_string());
    filled(bare, &parsed.headers, parsed.body())
}

pub(super) fn response(parsed: &sipx::Response) -> Response {
    let reason = String::from_utf8_lossy(&parsed.reason);
    filled(Response::new(parsed.status.code()).with_reason(reason), &parsed.headers, parsed.body())
}

/// Notes in the top Via where the request really came from, and returns the port at which its
/// sender expects an answer by UDP (RFC 3261 18.2, RFC 3581).
pub(super) fn stamp_via(headers: &mut sipx::Headers, source: SocketAddr) -> Option<u16> {
    let value = String::from_utf8_lossy(&headers.value(&HeaderName::Via)?).into_owned();
    let mut hops = split_list(&value, ',');
    let top = hops.next()?;
    let via = sipx::Via::parse_one(top.as_bytes()).ok()?;
    let ours = |part: &&str| {
        let name = part.split('=').next().unwrap_or_default().trim();
        name.eq_ignore_ascii_case("rport") || name.eq_ignore_ascii_case("received")
    };
    let mut stamped = split_list(top, ';').filter(|p| !ours(p)).collect::<Vec<_>>().join(";");
    let symmetric = via.rport().is_some();
    if symmetric {
        let _ = write!(stamped, ";rport={}", source.port());
    }
    if symmetric || !matches!(via.host, sipx::Host::Ip(ip) if ip == source.ip()) {
        let _ = write!(stamped, ";received={}", source.ip());
    }
    for hop in hops {
        let _ = write!(stamped, ", {hop}");
    }
    let header = sipx::Header::build(HeaderName::Via, stamped).ok()?;
    headers.remove_first(&HeaderName::Via);
    headers.push_front(header);
    Some(if symmetric { source.port() } else { via.port.unwrap_or(5060) })
}

/// The header lines that can be made out in a message that may not parse.
fn legible_headers(bytes: &[u8]) -> sipx::Headers {
    let head = &bytes[..head_length(bytes, 0).unwrap_or(bytes.len())];
    let head = String::from_utf8_lossy(head).replace("\r\n ", " ").replace("\r\n\t", " ");
    let mut headers = sipx::Headers::new();
    let lines = head.split_inclusive('\n').skip(1).filter(|line| line.ends_with('\n'));
    for (name, value) in lines.filter_map(|line| line.split_once(':')) {
        let name = HeaderName::parse(&Bytes::from(name.trim().to_owned()));
        if let Ok(header) = sipx::Header::build(name, value.trim().to_owned()) {
            headers.push(header);
        }
    }
    headers
}

/// The Content-Length in a message's head.
fn declared_length(head: &[u8]) -> Option<u32> {
    // It is most often the last header, in its long form and on one line.
    let last = head.strip_suffix(b"\r\n\r\n")?.rsplit(|byte| *byte == b'\n').next()?;
    let plain = last.strip_prefix(b"Content-Length: ").and_then(|value| seconds(&text(value)));
    plain.or_else(|| seconds(&text(&legible_headers(head).value(&HeaderName::ContentLength)?)))
}

/// Enough of a broken request to refuse it, and the port for the refusal.
pub(super) fn salvage(bytes: &[u8], source: SocketAddr) -> Option<(Request, u16)> {
    let method = bytes.split(|byte| *byte == b' ').next()?;
    if method == b"ACK" || !method.iter().all(u8::is_ascii_alphabetic) {
        return None;
    }
    let mut headers = legible_headers(bytes);
    headers.get(&HeaderName::CSeq)?;
    let port = stamp_via(&mut headers, source)?;
    let bare = Request::bare(Method::parse(&Bytes::copy_from_slice(method)), "");
    Some((filled(bare, &headers, &Bytes::new()), port))
}

/// The length up to and including the empty line, looking no earlier than `from`.
fn head_length(bytes: &[u8], from: usize) -> Option<usize> {
    let at = bytes.get(from..)?.windows(4).position(|window| window == b"\r\n\r\n")?;
    Some(from + at + 4)
}

/// What a stream holds next.
pub(super) enum Frame {
    Message(Bytes),
    Ping,
    /// The start of a message that is too long. Nothing after it can be read.
    Oversized(Bytes),
    /// Something with no Content-Length. Nothing after it can be read.
    Unframed(Bytes),
}

/// Cuts a stream into messages. Unlike sipx's parser it gives up the headers of what it refuses,
/// so that the sender can be told, and holds no memory between messages.
#[derive(Default)]
pub(super) struct Framer {
    buffer: Vec<u8>,
    searched: usize,
    length: Option<usize>,
    half_a_ping: bool,
}

impl Framer {
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub(super) fn is_mid_message(&self) -> bool {
        !self.buffer.is_empty()
    }

    pub(super) fn pop(&mut self) -> Option<Frame> {
        while self.buffer.starts_with(PONG) {
            self.take(PONG.len());
            self.half_a_ping = !self.half_a_ping;
            if !self.half_a_ping {
                return Some(Frame::Ping);
            }
        }
        let held = self.buffer.len();
        if self.length.is_none() {
            let Some(head) = head_length(&self.buffer, self.searched) else {
                self.searched = held.saturating_sub(3);
                return (held > MAX_MESSAGE).then(|| Frame::Oversized(self.take(held)));
            };
            match declared_length(&self.buffer[..head]) {
                Some(body) => self.length = Some(head.saturating_add(body as usize)),
                None => return Some(Frame::Unframed(self.take(held))),
            }
            self.half_a_ping = false;
        }
        match self.length? {
            length if length > MAX_MESSAGE => Some(Frame::Oversized(self.take(held))),
            length => (length <= held).then(|| Frame::Message(self.take(length))),
        }
    }

    fn take(&mut self, length: usize) -> Bytes {
        (self.searched, self.length) = (0, None);
        let rest = self.buffer.split_off(length);
        std::mem::replace(&mut self.buffer, rest).into()
    }
}
