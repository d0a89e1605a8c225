//! The mcptt-info body (TS 24.379 annex F.1): whom a request is from and for, and how urgent it is.

use std::fmt::{self, Display};

use super::xml::{self, Escaped};
use super::{BodyError, Content};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SessionType {
    Chat,
    Prearranged,
    /// Private, ad hoc and the rest.
    Other(String),
}

impl SessionType {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Chat => "chat",
            Self::Prearranged => "prearranged",
            Self::Other(name) => name,
        }
    }

    fn named(name: String) -> Self {
        let mut known = [Self::Chat, Self::Prearranged].into_iter();
        known.find(|kind| name.eq_ignore_ascii_case(kind.as_str())).unwrap_or(Self::Other(name))
    }
}

/// A token from the identity server. `Debug` leaves it out, so that it stays out of logs.
#[derive(Clone, PartialEq, Eq)]
pub struct AccessToken(pub String);

impl fmt::Debug for AccessToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AccessToken(..)")
    }
}

/// An absent indication differs from a false one, which cancels.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct McpttInfo {
    pub access_token: Option<AccessToken>,
    pub session_type: Option<SessionType>,
    /// The real target: the group in a UE's INVITE, the user otherwise.
    pub request_uri: Option<String>,
    pub calling_user: Option<String>,
    pub calling_group: Option<String>,
    pub emergency: Option<bool>,
    pub alert: Option<bool>,
    pub imminent_peril: Option<bool>,
    pub broadcast: Option<bool>,
    pub client_id: Option<String>,
}

impl Content for McpttInfo {
    const TYPE: &'static str = "application/vnd.3gpp.mcptt-info+xml";

    fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let document = xml::parse(bytes, "mcpttinfo")?;
        let Some(params) = xml::child(document.root_element(), "mcptt-Params") else {
            return Ok(Self::default());
        };
        Ok(Self {
            access_token: xml::string(params, "mcptt-access-token")?.map(AccessToken),
            session_type: xml::string(params, "session-type")?.map(SessionType::named),
            request_uri: xml::string(params, "mcptt-request-uri")?,
            calling_user: xml::string(params, "mcptt-calling-user-id")?,
            calling_group: xml::string(params, "mcptt-calling-group-id")?,
            emergency: xml::boolean(params, "emergency-ind")?,
            alert: xml::boolean(params, "alert-ind")?,
            imminent_peril: xml::boolean(params, "imminentperil-ind")?,
            broadcast: xml::boolean(params, "broadcast-ind")?,
            client_id: xml::string(params, "mcptt-client-id")?,
        })
    }
}

impl Display for McpttInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(xml::DECLARATION)?;
        f.write_str(r#"<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>"#)?;
        wrapped(f, "mcptt-access-token", "String", self.access_token.as_ref().map(|t| &t.0))?;
        xml::elements(f, "session-type", self.session_type.as_ref().map(SessionType::as_str))?;
        wrapped(f, "mcptt-request-uri", "URI", self.request_uri.as_ref())?;
        wrapped(f, "mcptt-calling-user-id", "URI", self.calling_user.as_ref())?;
        wrapped(f, "mcptt-calling-group-id", "URI", self.calling_group.as_ref())?;
        wrapped(f, "emergency-ind", "Boolean", self.emergency)?;
        wrapped(f, "alert-ind", "Boolean", self.alert)?;
        wrapped(f, "imminentperil-ind", "Boolean", self.imminent_peril)?;
        xml::elements(f, "broadcast-ind", self.broadcast)?;
        wrapped(f, "mcptt-client-id", "String", self.client_id.as_ref())?;
        f.write_str("</mcptt-Params></mcpttinfo>")
    }
}

fn wrapped(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    kind: &str,
    value: Option<impl Display>,
) -> fmt::Result {
    let Some(value) = value.map(Escaped) else { return Ok(()) };
    write!(f, r#"<{name} type="Normal"><mcptt{kind}>{value}</mcptt{kind}></{name}>"#)
}
