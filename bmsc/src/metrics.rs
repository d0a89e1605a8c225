//! The counters behind `/metrics`. Each is looked up once, so counting takes no lock.

use std::fmt;

use mcptt_net::sip::Endpoint;
use mcptt_net::telemetry::Drops;
use mcptt_proto::delivery::Channel;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

type ByLabel<M> = Family<[(&'static str, &'static str); 1], M>;

#[derive(Debug)]
pub(crate) struct ChannelMetrics {
    pub(crate) participants: Gauge,
    packets: Counter,
    bytes: Counter,
    failures: Counter,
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
    unicast: ChannelMetrics,
    mbms: ChannelMetrics,
    registry: Registry,
}

impl Metrics {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        let mut registry = Registry::with_prefix("bmsc");
        let (drops, calls, registrations) = <(Drops, Gauge, Gauge)>::default();
        let participants = ByLabel::<Gauge>::default();
        let [packets, bytes, failures] = <[ByLabel<Counter>; 3]>::default();
        registry.register("calls", "Running calls", calls.clone());
        registry.register("registrations", "Registered users", registrations.clone());
        registry.register("participants", "Participants in calls", participants.clone());
        registry.register("sent_packets", "Voice and control packets sent", packets.clone());
        registry.register("sent_bytes", "UDP payload of those packets", bytes.clone());
        registry.register("send_failures", "Packets that could not be sent", failures.clone());
        drops.register(&mut registry);
        registry.register_collector(Box::new(SipCounters(endpoint)));
        let [unicast, mbms] = ["unicast", "mbms"].map(|channel| {
            let label = [("channel", channel)];
            ChannelMetrics {
                participants: participants.get_or_create_owned(&label),
                packets: packets.get_or_create_owned(&label),
                bytes: bytes.get_or_create_owned(&label),
                failures: failures.get_or_create_owned(&label),
            }
        });
        Self { drops, calls, registrations, unicast, mbms, registry }
    }

    pub(crate) fn on(&self, channel: Channel) -> &ChannelMetrics {
        match channel {
            Channel::Unicast => &self.unicast,
            Channel::Mbms => &self.mbms,
        }
    }

    /// In the OpenMetrics text format.
    pub(crate) fn encode(&self) -> Result<String, fmt::Error> {
        let mut page = String::new();
        text::encode(&mut page, &self.registry).map(|()| page)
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
