//! The name of an MBMS bearer (TS 24.008 clause 10.5.6.13).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A Temporary Mobile Group Identity: a service ID, and optionally the network that it is in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Tmgi {
    service: [u8; 3],
    network: Option<[u8; 3]>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a TMGI is 6 or 12 hexadecimal digits, such as 00000100f110")]
pub struct TmgiError;

impl Tmgi {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, TmgiError> {
        match *bytes {
            [a, b, c] => Ok(Self { service: [a, b, c], network: None }),
            [a, b, c, d, e, f] => Ok(Self { service: [a, b, c], network: Some([d, e, f]) }),
            _ => Err(TmgiError),
        }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        self.service.into_iter().chain(self.network.into_iter().flatten()).collect()
    }

    pub fn service_id(self) -> u32 {
        let [a, b, c] = self.service;
        u32::from_be_bytes([0, a, b, c])
    }

    /// The mobile country code and the mobile network code, as digits.
    pub fn network(self) -> Option<(String, String)> {
        let [a, b, c] = self.network?;
        let digits = |nibbles: [u8; 3]| -> String {
            nibbles.iter().filter(|&&n| n != 0xf).map(|n| format!("{n:x}")).collect()
        };
        Some((digits([a & 0xf, a >> 4, b & 0xf]), digits([c & 0xf, c >> 4, b >> 4])))
    }
}

#[cfg(feature = "openapi")]
impl utoipa::PartialSchema for Tmgi {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        let text = utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String);
        text.pattern(Some("^([0-9a-fA-F]{6}){1,2}$")).examples(["00000100f110"]).into()
    }
}

#[cfg(feature = "openapi")]
impl utoipa::ToSchema for Tmgi {}

impl FromStr for Tmgi {
    type Err = TmgiError;

    fn from_str(text: &str) -> Result<Self, TmgiError> {
        let text = text.trim();
        if !matches!(text.len(), 6 | 12) || !text.bytes().all(|b| b.is_ascii_hexdigit()) {
            return Err(TmgiError);
        }
        let number = u64::from_str_radix(text, 16).map_err(|_| TmgiError)?;
        Self::from_bytes(&number.to_be_bytes()[8 - text.len() / 2..])
    }
}

impl TryFrom<String> for Tmgi {
    type Error = TmgiError;

    fn try_from(text: String) -> Result<Self, TmgiError> {
        text.parse()
    }
}

impl From<Tmgi> for String {
    fn from(tmgi: Tmgi) -> Self {
        tmgi.to_string()
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_bytes().iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_and_three_digit_network_codes_are_told_apart() {
        let short: Tmgi = "00000100F110".parse().unwrap();
        assert_eq!((short.service_id(), short.network()), (1, Some(("001".into(), "01".into()))));
        let long: Tmgi = "abcdef130014".parse().unwrap();
        assert_eq!(long.network(), Some(("310".into(), "410".into())));
        assert_eq!(short.to_string(), "00000100f110");
    }

    #[test]
    fn the_network_may_be_left_out_and_nothing_else() {
        assert_eq!("000002".parse::<Tmgi>().unwrap().network(), None);
        for text in ["", "1", "+00002", "00000100f1", "00000100f11g"] {
            assert!(text.parse::<Tmgi>().is_err(), "{text}");
        }
    }
}
