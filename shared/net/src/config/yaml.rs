//! Builds the tree from YAML text, with anchors and merge keys, within fixed limits.

use std::collections::HashMap;

use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, Span, StrInput};

use super::tree::{Entry, Node, Value};
use super::{ConfigError, MAX_FILE};

/// Deepest nesting, aliases included.
const MAX_DEPTH: usize = 64;
/// Most that a file may weigh with its aliases written out: its text, and [`NODE_WEIGHT`] for each value.
const MAX_WEIGHT: usize = 8 * MAX_FILE;
const NODE_WEIGHT: usize = 32;

pub(super) fn parse(text: &str) -> Result<Node, ConfigError> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // The parser would take a zero byte for the end of the file.
    if let Some(index) = text.lines().position(|line| line.contains('\0')) {
        return Err(refuse(index + 1, "this is not text; save the file as UTF-8"));
    }
    let mut builder = Builder {
        text: &text,
        parser: Parser::new_from_str(&text),
        anchors: HashMap::new(),
        weight: 0,
    };
    let mut root = Node { line: Some(1), value: Value::Empty };
    loop {
        match builder.next(None)? {
            (Event::StreamEnd, _) => return Ok(root),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, span) => match builder.node(event, span, 0)?.0 {
                node if node.is_null() => {}
                node if root.is_null() => root = node,
                _ => {
                    return Err(refuse(
                        span.start.line(),
                        "a second document begins here; remove the --- above",
                    ));
                }
            },
        }
    }
}

fn refuse(line: usize, cause: impl std::fmt::Display) -> ConfigError {
    ConfigError::new(cause).on_line(Some(line))
}

struct Anchored {
    value: Value,
    weight: usize,
    height: usize,
}

struct Builder<'t> {
    text: &'t str,
    parser: Parser<'t, StrInput<'t>>,
    anchors: HashMap<usize, Anchored>,
    weight: usize,
}

impl<'t> Builder<'t> {
    /// `within` is the line on which the enclosing list or map began.
    fn next(&mut self, within: Option<usize>) -> Result<(Event<'t>, Span), ConfigError> {
        match self.parser.next() {
            Some(Ok(event)) => Ok(event),
            Some(Err(error)) => Err(self.explain(&error, within)),
            None => Err(ConfigError::new("the file ends too early").on_line(within)),
        }
    }

    fn explain(&self, error: &ScanError, within: Option<usize>) -> ConfigError {
        let lines: Vec<&str> = self.text.lines().collect();
        let number = error.marker().line().clamp(1, lines.len().max(1));
        let line = |number: usize| lines.get(number - 1).copied().unwrap_or_default();
        let has_tab = |&number: &usize| {
            line(number).chars().take_while(|c| c.is_whitespace()).any(|c| c == '\t')
        };
        let info = error.info();
        // The parser may blame the value that comes before the tab.
        let last = if info.contains("tab") { lines.len() } else { number };
        if let Some(number) = (number..=last).find(has_tab) {
            return refuse(number, "this line is indented with a tab; use spaces");
        }
        if let Some(number) =
            (number.saturating_sub(1).max(1)..=number).find(|&n| line(n).contains('\u{a0}'))
        {
            return refuse(
                number,
                "this line has a no-break space, as web pages do; type its spaces again",
            );
        }
        if line(number).starts_with("```") {
            return refuse(number, "this line is a Markdown fence, as web pages have; remove it");
        }
        let hint = match within {
            _ if line(number).contains("]:") => {
                "put an IPv6 address in quotes, as in \"[::1]:8080\"".to_owned()
            }
            Some(start) if info.contains("flow") => {
                format!("check the brackets and commas from line {start} on")
            }
            _ => "check the indentation, and put quotes round a value that holds punctuation"
                .to_owned(),
        };
        refuse(number, format!("not valid YAML ({info}); {hint}"))
    }

