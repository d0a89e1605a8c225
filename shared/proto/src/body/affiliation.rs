//! The presence document that lists a user's groups (TS 24.379 clause 9.3.1).

use std::fmt;

use roxmltree::Node;

use super::xml::{self, Escaped};
use super::{BodyError, Content};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AffiliationStatus {
    Affiliating,
    Affiliated,
    Deaffiliating,
}

impl AffiliationStatus {
    fn as_str(self) -> &'static str {
        match self {
            Self::Affiliating => "affiliating",
            Self::Affiliated => "affiliated",
            Self::Deaffiliating => "deaffiliating",
        }
    }

    fn named(name: &str) -> Option<Self> {
        let all = [Self::Affiliating, Self::Affiliated, Self::Deaffiliating];
        all.into_iter().find(|status| name.eq_ignore_ascii_case(status.as_str()))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Affiliation {
    pub group: String,
    /// Given in a NOTIFY, not in a PUBLISH.
    pub status: Option<AffiliationStatus>,
}

/// The complete set of groups of one of the user's devices.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ClientAffiliations {
    pub client_id: String,
    pub groups: Vec<Affiliation>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Presence {
    /// The user's MCPTT ID.
    pub entity: String,
    pub clients: Vec<ClientAffiliations>,
    /// Ties a NOTIFY to the PUBLISH that caused it.
    pub p_id: Option<String>,
}

impl Presence {
    /// What a client publishes to be affiliated to just these groups.
    pub fn wanting(
        entity: String,
        client_id: String,
        groups: impl IntoIterator<Item = String>,
    ) -> Self {
        let groups = groups.into_iter().map(|group| Affiliation { group, status: None }).collect();
        Self { entity, clients: vec![ClientAffiliations { client_id, groups }], p_id: None }
    }

    /// The URI of each group listed, whatever its client and status.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.clients.iter().flat_map(|client| &client.groups).map(|entry| entry.group.as_str())
    }
}

fn client(tuple: Node) -> Result<ClientAffiliations, BodyError> {
    let affiliation = |element| {
        let group =
            xml::attribute(element, "group").ok_or(BodyError::Missing("group attribute"))?;
        let status = xml::attribute(element, "status").and_then(AffiliationStatus::named);
        Ok(Affiliation { group: group.to_owned(), status })
    };
    let listed = xml::children(tuple, "status").flat_map(|node| xml::children(node, "affiliation"));
    Ok(ClientAffiliations {
        client_id: xml::attribute(tuple, "id").unwrap_or_default().to_owned(),
        groups: listed.map(affiliation).collect::<Result<_, _>>()?,
    })
}

impl Content for Presence {
    const TYPE: &'static str = "application/pidf+xml";

    fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let document = xml::parse(bytes, "presence")?;
        let root = document.root_element();
        Ok(Self {
            entity: xml::attribute(root, "entity").ok_or(BodyError::Missing("entity"))?.to_owned(),
            clients: xml::children(root, "tuple").map(client).collect::<Result<_, _>>()?,
            p_id: xml::string(root, "p-id")?,
        })
    }
}

impl fmt::Display for Presence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(xml::DECLARATION)?;
        f.write_str(r#"<presence xmlns="urn:ietf:params:xml:ns:pidf""#)?;
        f.write_str(r#" xmlns:mcpttPI10="urn:3gpp:ns:mcpttPresInfo:1.0""#)?;
        write!(f, r#" entity="{}">"#, Escaped(&self.entity))?;
        for client in &self.clients {
            write!(f, r#"<tuple id="{}"><status>"#, Escaped(&client.client_id))?;
            for Affiliation { group, status } in &client.groups {
                write!(f, r#"<mcpttPI10:affiliation group="{}""#, Escaped(group))?;
                if let Some(status) = status {
                    write!(f, r#" status="{}""#, status.as_str())?;
                }
                f.write_str("/>")?;
            }
            f.write_str("</status></tuple>")?;
        }
        xml::elements(f, "mcpttPI10:p-id", &self.p_id)?;
        f.write_str("</presence>")
    }
}
