//! Kinds of value that both programs' settings use.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

/// `#[serde(with = "duration")]`: a `Duration` written `250ms`, `30s` or `5m`.
pub mod duration {
    use std::time::Duration;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    /// Ten years, so that adding a setting to the clock cannot overflow.
    const LONGEST: Duration = Duration::from_secs(3650 * 86_400);
    const UNITS: [(&str, u128); 6] = [
        ("d", 86_400_000_000_000),
        ("h", 3_600_000_000_000),
        ("m", 60_000_000_000),
        ("s", 1_000_000_000),
        ("ms", 1_000_000),
        ("us", 1_000),
    ];

    pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        let nanos = duration.as_nanos();
        let (unit, size) =
            UNITS.into_iter().find(|&(_, size)| nanos.is_multiple_of(size)).unwrap_or(("ns", 1));
        serializer.collect_str(&format_args!(
            "{}{}",
            nanos / size,
            if nanos == 0 { "s" } else { unit }
        ))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        // To humantime, 5M would be five months.
        let text = String::deserialize(deserializer)?.trim().to_lowercase();
        if text.parse::<f64>().is_ok_and(|number| number.is_finite() && number >= 0.0) {
            return Err(D::Error::custom(format!(
                "a duration needs a unit, as in {text}s or {text}ms"
            )));
        }
        match humantime::parse_duration(&text) {
            Ok(duration) if duration <= LONGEST => Ok(duration),
            Ok(_) => Err(D::Error::custom("a duration is at most 3650d")),
            Err(humantime::DurationError::NumberOverflow) => {
                Err(D::Error::custom("a duration is at most 3650d, in whole nanoseconds"))
            }
            Err(_) => Err(D::Error::custom("expected a duration, such as 250ms, 30s or 5m")),
        }
    }
}

/// `#[serde(default, with = "optional_duration")]`: an `Option<Duration>`, written as for [`duration`].
pub mod optional_duration {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Serialize, Deserialize)]
    struct Written(#[serde(with = "super::duration")] Duration);

    pub fn serialize<S: Serializer>(
        duration: &Option<Duration>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        duration.map(Written).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Duration>, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(|Written(duration)| duration))
    }
}

/// Ports written `30000-39999`, both ends included. It holds at least one even port with the odd one above it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct PortRange {
    first: u16,
    last: u16,
}

impl PortRange {
    /// Half of each even port whose odd partner is in the range too.
    pub(crate) fn pairs(self) -> RangeInclusive<u16> {
        self.first.div_ceil(2)..=(self.last - 1) / 2
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse().ok().filter(|&port: &u16| port != 0);
        let range = text
            .split_once(['-', '\u{2013}'])
            .and_then(|(first, last)| Some(Self { first: port(first)?, last: port(last)? }))
            .filter(|range| range.first <= range.last)
            .ok_or("expected two ports from 1 to 65535, the lower first, such as 30000-39999")?;
        if range.pairs().is_empty() {
            return Err("the range must hold an even port and the odd one above it");
        }
        Ok(range)
    }
}

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

impl Serialize for PortRange {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

const MASK: &str = "********";

/// A password, token or key. `Debug` and `Serialize` show only a mask.
#[derive(Clone, Eq, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

/// Compares digests, so the time taken does not tell how much of a guess was right.
impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        digest(&SHA256, self.0.as_bytes()).as_ref() == digest(&SHA256, other.0.as_bytes()).as_ref()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(MASK)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Security {
    #[default]
    Secure,
    /// For labs: no passwords, tokens or SRTP.
    Open,
}
