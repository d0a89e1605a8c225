//! The announced bearers: listens to each general purpose subchannel and reports on it
//! (TS 24.379 clause 14.3).

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::future::join_all;
use mcptt_net::interface::Changes;
use mcptt_net::sip::{self, Requests};
use mcptt_net::telemetry::Port;
use mcptt_proto::Tmgi;
use mcptt_proto::body::{AnnouncedBearer, Announcement, GeneralPurpose, ListeningStatus};
use mcptt_proto::srtp::{Flow, Opener};
use mcptt_proto::ue::{Coverage, CoverageEvent};
use tokio::time::Instant;

use crate::context::{Context, Link, lock, until};
use crate::group::Command;
use crate::receive::{Reading, Source, Subscription, ready_if};
use crate::signalling::{Outcome, PATIENCE, answer_to};
use crate::{AgentEvent, BearerStatus, inbox};

/// The most bearers that are remembered.
const MAX_BEARERS: usize = 256;

struct Bearer {
    announced: Instant,
    general_purpose: Option<GeneralPurpose>,
    subscription: Option<Subscription>,
    /// Where the general purpose subchannel has a key.
    opener: Option<Opener>,
    /// The server has yet to be told whether we hear it.
    report_due: bool,
}

/// Gives its bearer, and whether some server has not answered.
type Report = Pin<Box<dyn Future<Output = (Tmgi, bool)> + Send>>;

pub(crate) struct Bearers {
    context: Arc<Context>,
    known: BTreeMap<Tmgi, Bearer>,
    coverage: Coverage,
}

impl Bearers {
    pub(crate) fn new(context: Arc<Context>) -> Self {
        Self { context, known: BTreeMap::new(), coverage: Coverage::default() }
    }

    /// Also takes the server's requests, since announcements are among them.
    pub(crate) async fn run(mut self, mut requests: Requests) {
        let context = self.context.clone();
        let (mut link, mut restarted) =
            (context.links_changed.subscribe(), context.restarted.subscribe());
        let mut changes = Changes::subscribe();
        // One at a time, so that they arrive in order.
        let mut report: Option<Report> = None;
        loop {
            let deadline = self.coverage.deadline().map(Instant::from_std);
            tokio::select! {
                Some(incoming) = requests.recv() => inbox::take(&context, &mut self, incoming),
                () = poll_fn(|cx| ready_if(self.read(&mut Reading::WhenReady(cx)))) => {}
                () = until(deadline) => {}
                () = changes.next() => self.repair(),
                Ok(()) = link.changed() => {
                    report = None;
                    for (tmgi, bearer) in &mut self.known {
                        bearer.report_due |= self.coverage.is_heard(*tmgi);
                    }
                    self.repair();
                }
                Ok(()) = restarted.changed() => self.forget_before(*restarted.borrow_and_update()),
                Some((tmgi, is_unanswered)) = async { Some(report.as_mut()?.await) } => {
                    report = None;
                    if let Some(bearer) = self.known.get_mut(&tmgi) {
                        bearer.report_due |= is_unanswered;
                    }
                }
            }
            let now = std::time::Instant::now();
            if self.coverage.deadline().is_some_and(|deadline| deadline <= now) {
                self.read(&mut Reading::Now);
                self.coverage.on_timer(now);
            }
            while let Some(event) = self.coverage.poll() {
                self.on_coverage(event);
            }
            report = report.or_else(|| self.next_report());
        }
    }

    pub(crate) fn announce(&mut self, announcement: Announcement) {
        announcement.cancelled.into_iter().for_each(|tmgi| self.cancel(tmgi));
        for bearer in announcement.bearers {
            if self.known.len() < MAX_BEARERS || self.known.contains_key(&bearer.tmgi) {
                self.store(bearer);
            } else {
                tracing::warn!(tmgi = %bearer.tmgi, "ignored: the limit is {MAX_BEARERS} bearers");
            }
        }
        self.show();
    }

    fn store(&mut self, AnnouncedBearer { tmgi, general_purpose, .. }: AnnouncedBearer) {
        let announced = Instant::now();
        // Each node of a cluster has its own key for the same subchannel.
        let but_the_key = |told: Option<GeneralPurpose>| {
            told.map(|told| (GeneralPurpose { key: None, ..told }, told.key.is_some()))
        };
        if let Some(known) = self.known.get_mut(&tmgi)
            && but_the_key(known.general_purpose) == but_the_key(general_purpose)
        {
            if let Some((opener, key)) =
                known.opener.as_mut().zip(general_purpose.and_then(|g| g.key))
            {
                opener.add(&[key]);
            }
            // A server that announces again may have forgotten our report.
            known.report_due |= self.coverage.is_heard(tmgi);
            known.announced = announced;
            return;
        }
        self.known.remove(&tmgi);
        match general_purpose.and_then(|subchannel| subchannel.source) {
            Some(source) => lock(&self.context.radio).sources.insert(tmgi, source),
            None => lock(&self.context.radio).sources.remove(&tmgi),
        };
        match general_purpose {
            Some(subchannel) => self.coverage.announce(tmgi, subchannel.beacon, announced.into()),
            None => self.coverage.cancel(tmgi),
        }
        let subscription =
            general_purpose.map(|g| Subscription::new(&self.context, tmgi, g.address));
        let report_due = self.coverage.is_heard(tmgi);
        let opener =
            general_purpose.and_then(|g| g.key).map(|key| Opener::new(Flow::Shared, &[key]));
        self.known
            .insert(tmgi, Bearer { announced, general_purpose, subscription, opener, report_due });
        self.tell_groups(|| Command::BearerAnnounced);
    }

