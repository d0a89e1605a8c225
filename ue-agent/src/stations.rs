//! An agent's registrations. It has one, unless its groups are owned by several nodes of a cluster.

use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mcptt_net::sip::cluster::Owner;
use mcptt_net::sip::{Method, Peer, Request, Target, enquiry};
use mcptt_proto::GroupId;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::agent::login_of;
use crate::context::{Common, Context, Link, lock};
use crate::registration::Registration;

/// A node that owns none of our groups is left after about this long.
const IDLE: Duration = Duration::from_secs(5);
/// How many of the configured servers are asked at once who owns a group, and for how long.
const ASKED_AT_ONCE: usize = 2;
const ASKING_TIME: Duration = Duration::from_millis(700);

/// Held by each group that uses a registration.
pub(crate) type Seat = Arc<()>;

impl Context {
    /// With no `node`, it tries the configured servers.
    pub(crate) fn new(common: Arc<Common>, node: Option<Target>) -> Arc<Self> {
        let reason =
            if common.config.server.is_empty() { "no server is set" } else { "connecting" };
        Arc::new(Self {
            node: node.map_or_else(OnceLock::new, OnceLock::from),
            login: Mutex::new(login_of(&common.config, &common.user)),
            link: watch::Sender::new(Err(reason.to_owned())),
            doubted: watch::Sender::new(0),
            is_turned_away: false.into(),
            refresh: Notify::new(),
            seats: Seat::default(),
            common,
        })
    }

    pub(crate) fn is_in_a_cluster(&self) -> bool {
        self.node.get().is_some()
    }

    /// The registration with this node, which is begun if there is none.
    pub(crate) fn station_at(&self, node: &Target) -> (Arc<Self>, Seat) {
        let mut stations = lock(&self.stations);
        let known = stations
            .iter()
            .filter_map(Weak::upgrade)
            .find(|station| station.node.get() == Some(node));
        let station = known.unwrap_or_else(|| {
            let station = Self::new(self.common.clone(), Some(node.clone()));
            stations.push(Arc::downgrade(&station));
            let mut tasks = lock(&self.station_tasks);
            while tasks.try_join_next().is_some() {}
            tasks.spawn(station.clone().stay_registered());
            station
        });
        let seat = station.seats.clone();
        (station, seat)
    }

    /// One that has a link, if any has.
    pub(crate) fn any_station(self: &Arc<Self>) -> (Arc<Self>, Seat) {
        let stations = lock(&self.stations);
        let best = stations
            .iter()
            .filter_map(Weak::upgrade)
            .min_by_key(|station| station.link.borrow().is_err());
        let station = best.unwrap_or_else(|| self.clone());
        let seat = station.seats.clone();
        (station, seat)
    }

    /// Until no group needs it, or the agent stops. Then it logs off.
    pub(crate) async fn stay_registered(self: Arc<Self>) {
        let (mut registration, mut stopping) =
            (Registration::new(self.clone()), self.stopping.subscribe());
        tokio::select! {
            () = registration.run() => {}
            () = self.needless() => {}
            _ = stopping.wait_for(|stopping| *stopping) => {}
        }
        registration.end().await;
    }

    async fn needless(self: &Arc<Self>) {
        loop {
            sleep(IDLE).await;
            let mut stations = lock(&self.stations);
            let is_another = |other: &Weak<Self>| other.as_ptr() != Arc::as_ptr(self);
            let mut others =
                stations.iter().filter(|other| is_another(other)).filter_map(Weak::upgrade);
            if Arc::strong_count(&self.seats) == 1
                && others.any(|other| other.link.borrow().is_ok())
            {
                return stations.retain(is_another);
            }
        }
    }

    /// Asks other nodes who owns a group. Gives the first answer with an epoch above `known`.
    pub(crate) async fn locate(self: Arc<Self>, group: GroupId, known: u64) -> Option<Owner> {
        let linked = Vec::from_iter(
            self.links()
                .into_iter()
                .map(|(station, link)| (station.node.get().cloned(), link.peer)),
        );
        let is_known = |server: &Target| {
            self.node.get() == Some(server)
                || linked.iter().any(|(node, _)| node.as_ref() == Some(server))
        };
        let others = fastrand::choose_multiple(
            self.config.server.iter().filter(|server| !is_known(server)),
            ASKED_AT_ONCE,
        );
        let places = linked
            .iter()
            .map(|(_, peer)| Ok(peer.clone()))
            .chain(others.into_iter().cloned().map(Err));
        let ask = |place| self.ask_for_owner(place, group.clone());
        let mut answers: FuturesUnordered<_> = places.map(ask).collect();
        let newer = async {
            loop {
                if let Some(owner) = answers.next().await?.filter(|owner| owner.epoch > known) {
                    return Some(owner);
                }
            }
        };
        timeout(ASKING_TIME, newer).await.ok()?
    }

    /// On a connection that we have, or else on one to this server. It changes nothing there.
    async fn ask_for_owner(&self, place: Result<Peer, Target>, group: GroupId) -> Option<Owner> {
        let peer = match place {
            Ok(peer) => peer,
            Err(server) => self.endpoint.connect(&server).await.ok()?,
        };
        let (domain, user) = (&self.config.domain, self.user_uri());
        let mut request = Request::new(Method::Register, &format!("sip:{domain}"), &user, &user)
            .with(enquiry::GROUP, group.uri(domain));
        let mut response = self.endpoint.request(&peer, request.again()).await.ok()?;
        if let Some(mut login) = login_of(&self.config, &self.user)
            && login.take_challenge(&response)
        {
            let mut signed = request.again();
            login.sign(&mut signed);
            response = self.endpoint.request(&peer, signed).await.ok()?;
        }
        Owner::named_in(&response)
    }
}

impl Common {
    fn all_stations(&self) -> Vec<Arc<Context>> {
        lock(&self.stations).iter().filter_map(Weak::upgrade).collect()
    }

    /// Every registration that stands.
    pub(crate) fn links(&self) -> Vec<(Arc<Context>, Link)> {
        self.all_stations()
            .into_iter()
            .filter_map(|station| station.link().map(|link| (station, link)))
            .collect()
    }

    /// Has every registration and its affiliations sent again.
    pub(crate) fn refresh_all(&self) {
        self.all_stations().iter().for_each(|station| station.refresh.notify_one());
    }
}
