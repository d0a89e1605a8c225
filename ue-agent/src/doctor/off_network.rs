//! The off-network path: the interface, the joins, and whether anyone answers a probe.

use std::future::poll_fn;
use std::time::Duration;

use mcptt_net::telemetry::{self, Drops, Reason};
use mcptt_proto::Ssrc;
use mcptt_proto::ue::off_network::Port;
use mcptt_proto::wire::group_call::CallMessage;
use tokio::time::timeout;

use super::report::{About, Check};
use crate::off_network::{Air, Crew};
use crate::receive::{Reading, ready_if};

const PROBES: usize = 5;
const ANSWER_TIME: Duration = Duration::from_millis(250);

/// A probe joins no call, so it disturbs nobody.
pub(super) async fn examine(crew: &Crew) -> Check {
    let (settings, mut air, drops) = (&crew.settings, Air::open(crew), Drops::default());
    let about = About("off-network", format!("{} on {}", settings.group, settings.address));
    if let Some(problem) = air.problem() {
        return about
            .failed(problem, "set off_network.interface to one that is up and has an address");
    }
    let (group, source, mut call) =
        (settings.group.uri(&settings.domain), Ssrc(fastrand::u32(..)), None);
    for _ in 0..PROBES {
        air.send(source, Port::Call, &CallMessage::Probe { group: group.clone() }.to_bytes());
        let answered = poll_fn(|cx| {
            let mut read = || {
                air.read(&mut Reading::WhenReady(cx), &drops, |port, packet| {
                    if port == Port::Call
                        && let Some(CallMessage::Announcement(told)) = CallMessage::parse(packet)?
                        && told.group.eq_ignore_ascii_case(&group)
                    {
                        call = Some(told.call);
                    }
                    Ok(())
                })
            };
            read();
            ready_if(call.is_some())
        });
        _ = timeout(ANSWER_TIME, answered).await;
        if let Some(call) = call {
            return about.ok(format_args!("call {call} answers"));
        }
    }
    match drops.get(telemetry::Port::OffNetwork, Reason::Unauthenticated)
        + drops.get(telemetry::Port::OffNetwork, Reason::Malformed)
    {
        0 => about.note("joined, and nobody answers: no other agent is off-network and in range"),
        count => about.failed(
            format_args!("{count} packets came that cannot be read"),
            "give every agent of the group the same `key` and `domain`",
        ),
    }
}
