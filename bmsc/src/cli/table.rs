//! Lays the API's JSON out for people.

use serde_json::Value;

/// A heading, and a JSON pointer to what goes under it. A `#` in front gives a list's length.
pub(super) type Column = (&'static str, &'static str);

pub(super) fn table(columns: &[Column], items: &[Value]) -> String {
    let headings = columns.iter().map(|(heading, _)| heading.to_string()).collect();
    let row = |item: &Value| {
        let at = |pointer: &str| item.pointer(pointer).unwrap_or(&Value::Null);
        let text = |(_, pointer): &Column| match pointer.strip_prefix('#') {
            Some(list) => at(list).as_array().map_or(0, Vec::len).to_string(),
            None => cell(at(pointer)),
        };
        columns.iter().map(text).collect()
    };
    align([headings].into_iter().chain(items.iter().map(row)).collect())
}

/// One line for each key, with nested keys joined by dots.
pub(super) fn details(item: &Value) -> String {
    fn flatten(key: &str, value: &Value, rows: &mut Vec<Vec<String>>) {
        match value.as_object().filter(|fields| !fields.is_empty()) {
            Some(fields) => {
                fields.iter().for_each(|(k, v)| flatten(&format!("{key}.{k}"), v, rows))
            }
            None => rows.push(vec![key.trim_start_matches('.').to_owned(), cell(value)]),
        }
    }
    let mut rows = Vec::new();
    flatten("", item, &mut rows);
    align(rows)
}

fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.to_owned(),
        Value::Number(number) => number.to_string(),
        // A Call-ID comes from the network, and must not steer the terminal.
        Value::String(text) => text.replace(char::is_control, "\u{fffd}"),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => fields.values().map(cell).collect::<Vec<_>>().join(" "),
    };
    if text.is_empty() { "-".to_owned() } else { text }
}

fn align(rows: Vec<Vec<String>>) -> String {
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let mut line = String::new();
        for (text, width) in row.iter().zip(&widths) {
            line += text;
            line += &" ".repeat(width + 2 - text.chars().count());
        }
        format!("{}\n", line.trim_end())
    };
    rows.iter().map(line).collect()
}
