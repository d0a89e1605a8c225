//! A secure call's keys at the agent: seals what goes up, and opens what comes down each path.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mcptt_proto::body::{CallSdp, Extension};
use mcptt_proto::srtp::{Flow, MasterKey, Opener, UplinkSealer};
use mcptt_proto::ue::Path;
use mcptt_proto::wire::{Dropped, is_control};
use mcptt_proto::{Ssrc, Tmgi};

/// Longer than the server's changeover and its history together. After it, a removed member's key
/// can forge nothing.
const OLD_KEYS_LAST: Duration = Duration::from_secs(10);

pub(super) struct Protection {
    uplink: UplinkSealer,
    series: Option<Ssrc>,
    group_keys: Vec<MasterKey>,
    old_keys_until: Option<Instant>,
    voice: Opener,
    control: Opener,
    /// Each bearer delivers each packet once, so each has its own record of what has come.
    subchannels: BTreeMap<Tmgi, Opener>,
    buffer: Vec<u8>,
}

impl Protection {
    /// `None` unless both sides have given keys.
    pub(super) fn agreed(ours: &CallSdp, theirs: &CallSdp) -> Option<Self> {
        let own = *ours.keys.as_ref().filter(|_| theirs.keys.is_some())?.keys.first()?;
        let series = match &theirs.floor.as_ref()?.extension {
            Extension::Terms(terms) => Some(terms.source),
            _ => None,
        };
        let mut protection = Self {
            uplink: UplinkSealer::new(own, series),
            series,
            group_keys: Vec::new(),
            old_keys_until: None,
            voice: Opener::new(Flow::Repeatable(series), &[]),
            control: Opener::new(Flow::Once(None), &[]),
            subchannels: BTreeMap::new(),
            buffer: Vec::new(),
        };
        protection.take_keys(theirs);
        Some(protection)
    }

    /// The server changes the group's key when a member is removed. The old one stays valid.
    pub(super) fn take_keys(&mut self, theirs: &CallSdp) {
        let Some(group) = &theirs.keys else { return };
        self.group_keys.clone_from(&group.keys);
        self.old_keys_until = Some(Instant::now() + OLD_KEYS_LAST);
        self.subchannels.values_mut().chain([&mut self.voice]).for_each(|o| o.add(&group.keys));
        let own = theirs.floor.as_ref().and_then(|floor| floor.keys.as_ref());
        self.control.add(&own.unwrap_or(group).keys);
    }

    pub(super) fn seal(&mut self, packet: &[u8]) -> Option<&[u8]> {
        self.uplink.seal(packet, &mut self.buffer)
    }

    pub(super) fn open(
        &mut self,
        path: Path,
        datagram: &[u8],
        now: Instant,
    ) -> Result<&[u8], Dropped> {
        if self.old_keys_until.take_if(|until| *until <= now).is_some() {
            self.group_keys.truncate(1);
            self.subchannels
                .values_mut()
                .chain([&mut self.voice])
                .for_each(Opener::retire_old_keys);
        }
        let opener = match path {
            Path::Subchannel(tmgi) => (self.subchannels.entry(tmgi))
                .or_insert_with(|| Opener::new(Flow::Once(self.series), &self.group_keys)),
            _ if is_control(datagram) => &mut self.control,
            _ => &mut self.voice,
        };
        opener.open(datagram, &mut self.buffer).map(|opened| opened.packet)
    }
}
