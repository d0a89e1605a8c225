//! What sending needs to know of a participant, packed so that a crowd is quick to walk through.

use super::Joiner;
use super::deliver::Content;
use crate::Ssrc;
use crate::server::LegId;
use crate::terms::Hears;
use crate::wire::rtp::Rtp;

/// The fields are those of its [`Joiner`].
#[derive(Debug, Clone, Copy)]
pub(super) struct Recipient {
    pub(super) id: LegId,
    continuity: bool,
    hears: Hears,
    payload_type: u8,
    floor_ssrc: Option<Ssrc>,
}

impl Recipient {
    pub(super) fn new(id: LegId, joiner: &Joiner) -> Self {
        let Joiner { continuity, hears, payload_type, floor_ssrc, .. } = *joiner;
        Self { id, continuity, hears, payload_type, floor_ssrc }
    }

    /// An agent takes every stream and filters after merging, so that a switch in mid-override
    /// is like any other. For a standard client the server filters.
    pub(super) fn takes(&self, content: Content) -> bool {
        match content {
            Content::Voice(role) => self.continuity || self.hears.includes(role),
            Content::Floor => true,
            Content::Extension => self.continuity,
        }
    }

    /// A copy of `packet` with the numbers that this participant negotiated, if they are its own.
    pub(super) fn tailor(&self, content: Content, packet: &[u8]) -> Option<Vec<u8>> {
        match content {
            Content::Voice(_) if packet[1] & 0x7f != self.payload_type => {
                let payload_type = self.payload_type;
                Some(Rtp { payload_type, ..Rtp::parse(packet).ok()? }.to_bytes())
            }
            Content::Floor => {
                let ssrc = self.floor_ssrc?.0.to_be_bytes();
                Some([&packet[..4], &ssrc, &packet[8..]].concat())
            }
            _ => None,
        }
    }
}

/// In the order of their IDs.
#[derive(Debug, Default)]
pub(super) struct Recipients(Vec<Recipient>);

impl Recipients {
    /// Takes the place of any with the same ID.
    pub(super) fn insert(&mut self, recipient: Recipient) {
        match self.find(recipient.id) {
            Ok(at) => self.0[at] = recipient,
            Err(at) => self.0.insert(at, recipient),
        }
    }

    pub(super) fn remove(&mut self, id: LegId) {
        if let Ok(at) = self.find(id) {
            self.0.remove(at);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Recipient> {
        self.0.iter().copied()
    }

    fn find(&self, id: LegId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&id, |recipient| recipient.id)
    }
}
