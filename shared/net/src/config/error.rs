//! The error that names a file, a line, a key and a cause.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use serde::de;

use super::tree::fold;

/// Most characters of the user's text that an error repeats.
const MAX_QUOTED: usize = 60;
/// How alike, from 0 to 1, a name must be to be offered as the one that was meant.
const LIKENESS: f64 = 0.7;

/// Reads `bmsc.yaml:14: bearers[0].interface: cause`, less any part that does not apply.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    key: String,
    cause: String,
}

impl ConfigError {
    pub(super) fn new(cause: impl Display) -> Self {
        Self { file: None, line: None, key: String::new(), cause: cause.to_string() }
    }

    /// `what` is not among `known`; offers the nearest.
    pub(super) fn unknown(what: &str, typed: &str, known: &[&str]) -> Self {
        let typed = fold(&shorten(typed));
        let nearest = known
            .iter()
            .map(|name| (strsim::jaro_winkler(&typed, &fold(name)), name))
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|(likeness, _)| *likeness >= LIKENESS);
        match nearest {
            Some((_, name)) => Self::new(format!("unknown {what}; did you mean \"{name}\"?")),
            None if known.is_empty() => Self::new(format!("unknown {what}; none belongs here")),
            None => Self::new(format!("unknown {what}; use one of {}", known.join(", "))),
        }
    }

    pub(super) fn in_file(mut self, file: Option<&Path>) -> Self {
        self.file = file.map(Path::to_owned);
        self
    }

    /// The first line given stays: errors travel outwards, so it is the most exact.
    pub(super) fn on_line(mut self, line: Option<usize>) -> Self {
        self.line = self.line.or(line);
        self
    }

    /// Puts a parent's key, or an index such as `[2]`, in front of the key.
    pub(super) fn under(mut self, parent: &str) -> Self {
        let dot = if self.key.is_empty() || self.key.starts_with('[') { "" } else { "." };
        self.key = format!("{parent}{dot}{}", self.key);
        self
    }

    /// The key at fault, if the error has not yet been given a line.
    pub(super) fn unplaced_key(&self) -> Option<&str> {
        self.line.is_none().then_some(&self.key)
    }
}

/// The user's text, cut short and with no control characters.
pub(super) fn shorten(text: &str) -> String {
    let mut short: String =
        text.chars().take(MAX_QUOTED).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(MAX_QUOTED).is_some() {
        short.push_str("...");
    }
    short
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, _) => {}
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for ConfigError {}

impl de::Error for ConfigError {
    fn custom<T: Display>(cause: T) -> Self {
        // The standard library's words for these do not show the right form.
        match cause.to_string().as_str() {
            "invalid socket address syntax" => Self::new(
                "expected an IP address and a port, such as 127.0.0.1:8080 or \"[::1]:8080\"",
            ),
            "invalid IP address syntax" => {
                Self::new("expected an IP address with no port, such as 127.0.0.1 or ::1")
            }
            cause => Self::new(cause),
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new("this key is required, and needs a value").under(field)
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::new("this key is given twice; keep one").under(field)
    }
}
