//! A message body as a list of parts, whether it travels as one or as multipart (RFC 2046).

use memchr::memmem;

use super::{BodyError, Content, MAX_BODY, within};

const MAX_PARTS: usize = 32;
const MAX_NESTING: usize = 4;
/// RFC 2046 allows 70 characters.
const MAX_BOUNDARY: usize = 200;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    /// The media type in lower case, without parameters.
    pub content_type: String,
    pub disposition: Option<String>,
    pub bytes: Vec<u8>,
}

impl Part {
    pub fn of<T: Content>(content: &T) -> Self {
        let bytes = content.to_string().into_bytes();
        Self { content_type: T::TYPE.to_owned(), disposition: None, bytes }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Body {
    pub parts: Vec<Part>,
}

impl Body {
    /// A body of one part.
    pub fn of<T: Content>(content: &T) -> Self {
        Self::default().with(content)
    }

    /// This body with one more part.
    #[must_use]
    pub fn with<T: Content>(mut self, content: &T) -> Self {
        self.parts.push(Part::of(content));
        self
    }

    /// Reads a body under its message's Content-Type header. Nested multiparts are flattened.
    pub fn parse(content_type: Option<&str>, bytes: &[u8]) -> Result<Self, BodyError> {
        within(MAX_BODY, "bytes", bytes.len())?;
        let mut body = Self::default();
        if !bytes.trim_ascii().is_empty() {
            let content_type = content_type.ok_or(BodyError::Missing("Content-Type"))?;
            body.add(content_type, None, bytes, 0)?;
        }
        Ok(body)
    }

    /// The first part of a media type.
    pub fn part(&self, content_type: &str) -> Option<&Part> {
        self.parts.iter().find(|part| part.content_type.eq_ignore_ascii_case(content_type))
    }

    /// Reads the first part of `T`'s type, if there is one.
    pub fn get<T: Content>(&self) -> Result<Option<T>, BodyError> {
        self.part(T::TYPE).map(|part| T::parse(&part.bytes)).transpose()
    }

    /// Reads the first part of `T`'s type, which must be there.
    pub fn require<T: Content>(&self) -> Result<T, BodyError> {
        self.get()?.ok_or(BodyError::Missing(T::TYPE))
    }

    /// The value of the Content-Type header and the bytes, or nothing for an empty body.
    pub fn encode(&self) -> Option<(String, Vec<u8>)> {
        match self.parts.as_slice() {
            [] => None,
            [only] if only.disposition.is_none() => {
                Some((one_line(&only.content_type), only.bytes.clone()))
            }
            parts => {
                let boundary = self.free_boundary();
                let mut bytes = Vec::new();
                for part in parts {
                    let content_type = one_line(&part.content_type);
                    bytes.extend(
                        format!("--{boundary}\r\nContent-Type: {content_type}\r\n").bytes(),
                    );
                    if let Some(disposition) = part.disposition.as_deref().map(one_line) {
                        bytes.extend(format!("Content-Disposition: {disposition}\r\n").bytes());
                    }
                    bytes.extend([b"\r\n", part.bytes.as_slice(), b"\r\n"].concat());
                }
                bytes.extend(format!("--{boundary}--\r\n").bytes());
                Some((format!("multipart/mixed;boundary={boundary}"), bytes))
            }
        }
    }

    /// A boundary that occurs in no part. The candidates follow from the content, so the same body
    /// is always written the same way.
    fn free_boundary(&self) -> String {
        let content = self.parts.iter().flat_map(|part| &part.bytes);
        let seed = content.fold(0u64, |sum, &byte| sum.wrapping_mul(257).wrapping_add(byte.into()));
        let mut rng = fastrand::Rng::with_seed(seed);
        loop {
            let boundary = format!("mcptt-{:08x}", rng.u32(..));
            if self.parts.iter().all(|p| memmem::find(&p.bytes, boundary.as_bytes()).is_none()) {
                return boundary;
            }
        }
    }

    fn add(
        &mut self,
        header: &str,
        disposition: Option<String>,
        bytes: &[u8],
        depth: usize,
    ) -> Result<(), BodyError> {
        let (media_type, parameters) = header.split_once(';').unwrap_or((header, ""));
        let content_type = media_type.split_whitespace().collect::<String>().to_ascii_lowercase();
        if !content_type.starts_with("multipart/") {
            self.parts.push(Part { content_type, disposition, bytes: bytes.to_vec() });
            return within(MAX_PARTS, "parts", self.parts.len());
        }
        within(MAX_NESTING, "nested multiparts", depth + 1)?;
        for section in sections(bytes, boundary(parameters)?)? {
            let (headers, content) = split_headers(section);
            let header = |names: &[&str]| {
                let mut fields = headers.lines().filter_map(|line| line.split_once(':'));
                let wanted = |name: &str| names.iter().any(|n| name.trim().eq_ignore_ascii_case(n));
                fields.find(|(name, _)| wanted(name)).map(|(_, value)| value.trim())
            };
            let content_type = header(&["content-type", "c"]).unwrap_or("text/plain");
            let disposition = header(&["content-disposition"]).map(str::to_owned);
            self.add(content_type, disposition, content, depth + 1)?;
        }
        Ok(())
    }
}

fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn boundary(parameters: &str) -> Result<&str, BodyError> {
    let mut quoted = false;
    let separator = |c: char| {
        quoted ^= c == '"';
        c == ';' && !quoted
    };
    parameters
        .split(separator)
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("boundary"))
        .map(|(_, value)| value.trim().trim_matches('"'))
        .filter(|boundary| (1..=MAX_BOUNDARY).contains(&boundary.len()))
        .ok_or(BodyError::Multipart("its Content-Type names no usable boundary"))
}

/// What lies between the delimiter lines. The line end before a delimiter belongs to the delimiter.
fn sections<'a>(bytes: &'a [u8], boundary: &str) -> Result<Vec<&'a [u8]>, BodyError> {
    let mut sections = Vec::new();
    let (mut start, mut at) = (None, 0);
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        let dashed = line.trim_ascii_end().strip_prefix(b"--");
        let rest = dashed.and_then(|rest| rest.strip_prefix(boundary.as_bytes()));
        if let Some(rest @ (b"" | b"--")) = rest {
            if let Some(start) = start {
                let section: &[u8] = &bytes[start..at];
                let section = section.strip_suffix(b"\n").unwrap_or(section);
                sections.push(section.strip_suffix(b"\r").unwrap_or(section));
                within(MAX_PARTS, "parts", sections.len())?;
            }
            if rest == b"--" {
                return Ok(sections);
            }
            start = Some(at + line.len());
        }
        at += line.len();
    }
    Err(BodyError::Multipart("the closing boundary is missing"))
}

/// A section's headers, unfolded, and its content.
fn split_headers(section: &[u8]) -> (String, &[u8]) {
    let (mut headers, mut at) = (String::new(), 0);
    for line in section.split_inclusive(|&byte| byte == b'\n') {
        at += line.len();
        if line.trim_ascii().is_empty() {
            break;
        }
        if !matches!(line, [b' ' | b'\t', ..]) {
            headers.push('\n');
        }
        headers.push_str(&String::from_utf8_lossy(line.trim_ascii_end()));
    }
    (headers, &section[at..])
}
