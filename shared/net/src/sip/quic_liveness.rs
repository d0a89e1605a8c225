//! How a QUIC client finds that its server has gone. It pings only while it has no other sign of it.

use std::sync::Mutex;
use std::time::Duration;

use quinn::Connection;
use tokio::time::{Instant, sleep, sleep_until};

use super::lock;
use super::quic::WINDOW;

/// A client pings after this much silence. The server only ever acknowledges.
pub const PING_AFTER: Duration = Duration::from_secs(2);
/// It gives up after this much, so within 4 s of its server's death.
const GIVE_UP_AFTER: Duration = Duration::from_millis(3500);
const CHECK: Duration = Duration::from_millis(500);

/// Until when the server is taken to be alive, on the word of the connection's user.
#[derive(Debug, Default)]
pub(super) struct Liveness(Mutex<Option<Instant>>);

impl Liveness {
    pub(super) fn vouch(&self, time: Duration) {
        *lock(&self.0) = Some(Instant::now() + time);
    }

    fn vouched_until(&self) -> Option<Instant> {
        lock(&self.0).take().filter(|until| Instant::now() < *until)
    }

    /// Counts checks rather than time, so a stall of this process is not blamed on the server.
    pub(super) async fn lost(&self, connection: &Connection) {
        let received = || connection.stats().udp_rx.datagrams;
        let (mut heard, mut silent) = (0, Duration::ZERO);
        while silent < GIVE_UP_AFTER {
            sleep(CHECK).await;
            if let Some(until) = self.vouched_until() {
                sleep_until(until).await;
                while let Some(until) = self.vouched_until() {
                    sleep_until(until).await;
                }
                (heard, silent) = (received(), PING_AFTER);
            } else {
                let before = std::mem::replace(&mut heard, received());
                silent = if heard == before { silent + CHECK } else { Duration::ZERO };
            }
            if silent == PING_AFTER {
                ping(connection);
            }
        }
    }
}

/// quinn has no call for this. A wider window has to be told, and so acknowledged.
fn ping(connection: &Connection) {
    connection.set_receive_window(WINDOW.into());
    connection.set_receive_window((WINDOW + 1).into());
}
