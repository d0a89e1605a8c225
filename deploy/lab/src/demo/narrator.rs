//! Tells the story on the terminal, in words for a newcomer.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use mcptt_proto::delivery::Channel;
use mcptt_proto::ue::SwitchReason;

use super::cast::CAST;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tone {
    Plain,
    Strong,
    Good,
    Notice,
    Bad,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Narrator {
    on_stderr: bool,
    colour: bool,
    start: Instant,
}

impl Narrator {
    pub(super) fn on_stdout() -> Self {
        Self::new(false, io::stdout().is_terminal())
    }

    pub(super) fn on_stderr() -> Self {
        Self::new(true, io::stderr().is_terminal())
    }

    fn new(on_stderr: bool, is_terminal: bool) -> Self {
        let colour = is_terminal && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty());
        Self { on_stderr, colour, start: Instant::now() }
    }

    pub(super) fn print(self, tone: Tone, text: impl Display) {
        let code = match tone {
            Tone::Plain => None,
            Tone::Strong => Some(1),
            Tone::Good => Some(32),
            Tone::Notice => Some(33),
            Tone::Bad => Some(31),
        };
        let line = match code.filter(|_| self.colour) {
            Some(code) => format!("\x1b[{code}m{text}\x1b[0m\n"),
            None => format!("{text}\n"),
        };
        // A reader that has gone, such as `head`, does not change the outcome.
        _ = match self.on_stderr {
            true => io::stderr().write_all(line.as_bytes()),
            false => io::stdout().write_all(line.as_bytes()),
        };
    }

    /// One line of the story, with its time.
    pub(super) fn say(self, tone: Tone, who: &str, what: impl Display) {
        let seconds = self.start.elapsed().as_secs_f32();
        self.print(tone, format_args!("{seconds:6.2} s  {who:<6} {what}"));
    }

    pub(super) fn introduce(self, speech: Duration) {
        let seconds = speech.as_secs_f32();
        let title =
            format!("A push-to-talk group call on this machine, with {seconds:.0} s of speech");
        self.print(Tone::Strong, title);
        self.print(
            Tone::Plain,
            "\nThe server can send voice in two ways: by unicast, one copy for each radio, or by\n\
             multicast (MBMS), one copy for all who have coverage. Each radio moves between the\n\
             two by itself, and its user should never miss a word.\n",
        );
        for (user, role) in CAST {
            self.print(Tone::Plain, format_args!("  {user:<6} {}", role.description()));
        }
        self.print(Tone::Plain, "");
    }

    pub(super) fn switched(self, user: &str, to: Channel, why: SwitchReason, is_blocked: bool) {
        let (tone, what) = match (to, why) {
            (Channel::Mbms, _) => (Tone::Good, "hears multicast well -> MULTICAST"),
            (Channel::OffNetwork, _) => (Tone::Notice, "has lost the server -> OFF-NETWORK"),
            (Channel::Unicast, _) if is_blocked => {
                (Tone::Notice, "notices the silence, and asks for what it missed -> UNICAST")
            }
            (Channel::Unicast, SwitchReason::Unmapped) => {
                (Tone::Notice, "is told that the group has left multicast -> UNICAST")
            }
            (Channel::Unicast, _) => {
                (Tone::Notice, "finds multicast late, as on a busy machine -> UNICAST")
            }
        };
        self.say(tone, user, what);
    }
}
