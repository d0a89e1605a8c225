//! A group's SIP requests that await their responses. None of them holds up another.

use std::pin::Pin;
use std::task::{self, Poll};
use std::time::Duration;

use mcptt_net::sip::{Outgoing, Request};
use mcptt_proto::terms::Urgency;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Group;
use super::setup::Attempt;
use crate::ControlError;
use crate::context::Link;
use crate::signalling::Outcome;

pub(super) enum Purpose {
    /// Joins or starts a call.
    Invite(Box<Attempt>),
    /// A re-INVITE that makes the call more urgent.
    Upgrade(Urgency),
    /// A re-INVITE that makes it normal again.
    Downgrade(oneshot::Sender<Result<(), ControlError>>),
    /// An UPDATE that shows the session to be alive, and where we are.
    Refresh,
    Report,
}

pub(super) struct Sent {
    pub(super) purpose: Purpose,
    /// That of the link which it left on.
    pub(super) epoch: u64,
    outgoing: Outgoing,
    deadline: Instant,
}

/// Dropping a request cancels it, if it is an INVITE.
#[derive(Default)]
pub(super) struct Transactions(Vec<Sent>);

impl Transactions {
    pub(super) fn poll(&mut self, cx: &mut task::Context) -> Poll<(Sent, Outcome)> {
        for index in 0..self.0.len() {
            if let Poll::Ready(outcome) = Pin::new(&mut self.0[index].outgoing).poll(cx) {
                return Poll::Ready((self.0.remove(index), outcome));
            }
        }
        Poll::Pending
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.0.iter().map(|sent| sent.deadline).min()
    }

    pub(super) fn pop_overdue(&mut self, now: Instant) -> Option<Sent> {
        let index = self.0.iter().position(|sent| sent.deadline <= now)?;
        Some(self.0.remove(index))
    }

    pub(super) fn any(&self, matches: impl Fn(&Purpose) -> bool) -> bool {
        self.0.iter().any(|sent| matches(&sent.purpose))
    }

    pub(super) fn abandon(&mut self, matches: impl Fn(&Purpose) -> bool) {
        self.0.retain(|sent| !matches(&sent.purpose));
    }
}

impl Group {
    pub(super) fn send(&mut self, link: &Link, request: Request, purpose: Purpose, wait: Duration) {
        let outgoing = self.context.request(&link.peer, request);
        let deadline = Instant::now() + wait;
        self.transactions.0.push(Sent { purpose, epoch: link.epoch, outgoing, deadline });
    }

    pub(super) fn on_outcome(&mut self, Sent { purpose, epoch, .. }: Sent, outcome: Outcome) {
        // Only a server that has restarted, or dropped our registration, challenges us here.
        if outcome.as_ref().is_ok_and(|response| response.status() == 401) {
            self.context.doubt(epoch);
        }
        match purpose {
            Purpose::Invite(attempt) => self.on_invite_outcome(*attempt, outcome),
            Purpose::Upgrade(urgency) => self.on_upgrade_outcome(urgency, epoch, outcome),
            Purpose::Downgrade(reply) => {
                drop(reply.send(self.on_downgrade_outcome(epoch, outcome)))
            }
            Purpose::Refresh => self.on_refresh_outcome(epoch, outcome),
            Purpose::Report => self.on_report_outcome(epoch, outcome),
        }
    }
}
