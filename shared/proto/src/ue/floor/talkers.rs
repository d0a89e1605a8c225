//! Who is talking, as Taken, Idle and Release Multi Talker tell it, with T103 for each.

use std::time::{Duration, Instant};

use crate::deadline::ms;
use crate::wire::floor::{FloorMessage, Indicator, Kind};
use crate::{Domain, Ssrc, UserId};

/// T103: a talker from whom no voice comes for this long has stopped.
pub(in crate::ue) const END_OF_MEDIA: Duration = ms(4000);
const MAX_TALKERS: usize = 32;

/// What an announcement says of this user.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Named {
    Talking,
    NotTalking,
    Unsaid,
}

#[derive(Debug)]
struct Talker {
    user: UserId,
    stream: Option<Ssrc>,
    until: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Talkers(Vec<Talker>);

impl Talkers {
    pub(super) fn on_announcement(
        &mut self,
        message: &FloorMessage,
        domain: &Domain,
        me: &UserId,
        now: Instant,
    ) -> Named {
        let user = |uri: &str| domain.user(uri).ok();
        let indicator = message.indicator();
        match message.kind {
            // It ends the override alone. The Taken that follows names who is left.
            Kind::Idle if indicator.has(Indicator::DUAL_FLOOR) => Named::Unsaid,
            Kind::Idle => {
                self.clear();
                Named::NotTalking
            }
            Kind::Taken => {
                let listed = message.granted_users();
                let complete = listed.is_some()
                    || !indicator.has(Indicator::DUAL_FLOOR | Indicator::MULTI_TALKER);
                let listed = listed.into_iter().flatten().filter_map(|uri| user(uri));
                let newest = message.granted_party().and_then(user);
                let named: Vec<UserId> = listed.chain(newest.clone()).collect();
                self.0.retain(|talker| !complete || named.contains(&talker.user));
                for user in &named {
                    let stream = message.stream().filter(|_| Some(user) == newest.as_ref());
                    self.add(user, stream, now);
                }
                match (named.contains(me), complete) {
                    (true, _) => Named::Talking,
                    (false, true) => Named::NotTalking,
                    (false, false) => Named::Unsaid,
                }
            }
            _ => {
                let stopped = message.user().and_then(user);
                self.0.retain(|talker| Some(&talker.user) != stopped.as_ref());
                if stopped.as_ref() == Some(me) { Named::NotTalking } else { Named::Unsaid }
            }
        }
    }

    fn add(&mut self, user: &UserId, stream: Option<Ssrc>, now: Instant) {
        let until = now + END_OF_MEDIA;
        if let Some(known) = self.0.iter_mut().find(|talker| talker.user == *user) {
            (known.stream, known.until) = (stream.or(known.stream), until);
        } else if self.0.len() < MAX_TALKERS {
            self.0.push(Talker { user: user.clone(), stream, until });
        }
    }

    pub(super) fn heard(&mut self, stream: Ssrc, now: Instant) {
        for talker in self.0.iter_mut().filter(|t| t.stream.is_none_or(|own| own == stream)) {
            talker.until = now + END_OF_MEDIA;
        }
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn on_timer(&mut self, now: Instant) {
        self.0.retain(|talker| now < talker.until);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.0.iter().map(|talker| talker.until).min()
    }

    pub(super) fn users(&self) -> impl Iterator<Item = &UserId> {
        self.0.iter().map(|talker| &talker.user)
    }
}
