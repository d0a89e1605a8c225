//! In a cluster, follows a group to the node with the highest epoch, and drops the rest.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use mcptt_net::sip::cluster::{OWNER, Owner};
use mcptt_net::sip::{Method, enquiry};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::continuity::ContinuityMessage;
use tokio::time::Instant;

use super::Group;
use super::setup::Setup;
use crate::backoff::Backoff;

/// The time that a new registration has before the other nodes are asked again.
const SETTLING: Duration = Duration::from_millis(700);
/// After this long with no call, a lower epoch is believed: etcd may have been made anew.
const FORGET_EPOCH: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Ownership {
    /// The highest that signalling has named.
    pub(super) epoch: u64,
    /// There is a sign that the group has moved.
    pub(super) is_in_doubt: bool,
    pub(super) search: Option<BoxFuture<'static, Option<Owner>>>,
    pub(super) search_at: Option<Instant>,
    /// The session that the next one takes over from, and when that ended.
    pub(super) last_session: Option<(String, Instant)>,
    backoff: Backoff,
}

impl Group {
    pub(super) fn advance_ownership(&mut self, now: Instant) {
        let ownership = &mut self.ownership;
        ownership.search_at.take_if(|due| *due <= now);
        if !self.context.is_in_a_cluster()
            || ownership.search.is_some()
            || ownership.search_at.is_some()
        {
            return;
        }
        if std::mem::take(&mut ownership.is_in_doubt) || self.context.link.borrow().is_err() {
            let known = self.known_epoch();
            self.ownership.search =
                Some(self.context.clone().locate(self.id.clone(), known).boxed());
        } else {
            ownership.backoff = Backoff::default();
        }
    }

    fn known_epoch(&self) -> u64 {
        let is_long_over = self
            .ownership
            .last_session
            .as_ref()
            .is_some_and(|(_, ended)| ended.elapsed() > FORGET_EPOCH);
        if is_long_over { 0 } else { self.ownership.epoch }
    }

    pub(super) fn on_search_outcome(&mut self, owner: Option<Owner>) {
        self.ownership.search = None;
        self.ownership.search_at = Some(Instant::now() + self.ownership.backoff.next());
        let Some(owner) = owner else { return };
        let before = self.context.clone();
        if self.on_owner(&owner)
            && before.node.get() != Some(&owner.node)
            && let Some(link) = before.link()
        {
            // The node that we leave may be cut off, with the rest of the group still on it.
            let (domain, service) = (&before.config.domain, before.config.domain.mcptt_uri());
            let sighting = before.service_request(Method::Message, &service, &service);
            before.request(
                &link.peer,
                sighting.with(enquiry::GROUP, self.id.uri(domain)).with(OWNER, &owner),
            );
        }
    }

    /// Returns `false` if a later owner is known.
    pub(super) fn on_owner(&mut self, owner: &Owner) -> bool {
        if owner.epoch < self.known_epoch() {
            return false;
        }
        self.ownership.epoch = owner.epoch;
        if self.context.node.get().is_some_and(|node| *node != owner.node) {
            tracing::info!(node = %owner.node, epoch = owner.epoch, "the group has another owner");
            self.hold_running_press();
            self.hang_up("the call has moved to another node");
            self.transactions.abandon(|_| true);
            self.route_dialog(None);
            (self.context, self.seat) = self.context.station_at(&owner.node);
            self.setup = Setup::default();
            (self.ownership.search, self.ownership.search_at) =
                (None, Some(Instant::now() + SETTLING));
        }
        true
    }

    /// Any user on the bearer could have made a Map, so one with a higher epoch only makes us ask.
    pub(super) fn note_map(&mut self, datagram: &[u8]) {
        let is_later = |control: &Control| matches!(control, Control::Continuity(_, ContinuityMessage::Epoch(epoch)) if *epoch > self.ownership.epoch);
        self.ownership.is_in_doubt |= self.context.is_in_a_cluster()
            && Control::parse_all(datagram).is_ok_and(|all| all.iter().any(is_later));
    }
}
