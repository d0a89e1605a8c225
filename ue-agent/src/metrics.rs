//! The agent's status as Prometheus metrics, worked out when they are asked for.

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use mcptt_proto::delivery::Channel;

use crate::Handle;
use crate::context::lock;

/// A label's value is an ID or a fixed word, so none needs escaping.
type Labelled<Metric> = Family<Vec<(&'static str, String)>, Metric>;

pub(crate) async fn gather(agent: &Handle) -> Registry {
    let status = agent.status().await;
    let [in_call, on_mbms, off_network] = [(); 3].map(|()| Labelled::<Gauge>::default());
    let [frames, switches, sessions] = [(); 3].map(|()| Labelled::<Counter>::default());
    for group in &status.groups {
        let labels = vec![("group", group.id.to_string())];
        in_call.get_or_create(&labels).set(group.session.is_some().into());
        on_mbms.get_or_create(&labels).set((group.channel == Channel::Mbms).into());
        off_network.get_or_create(&labels).set((group.channel == Channel::OffNetwork).into());
        switches.get_or_create(&labels).inc_by(group.switches);
        sessions.get_or_create(&labels).inc_by(group.sip_sessions);
        for (kind, count) in [
            ("unicast", group.frames.unicast),
            ("mbms", group.frames.mbms),
            ("off_network", group.frames.off_network),
            ("recovered", group.frames.recovered),
            ("duplicate", group.frames.duplicate),
            ("lost", group.frames.lost),
        ] {
            let labels = vec![labels[0].clone(), ("kind", kind.to_owned())];
            frames.get_or_create(&labels).inc_by(count);
        }
    }

    let mut registry = Registry::with_prefix("ue_agent");
    let registered = ConstGauge::new(i64::from(status.registered));
    registry.register("registered", "Whether the agent is registered", registered);
    registry.register("in_call", "Whether it is in the group's call", in_call);
    registry.register("on_mbms", "Whether it receives the group by MBMS", on_mbms);
    registry.register("off_network", "Whether the group goes on with no server", off_network);
    registry.register("frames", "Voice frames, by what became of them", frames);
    registry.register("switches", "Moves between unicast and MBMS", switches);
    registry.register("sip_sessions", "SIP sessions that were set up", sessions);
    let sip = agent.context.endpoint.counters();
    let unreadable = ConstCounter::new(sip.malformed + sip.oversized);
    registry.register("sip_unreadable", "Malformed or oversized SIP messages", unreadable);
    if let Some(recorder) = &*lock(&agent.context.recorder) {
        let counts = recorder.counts();
        registry.register("recordings", "WAV files finished", ConstCounter::new(counts.files));
        let errors = ConstCounter::new(counts.dropped + counts.write_errors);
        registry.register("recording_errors", "Packets left out, and failed writes", errors);
    }
    status.dropped.register(&mut registry);
    registry
}