    /// The node that `event` begins, and its height.
    fn node(
        &mut self,
        event: Event<'t>,
        span: Span,
        depth: usize,
    ) -> Result<(Node, usize), ConfigError> {
        let line = span.start.line();
        let too_deep =
            || refuse(line, format!("this is nested deeper than the limit of {MAX_DEPTH}"));
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        let before = self.weight;
        self.weight += NODE_WEIGHT;
        let (anchor, (value, height)) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                let quoted = style != ScalarStyle::Plain;
                // An absent value may be reported as `~`, which then takes up no room in the text.
                let empty = !quoted && (text.is_empty() || (text == "~" && span.is_empty()));
                // Otherwise `password: !abc` and `password: &abc` would quietly mean no password.
                if tag.is_some_and(|tag| !tag.is_yaml_core_schema()) || (empty && anchor != 0) {
                    return Err(refuse(line, "put quotes round a value that begins with ! or &"));
                }
                self.weight += text.len();
                (
                    anchor,
                    (
                        if empty {
                            Value::Empty
                        } else {
                            Value::Scalar { text: text.into(), quoted }
                        },
                        0,
                    ),
                )
            }
            Event::SequenceStart(anchor, _) => (anchor, self.list(line, depth)?),
            Event::MappingStart(anchor, _) => (anchor, self.map(line, depth)?),
            Event::Alias(anchor) => {
                let anchored = self
                    .anchors
                    .get(&anchor)
                    .ok_or_else(|| refuse(line, "this alias is inside itself"))?;
                self.weight += anchored.weight;
                (0, (anchored.value.clone(), anchored.height))
            }
            _ => return Err(refuse(line, "expected a value")),
        };
        if depth + height > MAX_DEPTH {
            return Err(too_deep());
        }
        if self.weight > MAX_WEIGHT {
            return Err(refuse(line, "the file is too large once its aliases are written out"));
        }
        if anchor != 0 {
            self.anchors.insert(
                anchor,
                Anchored { value: value.clone(), weight: self.weight - before, height },
            );
        }
        Ok((Node { line: Some(line), value }, height))
    }

    fn list(&mut self, line: usize, depth: usize) -> Result<(Value, usize), ConfigError> {
        let (mut items, mut height) = (Vec::new(), 0);
        loop {
            let (event, span) = self.next(Some(line))?;
            if event == Event::SequenceEnd {
                return Ok((Value::List(items.into()), height));
            }
            let (item, below) = self.node(event, span, depth + 1)?;
            height = height.max(below + 1);
            items.push(item);
        }
    }

    fn map(&mut self, line: usize, depth: usize) -> Result<(Value, usize), ConfigError> {
        let (mut entries, mut merged, mut height) = (Vec::new(), Vec::new(), 0);
        loop {
            let (event, span) = self.next(Some(line))?;
            if event == Event::MappingEnd {
                entries.append(&mut merged);
                return Ok((Value::Map(entries.into()), height));
            }
            let key_line = span.start.line();
            let Value::Scalar { text: key, quoted } = self.node(event, span, depth + 1)?.0.value
            else {
                return Err(refuse(
                    key_line,
                    "expected a key before the colon; an IPv6 address needs quotes",
                ));
            };
            let (event, span) = self.next(Some(line))?;
            let (Node { value, .. }, below) = self.node(event, span, depth + 1)?;
            height = height.max(below + 1);
            let node = Node { line: Some(key_line), value };
            if &*key == "<<" && !quoted {
                merge(&node, &mut merged)?;
            } else {
                entries.push(Entry { key, node, merged: false });
            }
        }
    }
}

fn merge(source: &Node, into: &mut Vec<Entry>) -> Result<(), ConfigError> {
    match &source.value {
        Value::Map(entries) => {
            into.extend(entries.iter().map(|entry| Entry { merged: true, ..entry.clone() }));
            Ok(())
        }
        Value::List(sources) => sources.iter().try_for_each(|source| merge(source, into)),
        _ => Err(ConfigError::new("<< takes an alias of keys and values, as in <<: *name")
            .on_line(source.line)),
    }
}
