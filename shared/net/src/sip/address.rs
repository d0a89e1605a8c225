//! The values of From, To, Contact and Route, and the feature tags of MCPTT (TS 24.379).

use std::fmt::Write;

/// The service identifier, for P-Preferred-Service and P-Asserted-Service.
pub const MCPTT_ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// What follows the URI in an MCPTT Contact.
pub const MCPTT_FEATURE_TAGS: &str =
    r#";+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt""#;
/// The two Accept-Contact values of an MCPTT request.
pub const MCPTT_ACCEPT_CONTACT: [&str; 2] = [
    "*;+g.3gpp.mcptt;require;explicit",
    r#"*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit"#,
];

/// A Contact value for `uri` with the MCPTT feature tags. A server appends `;isfocus`.
pub fn mcptt_contact(uri: &str) -> String {
    format!("<{}>{MCPTT_FEATURE_TAGS}", escape_uri(uri))
}

/// A URI and the header parameters after it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    /// Without angle brackets, and with the URI's own parameters.
    pub uri: String,
    params: Vec<(String, String)>,
}

impl Address {
    /// Reads one value, such as `"Alice" <sip:alice@example.org>;tag=1`.
    pub fn parse(value: &str) -> Option<Self> {
        let parsed = sipx_sip::Address::parse(value.as_bytes(), "address").ok()?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let params = parsed.params.iter();
        let params = params.map(|p| (text(&p.name), text(p.value.as_deref().unwrap_or_default())));
        Some(Self { uri: text(&parsed.uri.to_bytes()), params: params.collect() })
    }

    /// A header parameter without its quotes. One that has no value gives `""`.
    pub fn param(&self, name: &str) -> Option<&str> {
        let found = self.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    pub fn tag(&self) -> Option<&str> {
        self.param("tag")
    }

    /// The URI without its parameters and headers: whom it names.
    pub fn bare_uri(&self) -> &str {
        let host = self.uri.find('@').unwrap_or(0);
        let end = self.uri[host..].find([';', '?']).map_or(self.uri.len(), |at| host + at);
        &self.uri[..end]
    }
}

/// Percent-encodes whatever could end a URI early.
pub(super) fn escape_uri(uri: &str) -> String {
    let mut escaped = String::with_capacity(uri.len());
    for byte in uri.bytes() {
        if byte.is_ascii_graphic() && !b"<>\"".contains(&byte) {
            escaped.push(char::from(byte));
        } else {
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}

/// Splits at each `separator` that is outside quotes and angle brackets.
pub(super) fn split_list(value: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    let ends_item = move |c: char| {
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            '<' | '>' if !quoted => bracketed = c == '<',
            _ => return c == separator && !quoted && !bracketed,
        }
        false
    };
    value.split(ends_item).map(str::trim).filter(|item| !item.is_empty())
}
