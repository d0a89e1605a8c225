//! How other tasks speak to a call.

use std::net::SocketAddr;
use std::sync::Arc;

use mcptt_net::sip::{Incoming, Method, Peer, Response};
use mcptt_proto::body::ListeningStatus;
use mcptt_proto::{GroupId, Tmgi, UserId};
use tokio::sync::{mpsc, oneshot};

use super::{CallView, Proposal};
use crate::bearer::{BearerHandle, Outlet};
use crate::directory::Group;
use crate::events::Departure;
use crate::refusal::Refusal;
use crate::services::Services;
use crate::signalling::Notice;

/// A member's INVITE.
#[derive(Debug)]
pub(crate) struct Join {
    pub(crate) user: UserId,
    pub(crate) incoming: Incoming,
    pub(crate) proposal: Proposal,
    pub(crate) coverage: Vec<BearerHandle>,
}

/// A member to invite, and where it has registered.
#[derive(Debug)]
pub(crate) struct Invitee {
    pub(crate) user: UserId,
    pub(crate) peer: Peer,
    pub(crate) contact: String,
    pub(crate) identity: String,
    pub(crate) coverage: Vec<BearerHandle>,
}

#[derive(Debug)]
pub(crate) enum Command {
    /// With those to invite, if it starts a prearranged call.
    Join(Box<Join>, Vec<Invitee>),
    Invite(Box<Invitee>),
    InDialog(UserId, Box<(Incoming, Proposal)>),
    /// A listening report about this call, in a MESSAGE.
    Report(UserId, Box<Incoming>, ListeningStatus),
    Coverage {
        user: UserId,
        bearer: BearerHandle,
        covered: bool,
    },
    /// A user has registered on another connection, or as a client that may have restarted.
    Registered {
        user: UserId,
        peer: Option<Peer>,
        is_new: bool,
    },
    Dismiss {
        user: UserId,
        reason: Departure,
    },
    Configure(Arc<Group>),
    /// The subchannel with this voice address.
    Lend(Box<Outlet>, SocketAddr),
    Recall(Tmgi),
    Revoke,
    /// Not answered until the call has a participant.
    View(oneshot::Sender<CallView>),
    /// Brings the usage records of its sessions up to date.
    Checkpoint(oneshot::Sender<()>),
    End,
    /// Holds the floor at the next pause between bursts, and then gives the number of participants.
    Pause(oneshot::Sender<usize>),
    /// Ends it, since another node has the group.
    Moved,
}

impl Command {
    /// Answers for a call that is not there.
    pub(crate) fn decline(self, services: &Services) {
        match self {
            Self::Join(join, _) => services.notify(Notice::Unserved(Box::new(join.incoming))),
            Self::InDialog(_, request) => {
                // The Unmap that ends a call draws this report, which then crosses our BYE.
                let (incoming, Proposal { offer, report, .. }) = *request;
                let only_leaves = *incoming.request.method() == Method::Update
                    && offer.is_none()
                    && report.is_some_and(|status| !status.listening);
                incoming.respond(Response::new(if only_leaves { 200 } else { 481 }));
            }
            Self::Report(_, incoming, status) if status.listening => {
                services.refuse(*incoming, Refusal::NotInCall);
            }
            Self::Report(_, incoming, _) => drop(incoming.respond(Response::new(200))),
            _ => {}
        }
    }
}

/// The queue has no limit of its own: the SIP endpoint bounds the requests that await an answer.
#[derive(Debug, Clone)]
pub(crate) struct CallHandle {
    pub(crate) group: GroupId,
    /// The user part of its session identity.
    pub(crate) name: Arc<str>,
    pub(super) commands: mpsc::UnboundedSender<Command>,
    pub(super) services: Arc<Services>,
}

impl CallHandle {
    pub(crate) fn send(&self, command: Command) {
        if let Err(unsent) = self.commands.send(command) {
            unsent.0.decline(&self.services);
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.commands.is_closed()
    }

    pub(crate) async fn checkpoint(&self) {
        let (reply, done) = oneshot::channel();
        self.send(Command::Checkpoint(reply));
        _ = done.await;
    }

    pub(crate) async fn view(&self) -> Option<CallView> {
        let (reply, view) = oneshot::channel();
        self.send(Command::View(reply));
        view.await.ok()
    }
}
