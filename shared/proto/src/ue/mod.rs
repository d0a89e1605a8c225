//! The UE's side of a call: its part in the floor, its choice of channel, and what its user hears.

mod coverage;
mod event;
mod floor;
mod keep_alive;
mod mender;
mod merge;
pub mod off_network;
mod outbox;
mod peaks;
mod playout;
mod session;
mod stream;
mod switch;
mod watch;

pub use self::coverage::{Coverage, CoverageEvent};
pub use self::event::{Event, FloorState, Frames, PressAnswer, SessionStatus, SwitchReason};
pub use self::floor::Press;
pub use self::session::{Output, Path, Session, SessionSettings};
pub use self::switch::SwitchSettings;

/// A radio's burst is over after this long without a packet. Comfort noise comes every 160 ms.
const VOICE_HANG: std::time::Duration = crate::deadline::ms(600);
