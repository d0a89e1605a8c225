//! Reads YAML files and JSON bodies into typed settings, and says where they are wrong.
//!
//! The wanted type decides how a value is read, so `007` stays `007` for a string and is 7 for a number.
//! Any `Vec` also takes a single value, an unknown key is always refused, and a key with no value is as if absent.
//! Keys that begin with `x-` are skipped, to give anchors a home.
//!
//! `#[serde(flatten)]`, `untagged` and `tag = "..."` hide the wanted type, and so lose all of this. Avoid them.

mod deserialize;
mod encoding;
mod error;
mod tree;
mod values;
mod yaml;

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

pub use self::deserialize::boolean;
pub use self::error::ConfigError;
use self::tree::{Entry, Node, Value, fold};
pub use self::values::{PortRange, Secret, Security, duration, optional_duration};

/// Largest file, in bytes: room for some 200,000 users.
pub const MAX_FILE: usize = 16 << 20;

/// A well-formed file or body, which remembers the line of each key.
pub struct Document {
    path: Option<PathBuf>,
    root: Node,
}

impl Document {
    /// Reads a YAML file in UTF-8, UTF-16 or Windows-1252.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let refuse = |cause| ConfigError::new(cause).in_file(Some(path));
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| refuse(format!("cannot read the file: {error}")))?;
        if bytes.len() > MAX_FILE {
            return Err(refuse(format!(
                "the file is larger than the limit of {} MiB",
                MAX_FILE >> 20
            )));
        }
        Self::from_bytes(path, &bytes)
    }

    /// Reads bytes as if they were the file at `path`.
    pub fn from_bytes(path: impl AsRef<Path>, bytes: &[u8]) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text = encoding::decode(bytes, path).map_err(|error| error.in_file(Some(path)))?;
        Self::from_text(path, &text)
    }

    /// Reads YAML as if it were the file at `path`.
    pub fn from_text(path: impl AsRef<Path>, text: &str) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let root = yaml::parse(text).map_err(|error| error.in_file(Some(path)))?;
        Ok(Self { path: Some(path.to_owned()), root })
    }

    /// Reads a JSON body; an empty one stands for all the defaults. Its errors have a key, but no file or line.
    pub fn from_json(body: &[u8]) -> Result<Self, ConfigError> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let body = if body.trim_ascii().is_empty() { b"null" } else { body };
        let root = serde_json::from_slice(body)
            .map_err(|error| ConfigError::new(format!("not valid JSON: {error}")))?;
        Ok(Self { path: None, root })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        T::deserialize(&self.root)
            .map_err(|error| error.on_line(self.root.line).in_file(self.path.as_deref()))
    }

    /// Leaves these top-level keys out.
    pub fn without(mut self, keys: &[&str]) -> Self {
        if let Value::Map(entries) = &mut self.root.value {
            let stays = |entry: &&Entry| keys.iter().all(|key| fold(key) != fold(&entry.key));
            *entries = entries.iter().filter(stays).cloned().collect();
        }
        self
    }

    /// Gives a top-level key this text, unless it has a value.
    pub fn with_default(mut self, key: &str, text: &str) -> Self {
        let mut entries = match &self.root.value {
            Value::Map(entries) => entries.to_vec(),
            _ if self.root.is_null() => Vec::new(),
            _ => return self,
        };
        entries.retain(|entry| !entry.node.is_null() || fold(&entry.key) != fold(key));
        let node = Node { line: None, value: Value::Scalar { text: text.into(), quoted: true } };
        entries.push(Entry { key: key.into(), node, merged: true });
        self.root.value = Value::Map(entries.into());
        self
    }

    /// An error about `key`, such as `bearers[0].interface`. An absent key gets the line of its nearest parent.
    pub fn error_at(&self, key: &str, cause: impl Display) -> ConfigError {
        ConfigError::new(cause)
            .under(key)
            .on_line(self.root.line_of(key))
            .in_file(self.path.as_deref())
    }

    /// Where a path written in the file leads: a relative one starts at the file's folder.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }
}

/// Leaves the content out, since it holds passwords.
impl std::fmt::Debug for Document {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Document").field("path", &self.path).finish_non_exhaustive()
    }
}
