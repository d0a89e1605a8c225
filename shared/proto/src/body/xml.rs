//! Bounded reading and escaped writing, for all the XML bodies.

use std::fmt::{self, Display};

use roxmltree::{Document, Node, ParsingOptions};

use super::{BodyError, MAX_BODY, within};

/// Room for a thousand bearers or several thousand affiliations.
const MAX_NODES: u32 = 32_768;
const MAX_DEPTH: usize = 32;
/// Checking attributes and namespaces for duplicates takes time in the square of their number.
const MAX_ATTRIBUTES_IN_TAG: usize = 256;
const MAX_NAMESPACES: usize = 4096;

pub(super) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";

pub(super) fn parse<'a>(bytes: &'a [u8], root: &'static str) -> Result<Document<'a>, BodyError> {
    within(MAX_BODY, "bytes", bytes.len())?;
    let text = str::from_utf8(bytes).map_err(|_| BodyError::Xml("not UTF-8".into()))?;
    within(MAX_NAMESPACES, "XML namespaces", text.matches("xmlns").count())?;
    for tag in text.split('<') {
        within(MAX_ATTRIBUTES_IN_TAG, "XML attributes in a tag", tag.matches('=').count())?;
    }
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..Default::default() };
    let document = Document::parse_with_options(text.trim(), options)
        .map_err(|error| BodyError::Xml(error.to_string()))?;
    for element in document.descendants().filter(Node::is_element) {
        within(MAX_DEPTH, "XML levels", element.ancestors().filter(Node::is_element).count())?;
    }
    if document.root_element().tag_name().name() != root {
        return Err(BodyError::Missing(root));
    }
    Ok(document)
}

/// The child elements of a name, in any namespace: peers disagree on those more than on names.
pub(super) fn children<'a, 'i>(
    parent: Node<'a, 'i>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    parent.children().filter(move |node| node.is_element() && node.tag_name().name() == name)
}

pub(super) fn child<'a, 'i>(parent: Node<'a, 'i>, name: &'static str) -> Option<Node<'a, 'i>> {
    children(parent, name).next()
}

pub(super) fn attribute<'a>(element: Node<'a, '_>, name: &str) -> Option<&'a str> {
    element.attributes().find(|found| found.name() == name).map(|found| found.value().trim())
}

/// All the text in an element, so a value reads the same bare and wrapped in `mcpttURI`.
pub(super) fn text(element: Node) -> String {
    let pieces = element.descendants().filter(Node::is_text).filter_map(|node| node.text());
    pieces.collect::<String>().trim().to_owned()
}

/// The text of a child, unless it is absent or empty.
pub(super) fn string(parent: Node, name: &'static str) -> Result<Option<String>, BodyError> {
    let Some(element) = child(parent, name) else { return Ok(None) };
    if attribute(element, "type").is_some_and(|kind| kind.eq_ignore_ascii_case("encrypted")) {
        return Err(BodyError::Encrypted(name));
    }
    Ok(Some(text(element)).filter(|text| !text.is_empty()))
}

pub(super) fn value<T: std::str::FromStr>(
    parent: Node,
    name: &'static str,
) -> Result<Option<T>, BodyError> {
    string(parent, name)?.map(|text| super::value(name, &text)).transpose()
}

pub(super) fn boolean(parent: Node, name: &'static str) -> Result<Option<bool>, BodyError> {
    let read = |text: String| match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(BodyError::invalid(name, &text)),
    };
    string(parent, name)?.map(read).transpose()
}

/// Writes a value as XML text, fit for an element or a quoted attribute.
pub(super) struct Escaped<T>(pub(super) T);

impl<T: Display> Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '&' => f.write_str("&amp;"),
            '"' => f.write_str("&quot;"),
            '\t' | '\n' | '\r' => write!(f, "&#{};", u32::from(c)),
            // XML 1.0 has no way to write these.
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => f.write_str("\u{fffd}"),
            _ => write!(f, "{c}"),
        })
    }
}

/// Writes one element for each value: none or one, for an `Option`.
pub(super) fn elements(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    values: impl IntoIterator<Item: Display>,
) -> fmt::Result {
    values.into_iter().try_for_each(|value| write!(f, "<{name}>{}</{name}>", Escaped(value)))
}
