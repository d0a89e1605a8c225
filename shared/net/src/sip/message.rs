//! Requests and responses, as text headers and a body of bytes.

use std::borrow::Cow;
use std::fmt::{self, Display};

use bytes::Bytes;
use mcptt_proto::body::Body;
use sipx_sip::HeaderName;

use super::address::{escape_uri, split_list};
use super::{Address, MCPTT_ACCEPT_CONTACT, Method, token};

/// What requests and responses share. Header names match in any case, and compact ones are read
/// under their long name. Content-Length is the endpoint's business.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message<Line> {
    pub(super) line: Line,
    pub(super) headers: Vec<(Cow<'static, str>, String)>,
    pub(super) body: Bytes,
}

/// The first line of a [`Request`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RequestLine {
    method: Method,
    uri: String,
}

/// The first line of a [`Response`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StatusLine {
    status: u16,
    reason: String,
}

pub type Request = Message<RequestLine>;
pub type Response = Message<StatusLine>;

/// The explanation in `Warning: 399 host "120 user is not affiliated to this group"`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning {
    pub code: u16,
    pub text: String,
}

fn one_line(text: impl Display) -> String {
    let text = text.to_string();
    // With no early exit, the compiler checks many bytes at once.
    match text.bytes().fold(false, |found, byte| found | byte.is_ascii_control()) {
        true => text.replace(|c: char| c.is_ascii_control(), " "),
        false => text,
    }
}

/// Names that most messages have, which need neither checking nor memory of their own.
const USUAL_NAMES: [&str; 16] = [
    "Via",
    "From",
    "To",
    "Call-ID",
    "CSeq",
    "Max-Forwards",
    "Contact",
    "Content-Type",
    "Content-Length",
    "Expires",
    "Authorization",
    "Allow",
    "Supported",
    "Accept-Contact",
    "Session-Expires",
    "P-Preferred-Service",
];
/// The headers that a response owes to its request (RFC 3261 8.2.6.2, 12.1.1).
const ECHOED: [&str; 6] = ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"];

fn long_name(name: &str) -> Cow<'static, str> {
    if let Some(usual) = USUAL_NAMES.iter().find(|usual| **usual == name) {
        return Cow::Borrowed(usual);
    }
    let in_token = |c: char| c.is_ascii_alphanumeric() || "-.!%*_+`'~".contains(c);
    let name = Bytes::from(name.replace(|c| !in_token(c), "-"));
    String::from_utf8_lossy(HeaderName::parse(&name).canonical()).into_owned().into()
}

/// Delta-seconds, which saturate (RFC 3261 20.19).
pub(super) fn seconds(text: &str) -> Option<u32> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| text.parse().unwrap_or(u32::MAX))
}

impl<Line> Message<Line> {
    /// Adds a header. Control characters in the value become spaces, so it stays one header.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.add(name, value);
        self
    }

    /// Sets the body and its Content-Type.
    #[must_use]
    pub fn with_body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.set("Content-Type", content_type);
        self.body = body.into();
        self
    }

    /// Gives it these parts as its body, if there are any.
    #[must_use]
    pub fn carrying(self, body: &Body) -> Self {
        match body.encode() {
            Some((content_type, bytes)) => self.with_body(&content_type, bytes),
            None => self,
        }
    }

    /// As [`with`](Self::with), in place.
    pub fn add(&mut self, name: &str, value: impl Display) {
        let name = long_name(name);
        if name != "Content-Length" {
            self.headers.push((name, one_line(value)));
        }
    }

    /// Replaces every header of this name.
    pub fn set(&mut self, name: &str, value: impl Display) {
        self.remove(name);
        self.add(name, value);
    }

    pub fn remove(&mut self, name: &str) {
        let name = long_name(name);
        self.headers.retain(|(key, _)| !key.eq_ignore_ascii_case(&name));
    }

    /// The first header of this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    /// Every header of this name, each whole.
    pub fn headers<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.headers.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str())
    }

    /// The comma-separated items of every header of this name.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers(name).flat_map(|value| split_list(value, ','))
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// With its parameters, such as a multipart boundary.
    pub fn content_type(&self) -> Option<&str> {
        self.header("Content-Type")
    }

    /// The first address in a header such as P-Asserted-Identity.
    pub fn address(&self, name: &str) -> Option<Address> {
        Address::parse(self.list(name).next()?)
    }

    /// Present in every message that an endpoint hands over.
    pub fn from(&self) -> Option<Address> {
        Address::parse(self.header("From")?)
    }

    /// Present in every message that an endpoint hands over.
    pub fn to(&self) -> Option<Address> {
        Address::parse(self.header("To")?)
    }

    /// The first Contact; `None` for `*`.
    pub fn contact(&self) -> Option<Address> {
        self.address("Contact")
    }

    /// Empty only in a response that has not been sent yet.
    pub fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or_default()
    }

    /// The number in CSeq; 0 in a response that has not been sent yet.
    pub fn cseq(&self) -> u32 {
        let number = self.header("CSeq").and_then(|value| value.split_whitespace().next());
        number.and_then(seconds).unwrap_or(0)
    }

    /// Seconds, from the first Contact's `expires` or else the Expires header (RFC 3261 10.2.1.1).
    pub fn expires(&self) -> Option<u32> {
        let of_contact = self.contact().and_then(|contact| seconds(contact.param("expires")?));
        of_contact.or_else(|| seconds(self.header("Expires")?))
    }

    /// Whether Supported or Require names this option tag.
    pub fn supports(&self, option: &str) -> bool {
        let mut tags = self.list("Supported").chain(self.list("Require"));
        tags.any(|tag| tag.eq_ignore_ascii_case(option))
    }

    pub(super) fn copy<Other>(&mut self, name: &'static str, source: &Message<Other>) {
        self.headers.extend(source.headers(name).map(|value| (name.into(), value.to_owned())));
    }
}

