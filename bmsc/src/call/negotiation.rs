//! Offer and answer: what a participant's SDP and mcptt-info settle, and what ours say.

use std::net::SocketAddr;

use mcptt_net::config::Security;
use mcptt_net::sip::{Peer, Refresher, Request, SessionTimer, mcptt_contact};
use mcptt_proto::body::{
    Body, BodyError, CallSdp, Extension, FloorLine, FloorParams, ListeningStatus, McpttInfo,
    Origin, SessionType,
};
use mcptt_proto::server::{Joiner, LegId};
use mcptt_proto::srtp::{CallKeys, MasterKey};
use mcptt_proto::terms::{Continuity, Urgency, VoiceFormat};
use mcptt_proto::{Ssrc, UserId};

use super::CallTask;
use crate::config::CallKind;
use crate::directory::Member;
use crate::refusal::Refusal;
use crate::services::random;

/// The bodies of an INVITE or an UPDATE.
#[derive(Debug)]
pub(crate) struct Proposal {
    pub(crate) offer: Option<CallSdp>,
    pub(crate) info: McpttInfo,
    /// A listening report about this call.
    pub(crate) report: Option<ListeningStatus>,
}

impl Proposal {
    pub(crate) fn read(body: &Body) -> Result<Self, BodyError> {
        Ok(Self { offer: body.get()?, info: body.get()?.unwrap_or_default(), report: None })
    }

    /// The state that it declares.
    pub(crate) fn urgency(&self) -> Urgency {
        match (self.info.emergency, self.info.imminent_peril) {
            (Some(true), _) => Urgency::Emergency,
            (_, Some(true)) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        }
    }

    /// Whether it calls off the state that a call is in.
    pub(super) fn cancels(&self, state: Urgency) -> bool {
        match state {
            Urgency::Normal => false,
            Urgency::ImminentPeril => self.info.imminent_peril == Some(false),
            Urgency::Emergency => self.info.emergency == Some(false),
        }
    }
}

pub(super) fn is_agent(sdp: &CallSdp) -> bool {
    sdp.floor.as_ref().is_some_and(|floor| floor.extension != Extension::Absent)
}

/// The latest group key that an SDP of ours tells.
pub(super) fn group_key_in(ours: &CallSdp) -> Option<MasterKey> {
    ours.keys.as_ref()?.keys.first().copied()
}

pub(super) fn floor_params(sdp: &CallSdp) -> FloorParams {
    sdp.floor.as_ref().map(|floor| floor.params).unwrap_or_default()
}

/// An agent takes the group's format. A standard client keeps its own number for that packing,
/// except under a key: a packet sealed twice with different headers would give the key's tags away.
pub(crate) fn agree_format(
    theirs: &CallSdp,
    voice: VoiceFormat,
    security: Security,
) -> Result<VoiceFormat, Refusal> {
    match (security, &theirs.keys) {
        (Security::Secure, None) => return Err(Refusal::KeysMissing),
        (Security::Open, Some(_)) => return Err(Refusal::KeysUnwanted),
        _ => {}
    }
    if is_agent(theirs) || theirs.formats.contains(&voice) {
        return Ok(voice);
    }
    let same_packing = theirs.formats.iter().find(|format| format.packing == voice.packing);
    let own = same_packing.copied().ok_or(Refusal::WrongPacking)?;
    Ok(if security == Security::Secure { voice } else { own })
}

impl CallTask {
    pub(super) fn member(&self, user: &UserId) -> Result<&Member, Refusal> {
        self.group.members.get(user).ok_or(Refusal::NotMember)
    }

    /// A participant's standing, from the directory and its SDP.
    pub(super) fn joiner(&self, user: &UserId, theirs: &CallSdp) -> Result<Joiner, Refusal> {
        let Member { user, receive_only, hears } = self.member(user)?;
        let params = floor_params(theirs);
        let only_listens = self.broadcaster.as_ref().is_some_and(|talker| *talker != user.id);
        Ok(Joiner {
            user: user.id.clone(),
            priority: params.priority.map_or(user.priority, |wanted| wanted.min(user.priority)),
            queueing: params.queueing && self.group.settings.floor.queueing,
            receive_only: *receive_only || only_listens,
            unstoppable: user.unstoppable,
            hears: *hears,
            continuity: is_agent(theirs),
            payload_type: agree_format(theirs, self.voice, self.services.security)?.payload_type,
            floor_ssrc: params.floor_ssrc,
            urgency: Urgency::Normal,
            implicit_request: false,
        })
    }

