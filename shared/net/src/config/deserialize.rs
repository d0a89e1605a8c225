//! Reads a node of the tree as whatever type is asked for.

use std::collections::HashMap;
use std::slice;

use serde::de::value::StrDeserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::ConfigError;
use super::error::shorten;
use super::tree::{Entry, Node, Value, fold};

type Result<T> = std::result::Result<T, ConfigError>;

impl Node {
    fn mismatch(&self, wanted: &str) -> ConfigError {
        let found = match &self.value {
            Value::Empty => "nothing".to_owned(),
            Value::Scalar { text, .. } => format!("\"{}\"", shorten(text)),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "keys and values".to_owned(),
        };
        ConfigError::new(format!("expected {wanted}, but found {found}"))
    }

    fn scalar<T>(&self, wanted: &str, read: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        match &self.value {
            Value::Scalar { text, .. } => read(text.trim()),
            _ => None,
        }
        .ok_or_else(|| self.mismatch(wanted))
    }

    /// The entries in force. With `fields`, keys are matched to those names, and one with no value is left out.
    fn entries(&self, fields: Option<&'static [&'static str]>) -> Result<Entries<'_>> {
        let entries = match &self.value {
            Value::Map(entries) => &**entries,
            _ if self.is_null() => &[],
            // The text is not repeated: `password:abc`, with no space, ends up here.
            Value::Scalar { .. } => {
                return Err(ConfigError::new(
                    "expected keys and values, as in `key: value`, but found one value",
                ));
            }
            _ => return Err(self.mismatch("keys and values")),
        };
        let mut seen = HashMap::new();
        let mut kept = Vec::new();
        for entry in entries {
            let blame =
                |error: ConfigError| error.under(&shorten(&entry.key)).on_line(entry.node.line);
            let key = match fields.map(|fields| (fields, find(&entry.key, fields))) {
                None => &*entry.key,
                Some((_, Some(field))) => field,
                Some(_) if entry.key.starts_with("x-") => continue,
                Some((fields, None)) => {
                    return Err(blame(ConfigError::unknown("key", &entry.key, fields)));
                }
            };
            match seen.insert(key.to_lowercase(), entry.node.line) {
                None if fields.is_some() && entry.node.is_null() => {}
                None => kept.push((key, entry)),
                Some(_) if entry.merged => {}
                Some(line) => {
                    let first =
                        line.map(|line| format!(", first on line {line}")).unwrap_or_default();
                    return Err(blame(ConfigError::new(format!(
                        "this key is given twice{first}; keep one"
                    ))));
                }
            }
        }
        Ok(Entries { rest: kept.into_iter(), current: None })
    }
}

fn find(typed: &str, names: &'static [&'static str]) -> Option<&'static str> {
    names.iter().copied().find(|&name| name == typed).or_else(|| {
        let typed = fold(typed);
        names.iter().copied().find(|name| fold(name) == typed)
    })
}

/// Every way in which a file may say true or false.
pub fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Some(true),
        "false" | "no" | "n" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// A leading zero does not mean octal.
fn integer(text: &str) -> Option<i128> {
    let text = text.replace('_', "").to_ascii_lowercase();
    match text.strip_prefix("0x") {
        Some(hex) => i128::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    }
}

fn float(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let wanted = format!("a whole number from {} to {}", <$type>::MIN, <$type>::MAX);
            visitor.$visit(self.scalar(&wanted, |text| integer(text)?.try_into().ok())?)
        }
    )*};
}