impl Request {
    /// A request outside any dialog, with a fresh Call-ID and From tag. All three are bare URIs.
    pub fn new(method: Method, uri: &str, from: &str, to: &str) -> Self {
        let cseq = format!("1 {method}");
        Self::bare(method, uri)
            .with("Max-Forwards", 70)
            .with("From", format_args!("<{}>;tag={}", escape_uri(from), token()))
            .with("To", format_args!("<{}>", escape_uri(to)))
            .with("Call-ID", token() + &token())
            .with("CSeq", cseq)
    }

    pub(super) fn bare(method: Method, uri: &str) -> Self {
        let line = RequestLine { method, uri: escape_uri(uri) };
        Self { line, headers: Vec::new(), body: Bytes::new() }
    }

    /// Just what [`Response::answering`] needs of this request.
    pub(super) fn echo(&self) -> Self {
        let mut echo = Self::bare(self.method().clone(), "");
        echo.headers.reserve(ECHOED.len());
        ECHOED.into_iter().for_each(|name| echo.copy(name, self));
        echo
    }

    pub fn method(&self) -> &Method {
        &self.line.method
    }

    /// The Request-URI.
    pub fn uri(&self) -> &str {
        &self.line.uri
    }

    /// Raises CSeq by one and returns a copy to send: a REGISTER's refresh, or another try after
    /// a 401 or 422. Inside a dialog, ask the dialog for a new request instead.
    pub fn again(&mut self) -> Self {
        self.set("CSeq", format!("{} {}", self.cseq().saturating_add(1), self.method()));
        self.clone()
    }

    /// Adds the two Accept-Contact headers of MCPTT.
    #[must_use]
    pub fn with_mcptt_accept_contact(self) -> Self {
        MCPTT_ACCEPT_CONTACT.iter().fold(self, |request, tag| request.with("Accept-Contact", tag))
    }

    /// The 420 to send if Require names an option tag that is not in `supported`.
    pub fn check_require(&self, supported: &[&str]) -> Result<(), Response> {
        let known = |tag: &&str| supported.iter().any(|ours| ours.eq_ignore_ascii_case(tag));
        let unknown: Vec<_> = self.list("Require").filter(|tag| !known(tag)).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        Err(Response::new(420).with("Unsupported", unknown.join(", ")))
    }
}

impl Response {
    /// A response with the usual reason phrase. Via, From, To, Call-ID, CSeq and Record-Route are
    /// filled in when it is sent.
    pub fn new(status: u16) -> Self {
        let line = StatusLine { status, reason: reason_phrase(status).to_owned() };
        Self { line, headers: Vec::new(), body: Bytes::new() }
    }

    #[must_use]
    pub fn with_reason(mut self, reason: impl Display) -> Self {
        self.line.reason = one_line(reason);
        self
    }

    /// Adds `Warning: 399 host "code text"` (TS 24.379 4.4).
    #[must_use]
    pub fn with_warning(self, host: &str, code: u16, text: &str) -> Self {
        let text = text.replace('\\', r"\\").replace('"', "\\\"");
        self.with("Warning", format_args!("399 {} \"{code} {text}\"", escape_uri(host)))
    }

    pub fn status(&self) -> u16 {
        self.line.status
    }

    pub fn reason(&self) -> &str {
        &self.line.reason
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status())
    }

    /// The first Warning whose text begins with a code.
    pub fn warning(&self) -> Option<Warning> {
        self.list("Warning").find_map(|value| {
            let quoted = value.split_once('"')?.1.strip_suffix('"')?;
            let (code, rest) = quoted.split_once(' ').unwrap_or((quoted, ""));
            let (mut text, mut chars) = (String::new(), rest.chars());
            while let Some(c) = chars.next() {
                text.push(if c == '\\' { chars.next()? } else { c });
            }
            Some(Warning { code: code.parse().ok()?, text })
        })
    }

    /// This response with the headers that it owes to `request`.
    pub(super) fn answering(mut self, request: &Request, tag: &str) -> Self {
        let mut own = std::mem::take(&mut self.headers);
        own.retain(|(name, _)| !ECHOED.contains(&&**name));
        self.headers.reserve(ECHOED.len() + own.len());
        for name in ECHOED {
            match (name, request.header(name)) {
                ("Record-Route", _) if self.status() >= 300 => {}
                ("To", Some(to)) if request.to().is_some_and(|to| to.tag().is_none()) => {
                    self.add(name, format_args!("{to};tag={tag}"));
                }
                _ => self.copy(name, request),
            }
        }
        self.headers.append(&mut own);
        self
    }
}

impl Display for RequestLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} SIP/2.0", one_line(&self.method), self.uri)
    }
}

impl Display for StatusLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SIP/2.0 {} {}", self.status, self.reason)
    }
}

fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        183 => "Session Progress",
        202 => "Accepted",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        603 => "Decline",
        ..200 => "Progress",
        200..300 => "OK",
        300..400 => "Redirection",
        _ => "Failure",
    }
}
