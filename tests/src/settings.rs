//! Writes a program's YAML file from its defaults and a test's changes.

use std::path::Path;

use serde_json::Value;

/// Objects are merged key by key, a null removes its key, and anything else replaces.
pub(crate) fn merge(settings: &mut Value, changes: Value) {
    match (settings, changes) {
        (Value::Object(settings), Value::Object(changes)) => {
            for (key, change) in changes {
                match change {
                    Value::Null => drop(settings.remove(&key)),
                    change => merge(settings.entry(key).or_insert(Value::Null), change),
                }
            }
        }
        (settings, change) => *settings = change,
    }
}

/// One top-level key on each line, with its value in flow style.
pub(crate) fn write(path: &Path, settings: &Value) {
    let lines =
        settings.as_object().unwrap().iter().map(|(key, value)| format!("{key}: {value}\n"));
    std::fs::write(path, lines.collect::<String>()).unwrap();
}
