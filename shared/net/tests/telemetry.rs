//! Counters, limits and signals. They touch the whole process, so they have one of their own.
#![cfg(test)]

use std::time::Duration;

use mcptt_net::telemetry::{Drops, Port, Reason, raise_open_file_limit, shutdown_signal};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, raise};
use prometheus_client::registry::Registry;

#[test]
fn drops_show_in_json_and_in_metrics() {
    let (drops, mut registry) = (Drops::default(), Registry::with_prefix("bmsc"));
    drops.register(&mut registry);
    drops.count(Port::Floor, Reason::UnknownSender);
    drops.count(Port::Floor, Reason::UnknownSender);
    assert_eq!(serde_json::to_string(&drops).unwrap(), r#"{"floor":{"unknown_sender":2}}"#);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
    assert!(
        text.contains("bmsc_dropped_packets_total{port=\"floor\",reason=\"unknown_sender\"} 2\n"),
        "{text}"
    );
}

#[test]
fn open_file_limit_rises_to_its_maximum() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard / 2, hard).unwrap();
    assert_eq!(raise_open_file_limit().unwrap(), hard);
    assert_eq!(getrlimit(Resource::RLIMIT_NOFILE).unwrap(), (hard, hard));
}

#[tokio::test]
async fn signal_that_comes_before_anyone_waits_is_not_lost() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let shutdown = shutdown_signal().unwrap();
        raise(signal).unwrap();
        assert!(tokio::time::timeout(Duration::from_secs(10), shutdown).await.is_ok());
    }
}
