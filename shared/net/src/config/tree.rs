//! The untyped tree that YAML and JSON are both read into.

use std::fmt;
use std::sync::Arc;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

#[derive(Clone)]
pub(super) struct Node {
    /// For a value under a key, the key's line. JSON has none.
    pub(super) line: Option<usize>,
    pub(super) value: Value,
}

/// Cheap to clone, so an alias shares what its anchor holds.
#[derive(Clone)]
pub(super) enum Value {
    Empty,
    /// Exactly as typed.
    Scalar {
        text: Arc<str>,
        quoted: bool,
    },
    List(Arc<[Node]>),
    /// Its own entries, then the merged ones.
    Map(Arc<[Entry]>),
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) key: Arc<str>,
    pub(super) node: Node,
    /// It came by `<<`, so it yields to an earlier entry with the same key.
    pub(super) merged: bool,
}

/// The form in which keys and enum values are compared: `Max-Talk` and `maxTalk` both match `max_talk`.
pub(super) fn fold(name: &str) -> String {
    name.chars()
        .filter(|&c| !matches!(c, '-' | '_') && !c.is_whitespace())
        .flat_map(char::to_lowercase)
        .collect()
}

impl Node {
    pub(super) fn is_null(&self) -> bool {
        match &self.value {
            Value::Empty => true,
            Value::Scalar { text, quoted: false } => {
                matches!(&**text, "~" | "null" | "Null" | "NULL")
            }
            _ => false,
        }
    }

    /// The line of the deepest part of `path` that exists.
    pub(super) fn line_of(&self, path: &str) -> Option<usize> {
        self.child(path.trim_start_matches('.'))
            .and_then(|(child, rest)| child.line_of(rest))
            .or(self.line)
    }

    /// The child that `path` begins with, and the rest of the path.
    fn child<'p>(&self, path: &'p str) -> Option<(&Node, &'p str)> {
        match &self.value {
            Value::List(items) => {
                let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
                Some((items.get(index.parse::<usize>().ok()?)?, rest))
            }
            // A key may be an ID with dots in it, so each place where it could end is tried.
            Value::Map(entries) => {
                path.match_indices(['.', '[']).map(|(end, _)| end).chain([path.len()]).find_map(
                    |end| {
                        let key = fold(&path[..end]);
                        entries
                            .iter()
                            .find(|entry| fold(&entry.key) == key)
                            .map(|entry| (&entry.node, &path[end..]))
                    },
                )
            }
            Value::Empty | Value::Scalar { .. } => None,
        }
    }
}

/// Unlike `serde_json::Value`, this keeps a repeated key, so that it can be refused.
impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { line: None, value: deserializer.deserialize_any(Json)? })
    }
}

struct Json;

fn bare<E>(value: impl ToString) -> Result<Value, E> {
    Ok(Value::Scalar { text: value.to_string().into(), quoted: false })
}

impl<'de> Visitor<'de> for Json {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        Ok(Value::Empty)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Value, E> {
        bare(value)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Value, E> {
        bare(value)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Value, E> {
        bare(value)
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Value, E> {
        bare(value)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Scalar { text: text.into(), quoted: true })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| seq.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let mut entries = Vec::new();
        while let Some((key, node)) = map.next_entry()? {
            entries.push(Entry { key, node, merged: false });
        }
        Ok(Value::Map(entries.into()))
    }
}
