//! The counters behind `/metrics`. Each is looked up once, so counting a packet takes no lock.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use mcptt_net::sip::Endpoint;
use mcptt_net::telemetry::Drops;
use mcptt_proto::Tmgi;
use mcptt_proto::delivery::Channel;
use mcptt_proto::server::Resent;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};
use serde::Serialize;
use tokio::runtime::Handle;
use utoipa::ToSchema;

type ByLabel<M> = Family<[(&'static str, &'static str); 1], M>;
type ByText<M> = Family<[(&'static str, String); 1], M>;

/// The upper bounds of every histogram, in seconds.
const BUCKETS: [f64; 14] =
    [25e-6, 50e-6, 1e-4, 25e-5, 5e-4, 1e-3, 25e-4, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.5, 2.5];

fn histogram() -> Histogram {
    Histogram::new(BUCKETS)
}

#[derive(Debug, Clone, Copy, Default, Serialize, ToSchema)]
pub(crate) struct Amount {
    pub(crate) packets: u64,
    /// Of UDP payload.
    pub(crate) bytes: u64,
}

#[derive(Debug)]
pub(crate) struct Flow {
    packets: Counter,
    bytes: Counter,
}

impl Flow {
    pub(crate) fn count(&self, packet: &[u8], copies: u64) {
        self.packets.inc_by(copies);
        self.bytes.inc_by(copies * packet.len() as u64);
    }

    pub(crate) fn amount(&self) -> Amount {
        Amount { packets: self.packets.get(), bytes: self.bytes.get() }
    }
}

/// What one bearer has carried, and the unicast that it has made needless.
#[derive(Debug)]
pub(crate) struct Traffic {
    pub(crate) sent: Flow,
    pub(crate) saved: Flow,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FloorOutcome {
    Granted,
    Queued,
    Denied,
    Revoked,
}

#[derive(Debug)]
pub(crate) struct ChannelMetrics {
    pub(crate) participants: Gauge,
    packets: Counter,
    bytes: Counter,
    failures: Counter,
    switches: Counter,
}

impl ChannelMetrics {
    /// Counts the copies of one packet.
    pub(crate) fn count(&self, packet: &[u8], sent: u64, failed: u64) {
        self.packets.inc_by(sent);
        self.bytes.inc_by(sent * packet.len() as u64);
        if failed > 0 {
            self.failures.inc_by(failed);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Metrics {
    pub(crate) drops: Drops,
    pub(crate) calls: Gauge,
    pub(crate) registrations: Gauge,
    pub(crate) owned_groups: Gauge,
    pub(crate) has_etcd: Gauge,
    pub(crate) load: Gauge<f64, AtomicU64>,
    pub(crate) capacity_refusals: Counter,
    pub(crate) store_errors: Counter,
    pub(crate) usage_lost: Counter,
    pub(crate) voice_forwarding: Histogram,
    /// Seconds, and the sample of packets that took them.
    pub(crate) voice_cpu: Counter<f64, AtomicU64>,
    pub(crate) voice_cpu_packets: Counter,
    pub(crate) sip_handling: Histogram,
    floor_grant: Histogram,
    http_handling: ByText<Histogram>,
    http_responses: ByText<Counter>,
    /// By [`FloorOutcome`].
    floor_answers: [Counter; 4],
    repairs: Counter,
    replays: Counter,
    /// Packets and bytes sent, then packets and bytes saved.
    bearers: [ByText<Counter>; 4],
    unicast: ChannelMetrics,
    mbms: ChannelMetrics,
    pub(crate) registry: Registry,
}

impl Metrics {
    pub(crate) fn new(endpoint: Endpoint, runtimes: [Handle; 2]) -> Self {
        let mut registry = Registry::with_prefix("bmsc");
        let (drops, calls, registrations) = <(Drops, Gauge, Gauge)>::default();
        let participants = ByLabel::<Gauge>::default();
        let [packets, bytes, failures, switches, answers, resent] =
            <[ByLabel<Counter>; 6]>::default();
        registry.register("calls", "Running calls", calls.clone());
        registry.register("registrations", "Registered users", registrations.clone());
        registry.register("participants", "Participants in calls", participants.clone());
        registry.register("sent_packets", "Voice and control packets sent", packets.clone());
        registry.register("sent_bytes", "UDP payload of those packets", bytes.clone());
        registry.register("send_failures", "Packets that could not be sent", failures.clone());
        registry.register("switches", "Moves of participants to this channel", switches.clone());
        registry.register("floor_answers", "Floor answers sent, with repeats", answers.clone());
        registry.register("resent_packets", "Voice packets sent again", resent.clone());
        let floor_answers = ["granted", "queued", "denied", "revoked"]
            .map(|outcome| answers.get_or_create_owned(&[("outcome", outcome)]));
        let [repairs, replays] =
            ["repair", "replay"].map(|kind| resent.get_or_create_owned(&[("kind", kind)]));
        let help = "CPU time spent on a sample of the voice packets";
        let voice_cpu = registered(&mut registry, "voice_cpu_seconds", help, Counter::default());
        let help = "Share of the last two seconds in which the media threads were busy";
        let load = registered(&mut registry, "load", help, Gauge::default());
        let [capacity_refusals, voice_cpu_packets, store_errors, usage_lost] = [
            ("capacity_refusals", "INVITEs refused because the server was past its capacity"),
            ("voice_cpu_packets", "Voice packets in that sample"),
            ("store_errors", "Reads and writes that the store has failed"),
            ("usage_records_lost", "Usage records dropped while the store was failing"),
        ]
        .map(|(name, help)| registered(&mut registry, name, help, Counter::default()));
        let bearers = [
            ("bearer_sent_packets", "Packets sent on the bearer"),
            ("bearer_sent_bytes", "UDP payload sent on the bearer"),
            ("bearer_saved_packets", "Unicast voice packets that the bearer made needless"),
            ("bearer_saved_bytes", "UDP payload that the bearer made needless"),
        ]
        .map(|(name, help)| registered(&mut registry, name, help, ByText::default()));
        let [floor_grant, voice_forwarding, sip_handling] = [
            ("floor_grant_seconds", "From reading a Floor Request to sending its Granted"),
            ("voice_forwarding_seconds", "From reading a voice packet to its last copy, sampled"),
            ("sip_handling_seconds", "Time to answer a SIP request or hand it to its call"),
        ]
        .map(|(name, help)| registered(&mut registry, name, help, histogram()));
        let http_handling = Family::new_with_constructor(histogram as fn() -> Histogram);
        registry.register("http_handling_seconds", "Time to answer", http_handling.clone());
        let http_responses = ByText::default();
        registry.register("http_responses", "Answers of the HTTP routes", http_responses.clone());
        drops.register(&mut registry);
        registry.register_collector(Box::new(SipCounters(endpoint)));
        registry.register_collector(Box::new(Tasks(runtimes)));
        let [unicast, mbms] = ["unicast", "mbms"].map(|channel| {
            let label = [("channel", channel)];
            ChannelMetrics {
                participants: participants.get_or_create_owned(&label),
                packets: packets.get_or_create_owned(&label),
                bytes: bytes.get_or_create_owned(&label),
                failures: failures.get_or_create_owned(&label),
                switches: switches.get_or_create_owned(&label),
            }
        });
        Self {
            drops,
            calls,
            registrations,
            owned_groups: Gauge::default(),
            has_etcd: Gauge::default(),
            load,
            capacity_refusals,
            store_errors,
            usage_lost,
            voice_forwarding,
            voice_cpu,
            voice_cpu_packets,
            sip_handling,
            floor_grant,
            http_handling,
            http_responses,
            floor_answers,
            repairs,
            replays,
            bearers,
            unicast,
            mbms,
            registry,
        }
    }

    /// Shows the gauges that only a node of a cluster has.
    pub(crate) fn in_a_cluster(&mut self) {
        self.registry.register(
            "cluster_groups",
            "Groups that this node owns",
            self.owned_groups.clone(),
        );
        self.registry.register(
            "cluster_has_etcd",
            "Whether this node renews its lease",
            self.has_etcd.clone(),
        );
    }

    pub(crate) fn on(&self, channel: Channel) -> &ChannelMetrics {
        match channel {
            Channel::Mbms => &self.mbms,
            _ => &self.unicast,
        }
    }

    pub(crate) fn switched(&self, to_mbms: bool) {
        if to_mbms { &self.mbms } else { &self.unicast }.switches.inc();
    }

    /// `since_request` is there if this answers the request that is being handled.
    pub(crate) fn floor(&self, outcome: FloorOutcome, since_request: Option<Duration>) {
        self.floor_answers[outcome as usize].inc();
        if let (FloorOutcome::Granted, Some(time)) = (outcome, since_request) {
            self.floor_grant.observe(time.as_secs_f64());
        }
    }

    pub(crate) fn resent(&self, resent: Resent) {
        if resent != Resent::default() {
            self.repairs.inc_by(resent.repairs);
            self.replays.inc_by(resent.replays);
        }
    }

    /// `route` is the pattern, such as `/v1/users/{id}`, so that no user becomes a label.
    pub(crate) fn http(&self, route: &str, status: u16, time: Duration) {
        self.http_handling.get_or_create(&[("route", route.into())]).observe(time.as_secs_f64());
        self.http_responses.get_or_create(&[("status", status.to_string())]).inc();
    }

    pub(crate) fn bearer(&self, tmgi: Tmgi) -> Traffic {
        let counter = |at: usize| self.bearers[at].get_or_create_owned(&[("tmgi", tmgi.into())]);
        let [sent, saved] = [0, 2].map(|at| Flow { packets: counter(at), bytes: counter(at + 1) });
        Traffic { sent, saved }
    }

    pub(crate) fn forget_bearer(&self, tmgi: Tmgi) {
        self.bearers.iter().for_each(|family| _ = family.remove(&[("tmgi", tmgi.into())]));
    }
}

fn registered<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

#[derive(Debug)]
struct Tasks([Handle; 2]);

impl Collector for Tasks {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let alive: usize = self.0.iter().map(|runtime| runtime.metrics().num_alive_tasks()).sum();
        let metric = encoder.encode_descriptor("tasks", "Live tasks.", None, MetricType::Gauge)?;
        ConstGauge::new(alive as i64).encode(metric)
    }
}

#[derive(Debug)]
struct SipCounters(Endpoint);

impl Collector for SipCounters {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let sip = self.0.counters();
        let totals = [
            ("sip_received", "Well-formed SIP messages.", sip.received),
            ("sip_malformed", "Invalid SIP messages, and failed handshakes.", sip.malformed),
            ("sip_oversized", "SIP messages over the size limit.", sip.oversized),
            ("sip_overloaded", "SIP requests refused with 503.", sip.overloaded),
            ("sip_refused_connections", "Connections over the limit.", sip.refused_connections),
            ("sip_timed_out", "Connections ended for being slow or idle.", sip.timed_out),
        ];
        for (name, help, total) in totals {
            let metric = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
            ConstCounter::new(total).encode(metric)?;
        }
        let levels = [
            ("sip_connections", "Open SIP connections.", sip.connections),
            ("sip_transactions", "SIP transactions under way.", sip.transactions),
        ];
        levels.into_iter().try_for_each(|(name, help, level)| {
            let metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            ConstGauge::new(level as i64).encode(metric)
        })
    }
}
