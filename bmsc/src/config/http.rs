//! The settings of the HTTP listener: its address, tokens and certificate.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use mcptt_net::config::Secret;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::LOOPBACK;
use crate::directory::{Fault, ensure};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Http {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
    pub read_token: Option<Secret>,
    pub tls: HttpTls,
}

impl Default for Http {
    fn default() -> Self {
        Self { listen: (LOOPBACK, 8080).into(), token: None, read_token: None, tls: HttpTls::Off }
    }
}

impl Http {
    pub(super) fn check(&self) -> Result<(), Fault> {
        for (key, token) in [("http.token", &self.token), ("http.read_token", &self.read_token)] {
            let Some(text) = token.as_ref().map(|token| token.expose().trim()) else { continue };
            ensure(!text.is_empty(), key, "a token cannot be empty")?;
            let fits_a_header = text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
            ensure(fits_a_header, key, "a token travels in a header, so use only printable ASCII")?;
        }
        let differ = self.token.is_none() || self.token != self.read_token;
        ensure(differ, "http.read_token", "this is the admin token; choose another")
    }
}

/// Written `false`, `true` or `{cert, key}`.
#[derive(Debug, Clone, PartialEq)]
pub enum HttpTls {
    Off,
    /// The certificate in `data_dir`.
    Generated,
    Files {
        cert: PathBuf,
        key: PathBuf,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Files {
    cert: PathBuf,
    key: PathBuf,
}

impl Serialize for HttpTls {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.clone() {
            Self::Files { cert, key } => Files { cert, key }.serialize(serializer),
            other => serializer.serialize_bool(other == Self::Generated),
        }
    }
}

impl<'de> Deserialize<'de> for HttpTls {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(FlagOrFiles)
    }
}

struct FlagOrFiles;

impl<'de> Visitor<'de> for FlagOrFiles {
    type Value = HttpTls;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("true, false or {cert: FILE, key: FILE}")
    }

    fn visit_bool<E: Error>(self, on: bool) -> Result<HttpTls, E> {
        Ok(if on { HttpTls::Generated } else { HttpTls::Off })
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<HttpTls, E> {
        match mcptt_net::config::boolean(text) {
            Some(on) => self.visit_bool(on),
            None => Err(E::invalid_value(Unexpected::Str(text), &self)),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<HttpTls, A::Error> {
        let Files { cert, key } = Files::deserialize(MapAccessDeserializer::new(map))?;
        Ok(HttpTls::Files { cert, key })
    }
}