    pub(super) fn session_timer(&self, request: &Request) -> Result<Option<SessionTimer>, Refusal> {
        let (least, most) =
            (self.services.sip.min_session_expires, self.services.sip.session_expires);
        Ok(SessionTimer::from_request_within(request, Refresher::Uac, least, most)?)
    }

    /// Our Contact, whose URI is the session identity.
    pub(super) fn contact(&self, peer: &Peer) -> String {
        format!("{};isfocus", mcptt_contact(&peer.contact_uri(&self.handle.name)))
    }

    /// Our first SDP to a participant.
    pub(super) fn describe(
        &self,
        peer: &Peer,
        params: FloorParams,
        terms: Option<Continuity>,
        own_key: Option<MasterKey>,
    ) -> CallSdp {
        let ip = self.services.media.address.unwrap_or(peer.local().ip());
        let [voice, floor] = [&self.sockets.voice, &self.sockets.floor]
            .map(|socket| SocketAddr::new(ip, socket.local_addr().port()));
        let extension = terms.map_or(Extension::Absent, Extension::Terms);
        let floor =
            FloorLine { address: floor, params, extension, keys: own_key.map(CallKeys::of) };
        let mut sdp = CallSdp::new(Origin::new(random(), ip), voice, vec![self.voice], Some(floor));
        sdp.keys = self.sockets.keys.as_ref().map(|keys| keys.group_keys());
        sdp
    }

    /// Our answer to a participant's latest SDP, once any request in it has been decided.
    pub(super) fn answer(&self, id: LegId, peer: &Peer, requested: bool) -> Option<CallSdp> {
        let leg = self.legs.get(&id)?;
        let offered = floor_params(&leg.theirs);
        let stream = self.call.talkers().find(|&(talker, _)| talker == id).map(|(_, ssrc)| ssrc);
        let params = FloorParams {
            queueing: leg.joiner.queueing,
            priority: offered.priority.map(|_| leg.joiner.priority),
            granted: requested && offered.granted && stream.is_some(),
            implicit_request: requested,
            ssrc: requested.then(|| stream.unwrap_or_else(|| Ssrc(random() as u32))),
            floor_ssrc: offered.floor_ssrc.map(|_| self.source),
            no_floor_control: false,
        };
        let mut answer =
            self.describe(peer, params, leg.terms.clone(), leg.key).answering(&leg.theirs);
        answer.formats = vec![VoiceFormat { payload_type: leg.joiner.payload_type, ..self.voice }];
        if let Some(last) = &leg.ours {
            answer.origin = last.origin;
            answer.origin.version += u64::from(answer != *last);
        }
        Some(answer)
    }

    /// What we say of the call to a user who last knew it in the state `told`.
    pub(super) fn info(&self, user: &UserId, told: Urgency) -> McpttInfo {
        let domain = &self.services.domain;
        let indication =
            |state| [self.urgency, told].contains(&state).then_some(self.urgency == state);
        let caller = self.declared_by.as_ref().or(self.originator.as_ref());
        McpttInfo {
            session_type: Some(match self.group.kind {
                CallKind::Chat => SessionType::Chat,
                CallKind::Prearranged => SessionType::Prearranged,
            }),
            request_uri: Some(user.uri(domain)),
            calling_user: caller.map(|caller| caller.uri(domain)),
            calling_group: Some(self.handle.group.uri(domain)),
            emergency: indication(Urgency::Emergency),
            imminent_peril: indication(Urgency::ImminentPeril),
            broadcast: self.broadcaster.as_ref().map(|_| true),
            ..McpttInfo::default()
        }
    }
}
