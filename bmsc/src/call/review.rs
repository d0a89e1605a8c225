//! The round of a call's sessions that finds what is due. It goes in steps, so that a crowd never
//! holds up the voice.

use std::time::{Duration, Instant};

use mcptt_proto::server::LegId;

use super::CallTask;

/// From the end of one round to the start of the next, and what each session adds to that.
const BETWEEN_ROUNDS: Duration = Duration::from_millis(250);
const FOR_A_SESSION: Duration = Duration::from_millis(25);
/// At the most. A change of key has two seconds.
const LONGEST_PAUSE: Duration = Duration::from_millis(1000);
/// With [`STEP_SESSIONS`], this takes a round of 10,000 through in two seconds.
const BETWEEN_STEPS: Duration = Duration::from_millis(25);
/// The most sessions that a step looks at, and the most that it sends a request or ends.
const STEP_SESSIONS: usize = 128;
const STEP_REQUESTS: usize = 8;

#[derive(Debug)]
pub(super) struct Review {
    /// Where the next step begins.
    from: LegId,
    pub(super) due: Instant,
    /// There is news to tell, so the steps of this round follow each other with no pause.
    pub(super) hurried: bool,
}

impl Review {
    pub(super) fn after_a_round(now: Instant) -> Self {
        Self { from: LegId(0), due: now + BETWEEN_ROUNDS, hurried: false }
    }
}

impl CallTask {
    /// Begins a round at once, since every participant may have something to learn.
    pub(super) fn review_sessions(&mut self, now: Instant) {
        self.review = Review { from: LegId(0), due: now, hurried: true };
        self.continue_review(now);
    }

    /// Ends the sessions that have lapsed, and sends the refreshes and the news that are due.
    pub(super) fn continue_review(&mut self, now: Instant) {
        let Review { from, hurried, .. } = self.review;
        let group_key = self.sockets.keys.as_ref().map(|keys| keys.latest());
        if let Some(keys) = &mut self.sockets.keys {
            let all_have_it = || self.legs.values().all(|leg| leg.session.group_key == group_key);
            keys.review_changeover(|| from == LegId(0) && all_have_it(), now);
        }
        let (mut lapsed, mut questions) = (Vec::new(), Vec::new());
        let pause = BETWEEN_ROUNDS + FOR_A_SESSION * self.legs.len() as u32;
        self.review = Review { due: now + pause.min(LONGEST_PAUSE), ..Review::after_a_round(now) };
        for (seen, (&id, leg)) in self.legs.range_mut(from..).enumerate() {
            let is_busy = lapsed.len() + questions.len() == STEP_REQUESTS;
            if is_busy || seen == STEP_SESSIONS {
                let (due, hurried) = (now + BETWEEN_STEPS, hurried || is_busy);
                self.review = Review { from: id, due, hurried };
                break;
            }
            match leg.session.lapse(self.sockets.addresses.kept_alive(id), now) {
                Some(reason) => lapsed.push((leg.joiner.user.clone(), reason)),
                None => questions
                    .extend(leg.session.question(self.urgency, group_key, now).map(|q| (id, q))),
            }
        }
        lapsed.into_iter().for_each(|(user, reason)| self.remove(&user, reason, now));
        questions.into_iter().for_each(|(id, question)| self.ask(id, question));
    }
}
