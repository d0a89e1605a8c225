//! Puts the arbiter's decisions into floor messages.

use std::time::{Duration, Instant};

use super::{Arbiter, Decision, Talker};
use crate::Priority;
use crate::server::{FloorSettings, LegId};
use crate::terms::Urgency;
use crate::wire::continuity::Role;
use crate::wire::floor::{
    DenyCause, Field, FloorMessage, Indicator, Kind, NOT_QUEUED, RevokeCause,
};

/// A queue position that is there, but too far back to be told.
const POSITION_WITHHELD: u8 = 255;

fn seconds(time: Duration) -> Field {
    Field::Duration(time.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX))
}

fn rejection(cause: u16) -> Field {
    Field::RejectCause { cause, phrase: String::new() }
}

impl Arbiter {
    /// Floor Granted to a talker, and Floor Taken to all the others.
    pub(super) fn confirm(&mut self, leg: LegId, now: Instant) {
        self.tell_talker(leg, now);
        let message = self.state(Some(leg));
        self.announce(message, Some(leg));
    }

    /// Floor Granted; or Floor Revoke again, for one who is being revoked.
    pub(super) fn tell_talker(&mut self, leg: LegId, now: Instant) {
        let Some(talker) = self.talkers.iter().find(|talker| talker.leg == leg) else { return };
        if let Some(revocation) = talker.revocation {
            return self.tell_revoked(leg, revocation.cause, now);
        }
        let spoken = talker.first_voice.map_or(Duration::ZERO, |first| now - first);
        let left = self.settings.max_talk.map_or(Duration::MAX, |max| max.saturating_sub(spoken));
        let fields =
            vec![seconds(left), Field::Ssrc(talker.stream), Field::Priority(talker.rank.priority)];
        self.answer(leg, Kind::Granted, fields);
    }

    pub(super) fn tell_revoked(&mut self, leg: LegId, cause: RevokeCause, now: Instant) {
        let retry_after = self.members.get(&leg).and_then(|member| self.barred_for(member, now));
        let fields = [rejection(cause as u16)].into_iter().chain(retry_after.map(seconds));
        self.answer(leg, Kind::Revoke, fields.collect());
    }

    pub(super) fn deny(&mut self, leg: LegId, cause: DenyCause) {
        self.answer(leg, Kind::Deny, vec![rejection(cause as u16)]);
    }

    pub(super) fn tell_position(&mut self, leg: LegId) {
        let found = (1..).zip(&self.queue).find(|(_, queued)| queued.leg == leg);
        let (position, priority) = found.map_or((NOT_QUEUED, Priority(0)), |(place, queued)| {
            let told = u8::try_from(place).ok().filter(|&told| told <= FloorSettings::MAX_QUEUE);
            (told.unwrap_or(POSITION_WITHHELD), queued.rank.priority)
        });
        self.answer(leg, Kind::PositionInfo, vec![Field::QueueInfo { position, priority }]);
    }

    /// Floor Taken or Floor Idle, as an answer to one participant who is not talking.
    pub(in crate::server) fn tell_state(&mut self, leg: LegId) {
        if !self.is_talker(leg) {
            let message = self.state(None);
            self.decisions.push(Decision::Answer(leg, message));
        }
    }

    pub(super) fn announce_state(&mut self) {
        let message = self.state(None);
        self.announce(message, None);
    }

    /// A Floor Idle with the dual floor bit ends the override alone (clause 6.3.6).
    pub(super) fn announce_override_ended(&mut self) {
        let indicator = Field::Indicator(self.indicator() | Indicator::DUAL_FLOOR);
        let message = FloorMessage::new(Kind::Idle, self.source, [self.number(), indicator]);
        self.announce(message, None);
    }

    pub(super) fn announce_one_ended(&mut self, ended: &Talker) {
        let (user, stream) = (Field::UserId(self.uri(ended.leg)), Field::Ssrc(ended.stream));
        let fields = [user, stream, Field::Indicator(self.indicator()), self.number()];
        self.announce(FloorMessage::new(Kind::ReleaseMultiTalker, self.source, fields), None);
    }

    /// Floor Idle; or a Floor Taken that names the overriding talker, else `about`, else the latest.
    fn state(&mut self, about: Option<LegId>) -> FloorMessage {
        let (number, indicator) = (self.number(), Field::Indicator(self.indicator()));
        let named =
            self.talkers.iter().max_by_key(|t| (t.role == Role::Overriding, Some(t.leg) == about));
        let Some(named) = named else {
            return FloorMessage::new(Kind::Idle, self.source, [number, indicator]);
        };
        let mut fields = vec![
            Field::GrantedParty(self.uri(named.leg)),
            Field::PermissionToRequest(!self.settings.broadcast),
            number,
            indicator,
            Field::Ssrc(named.stream),
        ];
        let multi_talker = self.settings.max_talkers > 1;
        if multi_talker || self.is_dual() {
            fields
                .push(Field::GrantedUsers(self.talkers.iter().map(|t| self.uri(t.leg)).collect()));
        }
        if multi_talker && self.talkers.len() > 1 {
            fields.push(Field::Ssrcs(self.talkers.iter().map(|talker| talker.stream).collect()));
        }
        FloorMessage::new(Kind::Taken, self.source, fields)
    }

    fn answer(&mut self, leg: LegId, kind: Kind, mut fields: Vec<Field>) {
        let Some(member) = self.members.get(&leg) else { return };
        fields.extend(member.track.clone().map(Field::TrackInfo));
        fields.push(Field::Indicator(self.indicator()));
        if member.rights.numbered {
            fields.push(self.number());
        }
        self.decisions.push(Decision::Answer(leg, FloorMessage::new(kind, self.source, fields)));
    }

    fn announce(&mut self, message: FloorMessage, except: Option<LegId>) {
        let answers = std::mem::take(&mut self.finished);
        self.decisions.push(Decision::Announce { message, except, answers });
    }

    fn number(&mut self) -> Field {
        self.sequence = self.sequence.wrapping_add(1);
        Field::Sequence(self.sequence)
    }

    fn uri(&self, leg: LegId) -> String {
        self.members.get(&leg).map(|member| member.rights.uri.clone()).unwrap_or_default()
    }

    fn indicator(&self) -> Indicator {
        let FloorSettings { broadcast, queueing, max_talkers, .. } = self.settings;
        Indicator::from(self.urgency).when(!broadcast || self.urgency != Urgency::Normal)
            | Indicator::BROADCAST.when(broadcast)
            | Indicator::QUEUEING.when(queueing)
            | Indicator::DUAL_FLOOR.when(self.is_dual())
            | Indicator::MULTI_TALKER.when(max_talkers > 1)
    }
}