    fn cancel(&mut self, tmgi: Tmgi) {
        if self.known.remove(&tmgi).is_some() {
            if self.coverage.is_heard(tmgi) {
                self.context.emit(AgentEvent::Coverage { tmgi, heard: false });
            }
            self.coverage.cancel(tmgi);
            lock(&self.context.radio).sources.remove(&tmgi);
            self.tell_groups(|| Command::BearerLost(tmgi));
        }
    }

    fn forget_before(&mut self, restart: Instant) {
        let old = self.known.iter().filter(|(_, bearer)| bearer.announced < restart);
        let old: Vec<_> = old.map(|(tmgi, _)| *tmgi).collect();
        old.into_iter().for_each(|tmgi| self.cancel(tmgi));
        self.show();
    }

    fn repair(&mut self) {
        for subscription in self.known.values_mut().filter_map(|b| b.subscription.as_mut()) {
            subscription.repair(&self.context);
        }
        self.show();
    }

    fn read(&mut self, reading: &mut Reading) -> bool {
        let Self { context, known, coverage } = self;
        let (mut any, mut buffer) = (false, Vec::new());
        for Bearer { subscription, opener, .. } in known.values_mut() {
            let Some(source) = subscription else { continue };
            any |= source.read_dry(reading, (&context.drops, Port::Multicast), |datagram, _| {
                let datagram = match opener {
                    Some(opener) => opener.open(datagram, &mut buffer)?.packet,
                    None => datagram,
                };
                let mapped = coverage.on_datagram(source.tmgi, datagram, std::time::Instant::now());
                let id = mapped?.and_then(|u| context.config.domain.group(&u).ok());
                let Some(group) = id.and_then(|id| context.group(&id)) else { return Ok(()) };
                group.offer(Command::Map(datagram.to_vec()))
            });
        }
        any
    }

    fn on_coverage(&mut self, event: CoverageEvent) {
        let (CoverageEvent::Heard(tmgi) | CoverageEvent::Lost(tmgi) | CoverageEvent::Rejoin(tmgi)) =
            event;
        let Some(bearer) = self.known.get_mut(&tmgi) else { return };
        if let CoverageEvent::Rejoin(_) = event {
            bearer.subscription.iter_mut().for_each(|joined| joined.rejoin(&self.context));
        } else {
            let heard = matches!(event, CoverageEvent::Heard(_));
            bearer.report_due = true;
            if !heard {
                self.tell_groups(|| Command::BearerLost(tmgi));
            }
            tracing::info!(user = %self.context.user, %tmgi, heard, "coverage");
            self.context.emit(AgentEvent::Coverage { tmgi, heard });
        }
        self.show();
    }

    fn next_report(&mut self) -> Option<Report> {
        let (&tmgi, bearer) = self.known.iter_mut().find(|(_, bearer)| bearer.report_due)?;
        let links = Some(self.context.links()).filter(|links| !links.is_empty())?;
        bearer.report_due = false;
        let listening = self.coverage.is_heard(tmgi);
        let request = self.context.report_message(ListeningStatus {
            listening,
            general_purpose: Some(listening),
            tmgis: vec![tmgi],
            ..ListeningStatus::default()
        });
        let send = |(station, link): (Arc<Context>, Link)| {
            answer_to(station.request(&link.peer, request.clone()), PATIENCE)
        };
        let answers = join_all(links.into_iter().map(send));
        let is_late = |outcome: &Outcome| matches!(outcome, Err(sip::Error::Timeout));
        Some(Box::pin(async move { (tmgi, answers.await.iter().any(is_late)) }))
    }

    fn tell_groups(&self, command: impl Fn() -> Command) {
        for group in lock(&self.context.groups).iter() {
            group.tell(command());
        }
    }

    fn show(&self) {
        let status = self.known.iter().map(|(&tmgi, bearer)| BearerStatus {
            tmgi,
            general_purpose: bearer.general_purpose.map(|subchannel| subchannel.address),
            heard: self.coverage.is_heard(tmgi),
            reason: bearer.subscription.as_ref().and_then(|s| s.problem()).map(str::to_owned),
        });
        lock(&self.context.radio).status = status.collect();
    }
}
