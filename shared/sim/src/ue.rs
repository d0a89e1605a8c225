//! A simulated device: the real session, its links, a microphone, and a record of what it hears.

use std::time::{Duration, Instant};

use mcptt_proto::deadline::earliest;
use mcptt_proto::ue::{Coverage, Event, Session, SessionStatus};
use mcptt_proto::wire::rtp::{FRAME_TICKS, Rtp};
use mcptt_proto::wire::subchannel::Subchannel;
use mcptt_proto::{Ssrc, Tmgi};

use crate::{Link, User};

/// A frame of voice that says who spoke it, and which of theirs it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    pub talker: usize,
    pub number: u32,
}

impl Frame {
    /// One AMR-WB frame at 6.6 kbit/s, as the application would send it.
    pub(crate) fn to_rtp(self) -> Vec<u8> {
        let mut payload = [0; 18];
        payload[..3].copy_from_slice(&[0xf0, 0x40, self.talker as u8]);
        payload[3..7].copy_from_slice(&self.number.to_be_bytes());
        let (sequence, timestamp) = (self.number as u16, self.number.wrapping_mul(FRAME_TICKS));
        let (ssrc, payload) = (Ssrc(1), &payload[..]);
        Rtp { marker: false, payload_type: 97, sequence, timestamp, ssrc, payload }.to_bytes()
    }

    pub(crate) fn of(rtp: &Rtp<'_>) -> Option<Self> {
        let &[0xf0, 0x40, talker, a, b, c, d, ..] = rtp.payload else { return None };
        Some(Self { talker: talker.into(), number: u32::from_be_bytes([a, b, c, d]) })
    }
}

/// A packet at `rtp_out`.
#[derive(Debug, Clone, Copy)]
pub struct Heard {
    pub frame: Frame,
    pub at: Duration,
    pub ssrc: Ssrc,
    pub sequence: u16,
}

#[derive(Debug)]
pub struct Ue {
    pub user: User,
    pub up: Link,
    pub down: Link,
    pub bearer: Link,
    pub heard: Vec<Heard>,
    pub events: Vec<(Duration, Event)>,
    /// Frames that the application has given to the session, accepted or not.
    pub spoken: u32,
    pub(crate) session: Option<Session>,
    /// Counts its sessions. What is on its way to or from an earlier one never arrives.
    pub(crate) life: u32,
    pub(crate) coverage: Coverage,
    pub(crate) joined: Vec<(Tmgi, Subchannel)>,
    /// When the microphone gives its next frame.
    pub(crate) microphone: Option<Instant>,
    /// The latest loss on `up`, `down` and `bearer`.
    pub(crate) last_loss: [Option<Duration>; 3],
    /// SIP is reliable and in order, so nothing arrives before this.
    pub(crate) sip_free: Duration,
    pub(crate) deadline: Option<Instant>,
}

impl Ue {
    pub(crate) fn new(user: User) -> Self {
        Self {
            user,
            up: Link::LAN,
            down: Link::LAN,
            bearer: Link::LAN,
            heard: Vec::new(),
            events: Vec::new(),
            spoken: 0,
            session: None,
            life: 0,
            coverage: Coverage::default(),
            joined: Vec::new(),
            microphone: None,
            last_loss: [None; 3],
            sip_free: Duration::ZERO,
            deadline: None,
        }
    }

    pub fn name(&self) -> &str {
        self.user.joiner.user.as_str()
    }

    pub fn status(&self) -> SessionStatus {
        self.session.as_ref().expect("only a running UE is asked for its status").status()
    }

    /// Both directions of unicast.
    pub fn set_unicast(&mut self, link: Link) {
        (self.up, self.down) = (link, link);
    }

    /// The longest time between two packets at `rtp_out`, of those since `from`.
    pub fn longest_gap(&self, from: Duration) -> Duration {
        let pairs = self.heard.windows(2).filter(|pair| pair[1].at >= from);
        pairs.map(|pair| pair[1].at - pair[0].at).max().unwrap_or_default()
    }

    pub(crate) fn update_deadline(&mut self) {
        let own = |s: &Session| earliest([s.deadline(), self.coverage.deadline(), self.microphone]);
        self.deadline = self.session.as_ref().and_then(own);
    }
}
