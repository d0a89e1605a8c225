//! The mbms-usage-info body (TS 24.379 annex F.2): the server's bearers, and a UE's reports on them.

use std::fmt;

use roxmltree::Node;

use super::extension::{PositionText, parse_position};
use super::{BodyError, Content, xml};
use crate::Tmgi;
use crate::terms::Position;

/// The namespace of what we add under `anyExt`.
const CONTINUITY_NAMESPACE: &str = "urn:x-mcptt:continuity:1";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct UsageInfo {
    pub listening: Option<ListeningStatus>,
    pub suspension: Option<SuspensionStatus>,
    pub announcements: Vec<BearerEntry>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ListeningStatus {
    pub listening: bool,
    /// The URI of the call that the report is about.
    pub session_id: Option<String>,
    /// Present when the report is about the general purpose subchannel.
    pub general_purpose: Option<bool>,
    pub tmgis: Vec<Tmgi>,
    /// Our extension: where the replay is to start.
    pub resume: Option<Position>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SuspensionStatus {
    pub suspending: bool,
    pub suspended: Vec<Tmgi>,
    /// Other bearers that the UE can receive.
    pub others: Vec<Tmgi>,
}

/// One `<announcement>` element. [`Announcement`](super::Announcement) joins it to its SDP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BearerEntry {
    pub tmgi: Tmgi,
    pub qci: Option<u8>,
    /// With none, the entry cancels its bearer.
    pub service_areas: Vec<u16>,
    /// The number of the general purpose subchannel's m-line, counted from 1.
    pub gpms_line: Option<usize>,
}

/// Reads a status that is either `word` or `not-word`.
fn status(parent: Node, name: &'static str, word: &str) -> Result<bool, BodyError> {
    let text = xml::string(parent, name)?.ok_or(BodyError::Missing(name))?.to_ascii_lowercase();
    match text.strip_suffix(word) {
        Some("") => Ok(true),
        Some("not-") => Ok(false),
        _ => Err(BodyError::invalid(name, &text)),
    }
}

fn negation(holds: bool) -> &'static str {
    if holds { "" } else { "not-" }
}

fn tmgis(parent: Node, name: &'static str) -> Result<Vec<Tmgi>, BodyError> {
    xml::children(parent, name).map(|node| super::value(name, &xml::text(node))).collect()
}

/// Reads one bare code, or a count byte and codes as in TS 29.061's MBMS-Service-Area.
fn area_codes(text: &str) -> Result<Vec<u16>, BodyError> {
    let invalid = || BodyError::invalid("service area", text);
    let codes = match text.len() {
        _ if !text.bytes().all(|byte| byte.is_ascii_hexdigit()) => return Err(invalid()),
        1..=4 => text,
        length if length % 4 == 2 => &text[2..],
        _ => return Err(invalid()),
    };
    let code = |at: usize| u16::from_str_radix(&codes[at..codes.len().min(at + 4)], 16);
    (0..codes.len()).step_by(4).map(|at| code(at).map_err(|_| invalid())).collect()
}

impl ListeningStatus {
    fn read(element: Node) -> Result<Self, BodyError> {
        // A bad position costs the replay, but must not keep a UE from its unicast.
        let resume = xml::children(element, "anyExt")
            .flat_map(|extensions| extensions.children())
            .find(|node| node.has_tag_name((CONTINUITY_NAMESPACE, "resume")))
            .and_then(|node| parse_position(&xml::text(node)));
        Ok(Self {
            listening: status(element, "mbms-listening-status", "listening")?,
            session_id: xml::string(element, "session-id")?,
            general_purpose: xml::boolean(element, "general-purpose")?,
            tmgis: tmgis(element, "TMGI")?,
            resume,
        })
    }

    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<mbms-listening-status>")?;
        let status = format!("{}listening", negation(self.listening));
        xml::elements(f, "mbms-listening-status", [status])?;
        xml::elements(f, "session-id", &self.session_id)?;
        xml::elements(f, "general-purpose", self.general_purpose)?;
        xml::elements(f, "TMGI", &self.tmgis)?;
        if let Some(at) = self.resume.as_ref().map(PositionText) {
            write!(f, r#"<anyExt><resume xmlns="{CONTINUITY_NAMESPACE}">{at}</resume></anyExt>"#)?;
        }
        f.write_str("</mbms-listening-status>")
    }
}

impl SuspensionStatus {
    fn read(element: Node) -> Result<Self, BodyError> {
        Ok(Self {
            suspending: status(element, "mbms-suspension-status", "suspending")?,
            suspended: tmgis(element, "suspended-TMGI")?,
            others: tmgis(element, "other-TMGI")?,
        })
    }

    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<mbms-suspension-status>")?;
        let status = format!("{}suspending", negation(self.suspending));
        xml::elements(f, "mbms-suspension-status", [status])?;
        xml::elements(f, "number-of-reported-bearers", [self.suspended.len() + self.others.len()])?;
        xml::elements(f, "suspended-TMGI", &self.suspended)?;
        xml::elements(f, "other-TMGI", &self.others)?;
        f.write_str("</mbms-suspension-status>")
    }
}

impl BearerEntry {
    fn read(element: Node) -> Result<Self, BodyError> {
        let mut service_areas = Vec::new();
        for areas in xml::children(element, "mbms-service-areas") {
            for area in xml::children(areas, "mbms-service-area-id") {
                service_areas.extend(area_codes(&xml::text(area))?);
            }
        }
        Ok(Self {
            tmgi: xml::value(element, "TMGI")?.ok_or(BodyError::Missing("TMGI"))?,
            qci: xml::value(element, "QCI")?,
            service_areas,
            gpms_line: xml::value(element, "GPMS")?,
        })
    }

    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<announcement>")?;
        xml::elements(f, "TMGI", [self.tmgi])?;
        xml::elements(f, "QCI", self.qci)?;
        if !self.service_areas.is_empty() {
            f.write_str("<mbms-service-areas>")?;
            let codes = self.service_areas.iter().map(|code| format!("{code:04x}"));
            xml::elements(f, "mbms-service-area-id", codes)?;
            f.write_str("</mbms-service-areas>")?;
        }
        xml::elements(f, "GPMS", self.gpms_line)?;
        f.write_str("</announcement>")
    }
}

impl Content for UsageInfo {
    const TYPE: &'static str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";

    fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let document = xml::parse(bytes, "mcptt-mbms-usage-info")?;
        let root = document.root_element();
        let listening = xml::child(root, "mbms-listening-status").map(ListeningStatus::read);
        let suspension = xml::child(root, "mbms-suspension-status").map(SuspensionStatus::read);
        let announcements = xml::children(root, "announcement").map(BearerEntry::read);
        Ok(Self {
            listening: listening.transpose()?,
            suspension: suspension.transpose()?,
            announcements: announcements.collect::<Result<_, _>>()?,
        })
    }
}

impl fmt::Display for UsageInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(xml::DECLARATION)?;
        f.write_str(r#"<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0">"#)?;
        self.listening.iter().try_for_each(|status| status.write(f))?;
        self.suspension.iter().try_for_each(|status| status.write(f))?;
        self.announcements.iter().try_for_each(|entry| entry.write(f))?;
        f.write_str("<version>1</version></mcptt-mbms-usage-info>")
    }
}
