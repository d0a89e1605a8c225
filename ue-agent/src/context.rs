//! What the tasks of one agent share.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use mcptt_net::interface::Interface;
use mcptt_net::sip::{Endpoint, Peer, Target};
use mcptt_net::telemetry::Drops;
use mcptt_net::udp::Socket;
use mcptt_proto::{GroupId, Ssrc, Tmgi, UserId};
use tokio::sync::{Notify, broadcast, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::audio::Recorder;
use crate::group::GroupHandle;
use crate::off_network::Crew;
use crate::page::Pages;
use crate::stations::Seat;
use crate::{AgentEvent, BearerStatus, Config};

/// Events that a slow reader may fall behind by.
const EVENT_QUEUE: usize = 1024;

/// Names a recorded burst by its group and stream.
pub(crate) type BurstRecorder = Recorder<(GroupId, Ssrc)>;

/// A registration, and the connection that it was made on.
#[derive(Debug, Clone)]
pub(crate) struct Link {
    pub(crate) peer: Peer,
    pub(crate) server: String,
    /// Counts from 1, and rises with each new connection or address, but not with a refresh.
    pub(crate) epoch: u64,
    /// When the first REGISTER with its Call-ID left. The bearers have been announced since.
    pub(crate) since: Instant,
}

/// What the groups need to know of the announced bearers.
#[derive(Debug, Default)]
pub(crate) struct Radio {
    pub(crate) interface: Option<Interface>,
    /// The sender of each source-specific bearer.
    pub(crate) sources: HashMap<Tmgi, IpAddr>,
    /// Whom reports go to, if an announcement has said.
    pub(crate) identity: Option<String>,
    pub(crate) status: Vec<BearerStatus>,
}

/// One registration, through which all that the agent has is reached too.
#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) common: Arc<Common>,
    /// Set once the server has turned out to be this node of a cluster.
    pub(crate) node: OnceLock<Target>,
    pub(crate) seats: Seat,
    /// `None` without a password.
    pub(crate) login: Mutex<Option<mcptt_net::sip::Login>>,
    /// The link, or why there is none.
    pub(crate) link: watch::Sender<Result<Link, String>>,
    /// The latest epoch whose link a group has found dead, or forgotten by the server.
    pub(crate) doubted: watch::Sender<u64>,
    /// The server refused the last try to connect, as it does when a crowd comes at once.
    pub(crate) is_turned_away: AtomicBool,
    /// Asks for the registration and the affiliations to be sent again.
    pub(crate) refresh: Notify,
}

impl Deref for Context {
    type Target = Common;

    fn deref(&self) -> &Common {
        &self.common
    }
}

#[derive(Debug)]
pub(crate) struct Common {
    pub(crate) config: Config,
    pub(crate) user: UserId,
    pub(crate) client_id: String,
    /// The groups that can go off-network.
    pub(crate) crews: HashMap<GroupId, Crew>,
    pub(crate) endpoint: Endpoint,
    /// Every registration that is kept up. Each one's task holds it.
    pub(crate) stations: Mutex<Vec<Weak<Context>>>,
    pub(crate) station_tasks: Mutex<JoinSet<()>>,
    pub(crate) stopping: watch::Sender<bool>,
    /// Marked whenever any of them gains or loses its link.
    pub(crate) links_changed: watch::Sender<()>,
    /// Announcements older than this came from a server that has since restarted.
    pub(crate) restarted: watch::Sender<Instant>,
    pub(crate) groups: Mutex<Vec<GroupHandle>>,
    /// The group of each Call-ID that is set up or being set up.
    pub(crate) dialogs: Mutex<HashMap<String, GroupId>>,
    pub(crate) radio: Mutex<Radio>,
    pub(crate) speaker: Option<(Socket, SocketAddr)>,
    pub(crate) recorder: Mutex<Option<BurstRecorder>>,
    pub(crate) pages: Pages,
    pub(crate) drops: Drops,
    /// Made for the first reader, since most agents in a crowd have none.
    pub(crate) events: OnceLock<broadcast::Sender<AgentEvent>>,
}

impl Context {
    pub(crate) fn link(&self) -> Option<Link> {
        self.link.borrow().as_ref().ok().cloned()
    }

    /// Has the link of this epoch replaced, if it is still in use.
    pub(crate) fn doubt(&self, epoch: u64) {
        self.doubted.send_modify(|doubted| *doubted = epoch.max(*doubted));
    }

    pub(crate) fn set_link(&self, link: Result<Link, String>) {
        _ = self.link.send_replace(link);
        self.links_changed.send_replace(());
    }
}

impl Common {
    pub(crate) fn group(&self, id: &GroupId) -> Option<GroupHandle> {
        lock(&self.groups).iter().find(|group| group.id == *id).cloned()
    }

    pub(crate) fn emit(&self, event: AgentEvent) {
        if let Some(events) = self.events.get() {
            let _ = events.send(event);
        }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<AgentEvent> {
        self.events.get_or_init(|| broadcast::Sender::new(EVENT_QUEUE)).subscribe()
    }
}

/// Locks a mutex whose contents stay sound even if another holder panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sleeps until `deadline`, or for ever if there is none.
pub(crate) async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
