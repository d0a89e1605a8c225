//! Counts dropped packets, where a log line for each would let any sender fill the disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mcptt_proto::wire::Dropped;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;
use serde::{Serialize, Serializer};

macro_rules! label {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $name {
            const ALL: &[(Self, &str)] = &[$((Self::$variant, $text),)*];
        }
    };
}

label! {
    /// The kind of port on which a packet came.
    Port {
        Sip = "sip",
        Voice = "voice",
        Floor = "floor",
        Multicast = "multicast",
        RtpIn = "rtp_in",
        OffNetwork = "off_network",
    }
}

label! {
    Reason {
        Malformed = "malformed",
        Oversized = "oversized",
        UnknownSender = "unknown_sender",
        /// Its sender is known, but may not send that now: voice without the floor, say.
        NotPermitted = "not_permitted",
        /// It was forged, replayed, or protected by a key that we do not have.
        Unauthenticated = "unauthenticated",
        /// A queue was full, or a rate was exceeded.
        OverLimit = "over_limit",
    }
}

impl From<Dropped> for Reason {
    fn from(dropped: Dropped) -> Self {
        match dropped {
            Dropped::Malformed => Self::Malformed,
            Dropped::Oversized => Self::Oversized,
            Dropped::Foreign => Self::UnknownSender,
            Dropped::NotPermitted => Self::NotPermitted,
            Dropped::Unauthenticated => Self::Unauthenticated,
        }
    }
}

/// Clones share the counts. As JSON it is `{"voice": {"malformed": 3}}`, with the zeros left out.
#[derive(Debug, Clone, Default)]
pub struct Drops(Arc<[[AtomicU64; Reason::ALL.len()]; Port::ALL.len()]>);

impl Drops {
    pub fn count(&self, port: Port, reason: Reason) {
        self.0[port as usize][reason as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, port: Port, reason: Reason) -> u64 {
        self.0[port as usize][reason as usize].load(Relaxed)
    }

    /// Adds `dropped_packets_total{port, reason}`, under the registry's prefix.
    pub fn register(&self, registry: &mut Registry) {
        registry.register_collector(Box::new(self.clone()));
    }

    fn rows(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        Port::ALL.iter().flat_map(move |&(port, port_name)| {
            Reason::ALL
                .iter()
                .map(move |&(reason, reason_name)| (port_name, reason_name, self.get(port, reason)))
        })
    }
}

impl Serialize for Drops {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut ports = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (port, reason, count) in self.rows().filter(|&(.., count)| count > 0) {
            ports.entry(port).or_default().insert(reason, count);
        }
        ports.serialize(serializer)
    }
}

impl Collector for Drops {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let help = "Packets that were received and dropped.";
        let mut family =
            encoder.encode_descriptor("dropped_packets", help, None, MetricType::Counter)?;
        self.rows().try_for_each(|(port, reason, count)| {
            ConstCounter::new(count)
                .encode(family.encode_family(&[("port", port), ("reason", reason)])?)
        })
    }
}
