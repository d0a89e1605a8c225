//! Listens for a bearer's beacons, and judges their loss and spacing.

use std::net::IpAddr;
use std::time::Duration;

use mcptt_net::multicast::Membership;
use mcptt_net::udp::{MAX_PACKET, Received};
use mcptt_proto::Tmgi;
use mcptt_proto::body::GeneralPurpose;
use mcptt_proto::srtp::{Flow, Opener};
use mcptt_proto::wire::Control;
use mcptt_proto::wire::continuity::{BEACON_INTERVAL, ContinuityMessage};
use tokio::time::{Instant, timeout_at};

use super::report::{About, Check};

/// A dozen beacons cannot tell a small loss from chance.
const MOST_LOSS_PERCENT: usize = 20;
/// Far more than a server sends in the time that we listen.
const MAX_ARRIVALS: usize = 1024;
/// A silence this long at the end is loss, and not a batch that has yet to come.
const LONGEST_BATCH: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Heard {
    pub(super) arrivals: Vec<Instant>,
    /// Every datagram, beacon or not.
    pub(super) datagrams: u64,
    /// The last to send something else.
    pub(super) other_sender: Option<IpAddr>,
    until: Instant,
}

pub(super) async fn listen(
    membership: &Membership,
    (tmgi, GeneralPurpose { beacon, key, .. }): (Tmgi, GeneralPurpose),
    until: Instant,
) -> Heard {
    let mut heard = Heard { arrivals: Vec::new(), datagrams: 0, other_sender: None, until };
    let is_beacon = |control: &Control| {
        matches!(control, Control::Continuity(source, ContinuityMessage::Beacon { tmgi: named })
            if *named == tmgi && Some(*source) == beacon)
    };
    let mut opener = key.map(|key| Opener::new(Flow::Shared, &[key]));
    let (mut buffer, mut plain) = ([0; MAX_PACKET], Vec::new());
    while Instant::now() < until
        && let Ok(received) = timeout_at(until, membership.recv(&mut buffer)).await
    {
        let Ok(Received::Packet { len, from }) = received else { continue };
        heard.datagrams += 1;
        let datagram = match &mut opener {
            Some(opener) => opener.open(&buffer[..len], &mut plain).ok().map(|o| o.packet),
            None => Some(&buffer[..len]),
        };
        let controls = datagram.and_then(|datagram| Control::parse_all(datagram).ok());
        if !controls.is_some_and(|all| all.iter().any(is_beacon)) {
            heard.other_sender = Some(from.ip());
        } else if heard.arrivals.len() < MAX_ARRIVALS {
            heard.arrivals.push(Instant::now());
        }
    }
    heard
}

impl Heard {
    /// `None` if no beacon came. The time before the first is not loss: a join takes a while.
    pub(super) fn judge(&self, tmgi: Tmgi, max_delay: Duration) -> Option<Check> {
        let (first, last) = (*self.arrivals.first()?, *self.arrivals.last()?);
        let end = if self.until > last + LONGEST_BATCH { self.until } else { last };
        let count = self.arrivals.len();
        let due = count.max((end - first).div_duration_f32(BEACON_INTERVAL).round() as usize + 1);
        let loss = (due - count) * 100 / due;
        let gaps = self.arrivals.windows(2).map(|pair| pair[1] - pair[0]);
        let longest = gaps.fold(end - last, Duration::max);
        let detail = format!(
            "{count} of {due} came ({loss} % lost), at most {} ms apart; they are sent every {} ms",
            longest.as_millis(),
            BEACON_INTERVAL.as_millis()
        );
        let about = About("beacons", tmgi);
        // One lost beacon widens a gap by one interval, which is no sign of batching.
        let explained = BEACON_INTERVAL * (1 + (due - count) as u32);
        Some(if loss > MOST_LOSS_PERCENT {
            about.failed(detail, "improve the signal, or lower the bearer's MCS")
        } else if longest > explained + max_delay {
            let fix = "they come in batches, later than `switching.max_delay` allows; shorten \
                       the radio's scheduling period";
            about.failed(detail, fix)
        } else {
            about.ok(detail)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::report::Verdict;
    use super::*;

    fn verdict(milliseconds: &[u64]) -> Option<Verdict> {
        let start = Instant::now();
        let arrivals = milliseconds.iter().map(|ms| start + Duration::from_millis(*ms)).collect();
        let until = start + Duration::from_secs(2);
        let heard = Heard { arrivals, datagrams: 0, other_sender: None, until };
        Some(heard.judge("000001".parse().unwrap(), Duration::from_millis(250))?.result)
    }

    #[test]
    fn short_batches_a_late_join_and_one_loss_are_healthy() {
        assert_eq!(verdict(&[0, 320, 560, 800, 1040, 1280, 1520, 1760]), Some(Verdict::Ok));
        assert_eq!(verdict(&[1500, 1750]), Some(Verdict::Ok));
        assert_eq!(verdict(&[0, 250, 760, 1000, 1250, 1500, 1750]), Some(Verdict::Ok));
    }

    #[test]
    fn heavy_loss_long_batches_and_a_bearer_that_stops_are_not() {
        assert_eq!(verdict(&[0, 500, 750, 1500, 1750]), Some(Verdict::Failed));
        assert_eq!(verdict(&[0, 0, 0, 640, 640, 1280, 1280, 1280]), Some(Verdict::Failed));
        assert_eq!(verdict(&[0, 250, 500]), Some(Verdict::Failed));
        assert_eq!(verdict(&[]), None);
    }
}
