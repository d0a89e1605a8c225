//! SIP messages and MCPTT bodies as plain text, which share no code with the product's.

use std::fmt::{self, Display};
use std::net::SocketAddr;

pub const DOMAIN: &str = "example.org";
pub const SDP: &str = "application/sdp";
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const USAGE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
pub const FEATURE_TAGS: &str =
    r#"+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt""#;

pub fn uri(id: &str) -> String {
    format!("sip:{id}@{DOMAIN}")
}

/// A request or a response. Content-Length is added when it is written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    pub first_line: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Message {
    pub fn new(first_line: impl Display) -> Self {
        Self { first_line: first_line.to_string(), headers: Vec::new(), body: String::new() }
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (head, body) = std::str::from_utf8(bytes).ok()?.split_once("\r\n\r\n")?;
        let mut lines = head.lines();
        let mut message = Self { body: body.to_owned(), ..Self::new(lines.next()?) };
        for line in lines {
            let (name, value) = line.split_once(':')?;
            message.headers.push((name.trim().to_owned(), value.trim().to_owned()));
        }
        Some(message.without("Content-Length"))
    }

    /// `None` for a request.
    pub fn status(&self) -> Option<u16> {
        self.first_line.strip_prefix("SIP/2.0 ")?.get(..3)?.parse().ok()
    }

    pub fn is_request(&self, method: &str) -> bool {
        self.first_line.split(' ').next() == Some(method)
    }

    /// The first of that name.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(other, _)| other.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// Sets a header, in place of any of that name.
    pub fn with(self, name: &str, value: impl Display) -> Self {
        let mut message = self.without(name);
        message.headers.push((name.to_owned(), value.to_string()));
        message
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }

    /// Sets the body from types and texts. Several make a multipart body.
    pub fn with_body(mut self, parts: &[(&str, &str)]) -> Self {
        if let [(kind, text)] = parts {
            self.body = (*text).to_owned();
            return self.with("Content-Type", kind);
        }
        let part =
            |(kind, text): &(_, _)| format!("--part\r\nContent-Type: {kind}\r\n\r\n{text}\r\n");
        self.body = parts.iter().map(part).collect::<String>() + "--part--\r\n";
        self.with("Content-Type", "multipart/mixed;boundary=part")
    }

    /// A response to this request, with a status such as `200 OK`.
    pub fn response(&self, status: &str) -> Self {
        let mut response = Self::new(format_args!("SIP/2.0 {status}"));
        let copied = ["via", "from", "to", "call-id", "cseq"];
        let is_copied = |(name, _): &&(String, _)| copied.contains(&name.to_lowercase().as_str());
        response.headers.extend(self.headers.iter().filter(is_copied).cloned());
        match self.header("To") {
            Some(to) if !to.contains(";tag=") => response.with("To", format_args!("{to};tag=ue")),
            _ => response,
        }
    }

    /// The URI in its Contact.
    pub fn contact(&self) -> Option<&str> {
        Some(self.header("Contact")?.split_once('<')?.1.split_once('>')?.0)
    }

    /// The address of the first `audio` or `application` line of its SDP.
    pub fn media(&self, kind: &str) -> Option<SocketAddr> {
        let word_after = |text: &str| self.body.split_once(text)?.1.split_whitespace().next();
        let (ip, port) = (word_after("c=IN IP4 ")?, word_after(&format!("m={kind} "))?);
        format!("{ip}:{port}").parse().ok()
    }
}

impl Display for Message {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}\r\n", self.first_line)?;
        self.headers.iter().try_for_each(|(name, value)| write!(out, "{name}: {value}\r\n"))?;
        write!(out, "Content-Length: {}\r\n\r\n{}", self.body.len(), self.body)
    }
}

/// An offer or an answer. `floor_params` is what follows `a=fmtp:MCPTT`.
pub fn sdp(voice: SocketAddr, floor: SocketAddr, floor_params: &str) -> String {
    let (ip, voice, floor) = (voice.ip(), voice.port(), floor.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
         m=audio {voice} RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000/1\r\n\
         m=application {floor} udp MCPTT\r\na=fmtp:MCPTT {floor_params}\r\n"
    )
}

/// An mcptt-info body with these children of `mcptt-Params`.
pub fn info(params: &str) -> String {
    format!(
        r#"<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>{params}</mcptt-Params></mcpttinfo>"#
    )
}

/// The child of `mcptt-Params` that names a group or a user.
pub fn request_uri(id: &str) -> String {
    let uri = uri(id);
    format!(r#"<mcptt-request-uri type="Normal"><mcpttURI>{uri}</mcpttURI></mcptt-request-uri>"#)
}

/// A listening report about the call with this URI, or else about the general purpose subchannel.
pub fn listening_report(listening: bool, tmgi: &str, session: Option<&str>) -> String {
    let status = if listening { "listening" } else { "not-listening" };
    let about = match session {
        Some(session) => format!("<session-id>{session}</session-id>"),
        None => format!("<general-purpose>{listening}</general-purpose>"),
    };
    format!(
        "<mcptt-mbms-usage-info xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\"><mbms-listening-status>\
         <mbms-listening-status>{status}</mbms-listening-status>{about}<TMGI>{tmgi}</TMGI>\
         </mbms-listening-status><version>1</version></mcptt-mbms-usage-info>"
    )
}
