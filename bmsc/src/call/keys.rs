//! A secure call's keys: one for the group's downlink, and two for each participant.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use mcptt_net::random;
use mcptt_proto::body::CallSdp;
use mcptt_proto::server::LegId;
use mcptt_proto::srtp::{self, CallKeys, Flow, MasterKey, Opened, Opener, Sealer};
use mcptt_proto::wire::{Dropped, is_control};
use mcptt_proto::{Ssrc, UserId};

/// How long a new group key waits for participants that have not confirmed it. A removed member
/// can listen for no longer than this; an agent that gets the key later asks for what it missed.
const CHANGEOVER: Duration = Duration::from_secs(2);
/// How many participants are tried for a packet from an unknown address.
const CANDIDATES: usize = 4;

#[derive(Debug)]
struct LegKeys {
    /// For our floor messages to it alone.
    ours: Sealer,
    voice: Opener,
    control: Opener,
    mkis: Vec<u32>,
}

#[derive(Debug)]
pub(super) struct Keys {
    source: Ssrc,
    group: Sealer,
    /// The key that takes over, and when at the latest.
    next: Option<(MasterKey, Instant)>,
    /// Everyone who has been told the latest key.
    holders: HashSet<UserId>,
    legs: HashMap<LegId, LegKeys>,
    by_mki: HashMap<u32, Vec<LegId>>,
    /// The latest voice packet and its protected form, since it goes out on several channels.
    voice: (Vec<u8>, Vec<u8>),
    control: Vec<u8>,
}

impl Keys {
    pub(super) fn new(source: Ssrc) -> Self {
        let (holders, legs, by_mki, voice, control) = Default::default();
        let group = Sealer::new(random::key());
        Self { source, group, next: None, holders, legs, by_mki, voice, control }
    }

    /// The group's keys, for the SDP of a user who is thereby known to have them.
    pub(super) fn tell(&mut self, user: &UserId) {
        self.holders.insert(user.clone());
    }

    /// The key that participants are to have: the next, during a changeover.
    pub(super) fn latest(&self) -> MasterKey {
        self.next.map_or(self.group.key(), |(next, _)| next)
    }

    pub(super) fn group_keys(&self) -> CallKeys {
        let keys = self.next.map(|(next, _)| next).into_iter().chain([self.group.key()]);
        CallKeys { tag: 1, keys: keys.collect() }
    }

    /// Starts a changeover if anyone who has the key is a member no more.
    pub(super) fn review_holders(&mut self, is_member: impl Fn(&UserId) -> bool, now: Instant) {
        if self.holders.extract_if(|user| !is_member(user)).count() > 0 {
            self.next = Some((random::key(), self.next.map_or(now + CHANGEOVER, |(_, due)| due)));
        }
    }

    /// Ends the changeover, if everyone has the new key or its time is up.
    pub(super) fn review_changeover(&mut self, is_confirmed: impl FnOnce() -> bool, now: Instant) {
        if let Some((next, _)) = self.next.take_if(|(_, due)| *due <= now || is_confirmed()) {
            self.group = Sealer::new(next);
            self.voice.0.clear();
        }
    }

    /// Takes the keys in a participant's SDP. `ours` counts only the first time.
    pub(super) fn set_leg(&mut self, leg: LegId, ours: MasterKey, theirs: &CallSdp) {
        let voice = theirs.keys.as_ref().map_or(&[][..], |line| &line.keys);
        let control = theirs.floor.as_ref().and_then(|floor| floor.keys.as_ref());
        let control = control.map_or(voice, |line| &line.keys);
        let mut keys = self.take_leg(leg).unwrap_or_else(|| LegKeys {
            ours: Sealer::new(ours),
            voice: Opener::new(Flow::Once(Some(self.source)), &[]),
            control: Opener::new(Flow::Once(None), &[]),
            mkis: Vec::new(),
        });
        keys.voice.add(voice);
        keys.control.add(control);
        keys.mkis = voice.iter().chain(control).filter_map(MasterKey::mki).collect();
        keys.mkis.dedup();
        keys.mkis.iter().for_each(|&mki| self.by_mki.entry(mki).or_default().push(leg));
        self.legs.insert(leg, keys);
    }

    pub(super) fn remove_leg(&mut self, leg: LegId) {
        self.take_leg(leg);
    }

    fn take_leg(&mut self, leg: LegId) -> Option<LegKeys> {
        let keys = self.legs.remove(&leg)?;
        for mki in &keys.mkis {
            let mut sharing = self.by_mki.remove(mki).unwrap_or_default();
            sharing.retain(|&other| other != leg);
            self.by_mki.extend((!sharing.is_empty()).then_some((*mki, sharing)));
        }
        Some(keys)
    }

    /// Finds the sender by its key: the one `likely` by its address, or one with the packet's MKI.
    pub(super) fn open<'a>(
        &mut self,
        likely: &[LegId],
        datagram: &[u8],
        buffer: &'a mut Vec<u8>,
    ) -> Result<(LegId, Opened<'a>), Dropped> {
        let named = srtp::mki(datagram).and_then(|mki| self.by_mki.get(&mki));
        let named =
            named.into_iter().flatten().filter(|leg| !likely.contains(leg)).take(CANDIDATES);
        for &leg in likely.iter().take(CANDIDATES).chain(named) {
            let Some(keys) = self.legs.get_mut(&leg) else { continue };
            let opener = if is_control(datagram) { &mut keys.control } else { &mut keys.voice };
            if let Ok(Opened { is_newest, .. }) = opener.open(datagram, buffer) {
                return Ok((leg, Opened { packet: buffer, is_newest }));
            }
        }
        Err(Dropped::Unauthenticated)
    }

    /// Voice for anyone, or a control message for the subchannel.
    pub(super) fn seal_for_group(&mut self, packet: &[u8]) -> Option<&[u8]> {
        if is_control(packet) {
            return self.group.seal(packet, &mut self.control);
        }
        let (plain, sealed) = &mut self.voice;
        if plain != packet {
            plain.clear();
            self.group.seal(packet, sealed)?;
            plain.extend(packet);
        }
        Some(sealed)
    }

    pub(super) fn seal_for_leg(&mut self, leg: LegId, packet: &[u8]) -> Option<&[u8]> {
        self.legs.get(&leg)?.ours.seal(packet, &mut self.control)
    }

    pub(super) fn seal_for_bearer(&mut self, bearer: &Sealer, packet: &[u8]) -> Option<&[u8]> {
        bearer.seal(packet, &mut self.control)
    }
}
