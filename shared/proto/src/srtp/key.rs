//! Master keys, and their form in SDP (RFC 4568).

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

const SUITE: &str = "AEAD_AES_128_GCM";

/// A 16-byte key and a 12-byte salt, with the MKI that names them in packets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MasterKey {
    pub(super) bytes: [u8; 28],
    pub(super) mki: Option<u32>,
}

impl MasterKey {
    pub fn new(key_and_salt: [u8; 28], mki: Option<u32>) -> Self {
        Self { bytes: key_and_salt, mki }
    }

    pub fn mki(&self) -> Option<u32> {
        self.mki
    }

    /// Reads `inline:key|lifetime|mki:4`. An MKI of any other length is not supported.
    fn read(text: &str) -> Option<Self> {
        let mut parts = text.strip_prefix("inline:")?.split('|');
        let bytes = STANDARD_NO_PAD.decode(parts.next()?.trim_end_matches('=')).ok()?;
        let mki = match parts.find_map(|part| part.split_once(':')) {
            Some((value, "4")) => Some(value.parse().ok()?),
            Some(_) => return None,
            None => None,
        };
        Some(Self { bytes: bytes.try_into().ok()?, mki })
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MasterKey").field("mki", &self.mki).finish_non_exhaustive()
    }
}

/// One `a=crypto` line: the keys that its author sends with, the latest first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CallKeys {
    /// An answer repeats the tag of the line that it takes up.
    pub tag: u32,
    pub keys: Vec<MasterKey>,
}

impl CallKeys {
    pub fn of(key: MasterKey) -> Self {
        Self { tag: 1, keys: vec![key] }
    }

    /// `None` for another suite, or a line with session parameters, which all weaken protection.
    pub(crate) fn read(attribute: &str) -> Option<Self> {
        let [tag, suite, keys] = attribute.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let keys =
            keys.split(';').take(super::MAX_KEYS).map(MasterKey::read).collect::<Option<_>>();
        suite.eq_ignore_ascii_case(SUITE).then_some(Self { tag: tag.parse().ok()?, keys: keys? })
    }

    pub(crate) fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a=crypto:{} {SUITE}", self.tag)?;
        for (separator, key) in std::iter::once(' ').chain(std::iter::repeat(';')).zip(&self.keys) {
            write!(f, "{separator}inline:{}", STANDARD.encode(key.bytes))?;
            key.mki.map_or(Ok(()), |mki| write!(f, "|{mki}:4"))?;
        }
        f.write_str("\r\n")
    }
}