macro_rules! same_as {
    ($target:ident: $($method:ident($($unused:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &Node {
    type Error = ConfigError;

    integers! {
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16,
        deserialize_u32 visit_u32 u32, deserialize_u64 visit_u64 u64,
        deserialize_i8 visit_i8 i8, deserialize_i16 visit_i16 i16,
        deserialize_i32 visit_i32 i32, deserialize_i64 visit_i64 i64,
    }
    same_as!(deserialize_f64: deserialize_f32());
    same_as!(deserialize_str: deserialize_string() deserialize_char() deserialize_identifier());
    same_as!(deserialize_str: deserialize_bytes() deserialize_byte_buf());
    same_as!(deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize));
    same_as!(deserialize_any: deserialize_unit() deserialize_unit_struct(&'static str) deserialize_ignored_any());

    /// With no type to go by, a number is one only if it would be written back the same.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.value {
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
            Value::Scalar { text, quoted: true } => visitor.visit_str(text),
            Value::Scalar { text, .. } if !self.is_null() => {
                if let Ok(flag) = text.parse() {
                    visitor.visit_bool(flag)
                } else if let Some(number) =
                    text.parse().ok().filter(|number: &i64| number.to_string() == **text)
                {
                    visitor.visit_i64(number)
                } else if let Some(number) =
                    float(text).filter(|number| format!("{number:?}") == **text)
                {
                    visitor.visit_f64(number)
                } else {
                    visitor.visit_str(text)
                }
            }
            _ => visitor.visit_unit(),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_bool(self.scalar("true or false", boolean)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_f64(self.scalar("a number, such as 0.5", float)?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match &self.value {
            Value::Scalar { text, .. } => visitor.visit_str(text),
            _ => Err(self.mismatch("one value")),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let items = match &self.value {
            Value::List(items) => &**items,
            Value::Map(_) => return Err(self.mismatch("a list, with \"- \" before each item")),
            _ if self.is_null() => &[],
            _ => slice::from_ref(self),
        };
        let mut access = Items { items, next: 0 };
        let value = visitor.visit_seq(&mut access)?;
        if access.next < items.len() {
            return Err(ConfigError::new(format!(
                "expected {} items, but found {}",
                access.next,
                items.len()
            )));
        }
        Ok(value)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(self.entries(None)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(self.entries(Some(fields))?).map_err(|error| {
            // A required key that is there, but empty, has a line of its own.
            let line = error.unplaced_key().and_then(|key| self.line_of(key));
            error.on_line(line)
        })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let (typed, content) = match &self.value {
            Value::Scalar { text, .. } => (text, Node { line: self.line, value: Value::Empty }),
            Value::Map(entries) if entries.len() == 1 => (&entries[0].key, entries[0].node.clone()),
            _ => return Err(self.mismatch(&format!("one of {}", variants.join(", ")))),
        };
        let name = find(typed, variants).ok_or_else(|| {
            ConfigError::unknown(&format!("value \"{}\"", shorten(typed)), typed, variants)
        })?;
        let line = content.line;
        visitor
            .visit_enum(Variant { name, content })
            .map_err(|error| error.under(name).on_line(line))
    }
}

struct Items<'n> {
    items: &'n [Node],
    next: usize,
}

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = ConfigError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let index = self.next;
        let Some(item) = self.items.get(index) else { return Ok(None) };
        self.next += 1;
        seed.deserialize(item)
            .map(Some)
            .map_err(|error| error.under(&format!("[{index}]")).on_line(item.line))
    }
}

struct Entries<'n> {
    rest: std::vec::IntoIter<(&'n str, &'n Entry)>,
    current: Option<(&'n str, &'n Entry)>,
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = ConfigError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.current = self.rest.next();
        let Some((key, entry)) = self.current else { return Ok(None) };
        let node =
            Node { line: entry.node.line, value: Value::Scalar { text: key.into(), quoted: true } };
        seed.deserialize(&node)
            .map(Some)
            .map_err(|error| error.under(&shorten(key)).on_line(node.line))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        let (key, entry) = self.current.take().expect("serde asks for a key before its value");
        seed.deserialize(&entry.node)
            .map_err(|error| error.under(&shorten(key)).on_line(entry.node.line))
    }
}

struct Variant {
    name: &'static str,
    content: Node,
}

impl<'de> EnumAccess<'de> for Variant {
    type Error = ConfigError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(StrDeserializer::<ConfigError>::new(self.name))?, self))
    }
}

impl<'de> VariantAccess<'de> for Variant {
    type Error = ConfigError;

    fn unit_variant(self) -> Result<()> {
        if self.content.is_null() { Ok(()) } else { Err(self.content.mismatch("nothing after it")) }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(&self.content)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.content.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.content.deserialize_struct(self.name, fields, visitor)
    }
}
