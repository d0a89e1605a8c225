//! Rewrites the schemas of JSON request bodies to say what [`config`](crate::config) reads.
//!
//! A derived schema says how a type is written. More than that is read, and unknown keys are not,
//! so each schema `X` that a request uses gets a twin `XInput`.

use serde_json::{Map, Value, json};

use super::syntax::{SPACE, any_case, numbers};

const SCHEMAS: &str = "#/components/schemas/";

/// `passed_over` are the keys that the body of a PUT may have, to no effect.
pub(super) fn describe(description: &mut Value, passed_over: &[&str]) {
    let written = description["components"]["schemas"].take();
    let mut schemas = Schemas { all: written.as_object().cloned().unwrap_or_default() };
    for (path, item) in members(&mut description["paths"]) {
        for (method, operation) in members(item) {
            let place = "/requestBody/content/application~1json/schema";
            let Some(body) = operation.pointer_mut(place) else { continue };
            let mut schema = schemas.named(&without_null(body));
            if let Some(Value::Array(required)) = schema.get_mut("required") {
                // The path gives these.
                required.retain(|key| !path.contains(&format!("{{{}}}", text(key))));
            }
            *body = schemas.as_read(&schema);
            for key in passed_over.iter().filter(|_| method == "put") {
                body["properties"][key] = json!({"description": "Ignored"});
            }
        }
    }
    description["components"]["schemas"] = schemas.all.into();
}

struct Schemas {
    all: Map<String, Value>,
}

impl Schemas {
    /// What a reference leads to.
    fn named(&self, schema: &Value) -> Value {
        name_of(schema).and_then(|name| self.all.get(name)).unwrap_or(schema).clone()
    }

    fn as_read(&mut self, written: &Value) -> Value {
        let mut schema = without_null(written);
        if let Some(name) = name_of(&schema).map(str::to_owned) {
            let target = self.named(&schema);
            let twin = match unquoted(&name) {
                Some(other) => json!({"anyOf": [{"$ref": schema["$ref"]}, other]}),
                None => self.as_read(&target),
            };
            self.all.insert(format!("{name}Input"), twin);
            schema["$ref"] = format!("{SCHEMAS}{name}Input").into();
            return schema;
        }
        match text(&schema["type"]) {
            "object" => self.object(schema),
            "array" => {
                let is_of_objects = self.named(&schema["items"])["type"] == "object";
                let item = self.as_read(&schema["items"]);
                schema["items"] = item.clone();
                if is_of_objects { schema } else { json!({"anyOf": [schema, item]}) }
            }
            "integer" => {
                let most = schema["maximum"].as_u64().unwrap_or(u64::MAX);
                let digits = numbers(schema["minimum"].as_u64().unwrap_or(0), most);
                schema["maximum"] = most.into();
                json!({"anyOf": [schema, quoted(&format!(r"\+?0*({digits})"))]})
            }
            "boolean" => {
                let words = quoted(&any_case("true|yes|y|on|1|false|no|n|off|0"));
                json!({"anyOf": [schema, {"type": "integer", "minimum": 0, "maximum": 1}, words]})
            }
            "string" if schema.get("pattern").or(schema.get("enum")).is_none() => {
                json!({"anyOf": [schema, {"type": ["number", "boolean"]}]})
            }
            _ => schema,
        }
    }

    fn object(&mut self, mut schema: Value) -> Value {
        let required = schema["required"].as_array().cloned().unwrap_or_default();
        if let Some(properties) = schema.get_mut("properties") {
            for (key, property) in members(properties) {
                *property = self.as_read(property);
                if !required.iter().any(|name| name == key) {
                    *property = json!({"anyOf": [property, {"type": "null"}]});
                }
            }
            schema["patternProperties"] = json!({"^x-": {}});
            schema["additionalProperties"] = false.into();
        } else if let Some(values) = schema.get_mut("additionalProperties") {
            *values = self.as_read(values);
        }
        if required.is_empty() {
            schema["type"] = json!(["object", "null"]);
        }
        schema
    }
}

/// The numbers and booleans whose text is a right value of the named kind.
fn unquoted(name: &str) -> Option<Value> {
    let digits = |count: u32| json!({"type": "integer", "minimum": 10u64.pow(count - 1), "maximum": 10u64.pow(count) - 1});
    match name {
        "IdOrUri" | "UserId" | "Domain" | "InterfaceName" => {
            Some(json!({"type": ["number", "boolean"]}))
        }
        "Tmgi" => Some(json!({"anyOf": [digits(6), digits(12)]})),
        _ => None,
    }
}

fn quoted(pattern: &str) -> Value {
    json!({"type": "string", "pattern": format!("^{SPACE}({pattern}){SPACE}$")})
}

/// The schema of `T`, from that of `Option<T>` or of a `T` with a default.
fn without_null(schema: &Value) -> Value {
    let mut schema = schema.clone();
    if let Some(Value::Array(types)) = schema.get("type") {
        schema["type"] = types.iter().find(|name| *name != "null").cloned().unwrap_or_default();
    }
    let choices = schema["oneOf"].as_array().into_iter().flatten();
    match Vec::from_iter(choices.filter(|choice| choice["type"] != "null"))[..] {
        [only] => only.clone(),
        _ => schema,
    }
}

fn name_of(schema: &Value) -> Option<&str> {
    schema["$ref"].as_str()?.strip_prefix(SCHEMAS)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}
