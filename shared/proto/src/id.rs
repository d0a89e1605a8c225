//! The names of things, checked once where they enter.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

/// Longest ID, as it is written in a URI. With [`MAX_DOMAIN`] it keeps a URI within one floor field.
pub const MAX_ID: usize = 120;
/// Longest domain.
pub const MAX_DOMAIN: usize = 125;

/// What an ID may hold beside letters and digits. None of it needs escaping in a SIP URI.
const PUNCTUATION: &str = "-_.+~!*'()&=$";

/// Why a name was refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IdError {
    #[error("an ID cannot be empty or start with a dot")]
    BadStart,
    #[error("an ID has at most {MAX_ID} bytes")]
    TooLong,
    #[error("{0:?} is not allowed in an ID (use letters, digits and {PUNCTUATION})")]
    BadCharacter(char),
    #[error("{0:?} is not a SIP URI of the form sip:name@domain")]
    BadUri(String),
    #[error("{uri:?} is not in the domain {domain}")]
    OtherDomain { uri: String, domain: Domain },
    #[error("{0:?} is not a domain name or an IP address")]
    BadDomain(String),
}

fn escape(name: &str) -> String {
    utf8_percent_encode(name, &AsciiSet::EMPTY).to_string()
}

fn check(name: &str) -> Result<(), IdError> {
    if name.is_empty() || name.starts_with('.') {
        return Err(IdError::BadStart);
    }
    if let Some(bad) = name.chars().find(|c| !c.is_alphanumeric() && !PUNCTUATION.contains(*c)) {
        return Err(IdError::BadCharacter(bad));
    }
    if escape(name).len() > MAX_ID { Err(IdError::TooLong) } else { Ok(()) }
}

macro_rules! short_name {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        ///
        /// It keeps the letter case it was given, and ignores the case of ASCII letters when compared.
        #[derive(Clone, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(
            value_type = String,
            max_length = 120,
            pattern = r"^([0-9A-Za-z_+~!*'()&=$\-]|[^\x00-\xa9])([.0-9A-Za-z_+~!*'()&=$\-]|[^\x00-\xa9])*$",
        ))]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }

            /// `sip:<id>@<domain>`.
            pub fn uri(&self, domain: &Domain) -> String {
                format!("sip:{}@{domain}", escape(&self.0))
            }

            fn folded(&self) -> impl Iterator<Item = u8> + '_ {
                self.0.bytes().map(|byte| byte.to_ascii_lowercase())
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(name: &str) -> Result<Self, IdError> {
                check(name).map(|()| Self(name.into()))
            }
        }

        impl TryFrom<String> for $name {
            type Error = IdError;

            fn try_from(name: String) -> Result<Self, IdError> {
                name.parse()
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                self.0.eq_ignore_ascii_case(&other.0)
            }
        }

        impl Eq for $name {}

        impl Ord for $name {
            fn cmp(&self, other: &Self) -> Ordering {
                self.folded().cmp(other.folded())
            }
        }

        impl PartialOrd for $name {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl Hash for $name {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.folded().chain([0xff]).for_each(|byte| state.write_u8(byte));
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

short_name! {
    /// A user's short name, which stands for `sip:<id>@<domain>`.
    UserId
}
short_name! {
    /// A group's short name, which stands for `sip:<id>@<domain>`.
    GroupId
}

/// The SIP domain that users and groups live in, in lower case.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(
    value_type = String,
    example = "example.org",
    max_length = 125,
    pattern = r"^([0-9A-Za-z\-]+(\.[0-9A-Za-z\-]+)*|\[[0-9A-Fa-f:.]+\])$",
))]
pub struct Domain(Arc<str>);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The user that a short name, or a full URI in this domain, stands for.
    pub fn user(&self, id_or_uri: &str) -> Result<UserId, IdError> {
        self.short_name(id_or_uri)?.parse()
    }

    /// The group that a short name, or a full URI in this domain, stands for.
    pub fn group(&self, id_or_uri: &str) -> Result<GroupId, IdError> {
        self.short_name(id_or_uri)?.parse()
    }

    /// The service identity that takes INVITE and PUBLISH.
    pub fn mcptt_uri(&self) -> String {
        format!("sip:mcptt@{self}")
    }

    /// The service identity that announces bearers and takes listening reports.
    pub fn mbms_uri(&self) -> String {
        format!("sip:mbms@{self}")
    }

    fn short_name(&self, text: &str) -> Result<String, IdError> {
        let text = text.trim();
        let Some((scheme, rest)) = text.split_once(':') else { return Ok(text.to_owned()) };
        let bad_uri = || IdError::BadUri(text.to_owned());
        if !scheme.eq_ignore_ascii_case("sip") && !scheme.eq_ignore_ascii_case("sips") {
            return Err(bad_uri());
        }
        let (name, host) = rest.split_once('@').ok_or_else(bad_uri)?;
        let host = host.split([';', '?']).next().unwrap_or(host);
        let host = match host.rsplit_once(':') {
            Some((bare, port)) if port.parse::<u16>().is_ok() => bare,
            _ => host,
        };
        if !host.eq_ignore_ascii_case(&self.0) {
            return Err(IdError::OtherDomain { uri: text.to_owned(), domain: self.clone() });
        }
        Ok(percent_decode_str(name).decode_utf8().map_err(|_| bad_uri())?.into_owned())
    }
}

impl Default for Domain {
    fn default() -> Self {
        Self("example.org".into())
    }
}

impl FromStr for Domain {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let label =
            |l: &str| !l.is_empty() && l.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-');
        let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let valid = match bracketed {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => text.len() <= MAX_DOMAIN && text.split('.').all(label),
        };
        if valid {
            Ok(Self(text.to_ascii_lowercase().into()))
        } else {
            Err(IdError::BadDomain(text.to_owned()))
        }
    }
}

impl TryFrom<String> for Domain {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        text.parse()
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// An RTP or RTCP synchronisation source.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ssrc(pub u32);

impl Ssrc {
    /// The next of a call's streams, which are numbered one after the other.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// How many streams later than `other` this one is; negative when it is earlier.
    pub fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

impl fmt::Debug for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#010x}", self.0)
    }
}

/// A floor priority: 0 is the lowest, 255 the highest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(maximum = 255))]
pub struct Priority(pub u8);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_user_is_the_same_user() {
        let domain = Domain::default();
        let alice = domain.user("alice").unwrap();
        for text in ["Alice", "sip:alice@example.org", "SIP:%61lice@Example.ORG:5060;user=ip"] {
            assert_eq!(domain.user(text).unwrap(), alice, "{text}");
        }
    }

    #[test]
    fn a_name_beyond_ascii_survives_its_uri() {
        let domain = Domain::default();
        let user = domain.user("müller").unwrap();
        assert_eq!(user.uri(&domain), "sip:m%C3%BCller@example.org");
        assert_eq!(domain.user(&user.uri(&domain)).unwrap().as_str(), "müller");
    }

    #[test]
    fn names_that_could_escape_a_header_or_a_folder_are_refused() {
        let domain = Domain::default();
        for text in ["", "..", "a/b", "a b", "a>", "sip:a%0d%0ab@example.org", "sip:a@other.org"] {
            assert!(domain.user(text).is_err(), "{text:?}");
        }
        assert_eq!(domain.user(&"x".repeat(121)), Err(IdError::TooLong));
    }
}
