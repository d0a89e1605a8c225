//! A call's use of one bearer (TS 24.380 clause 10.2): Map, heartbeats, parity and Unmap.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::parity::Blocks;
use super::streams::{Sent, Streams};
use super::{DeliverySettings, Demand, Downlink, LegId};
use crate::deadline::{earliest, expired, ms};
use crate::wire::continuity::{ContinuityMessage, Heartbeat};
use crate::wire::fec::{self, Block};
use crate::wire::rtp::Rtp;
use crate::wire::subchannel::{Subchannel, SubchannelMessage};
use crate::{Ssrc, Tmgi};

/// T16: between Maps, while a standard client is waiting for one.
const REPEAT_MAP: Duration = ms(500);
/// What the time between Maps grows to while none is.
const SLOWEST_MAP: Duration = ms(8000);
/// What it then becomes in a call of agents alone, who get their Maps by unicast. On a bearer with
/// hundreds of groups, the others' Maps would be most of what a UE has to read.
const AMONG_AGENTS: Duration = ms(60_000);
/// T17 and C17.
const REPEAT_UNMAP: Duration = ms(200);
const UNMAPS: u8 = 3;
/// The first heartbeat after voice leaves when the next frame is clearly late.
const VOICE_LATE: Duration = ms(30);
/// Between heartbeats while someone has the floor: as often as voice would come.
const BUSY_BEAT: Duration = ms(20);
const IDLE_BEAT: Duration = ms(100);
/// After the talkers change, this many heartbeats keep the busy pace whatever they promise. A lone
/// one could be lost, and listeners would then take the idle pace for a dead bearer.
const BRISK_BEATS: u8 = 6;
/// The same when reported loss rises. They double the packets that listeners judge the bearer by,
/// which lets them tell 30 % loss from 5 % within a second.
const PROBING_BEATS: u8 = 25;
/// Heartbeats come this often even amid voice, which carries no time to measure delay by.
const SLOWEST_BEAT: Duration = ms(250);

/// What a subchannel needs to know of its call.
#[derive(Debug)]
pub(super) struct Context<'a> {
    pub(super) source: Ssrc,
    pub(super) group_uri: &'a str,
    pub(super) settings: &'a DeliverySettings,
    pub(super) streams: &'a Streams,
    pub(super) only_agents: bool,
    pub(super) epoch: Option<u64>,
}

impl Context<'_> {
    fn with_epoch(&self, mut packet: Vec<u8>) -> Vec<u8> {
        packet.extend(
            self.epoch
                .iter()
                .flat_map(|&epoch| ContinuityMessage::Epoch(epoch).to_bytes(self.source)),
        );
        packet
    }
}

#[derive(Debug)]
struct Mapping {
    subchannel: Subchannel,
    next_map: Instant,
    map_interval: Duration,
    last_beat: Instant,
    next_beat: Instant,
    brisk_beats: u8,
    blocks: Blocks,
}

#[derive(Debug)]
enum State {
    StartStop,
    Mapped(Mapping),
    Unmapping { subchannel: Subchannel, due: Instant, left: u8 },
}

#[derive(Debug)]
pub(super) struct BearerUse {
    pub(super) tmgi: Tmgi,
    /// Participants that hear the bearer's general purpose subchannel.
    pub(super) in_coverage: BTreeSet<LegId>,
    /// Those of them that are standard clients, and still wait for a Map.
    pub(super) awaiting_map: BTreeSet<LegId>,
    /// Participants that get this call on the subchannel.
    pub(super) listeners: BTreeSet<LegId>,
    /// What the pool was last told.
    pub(super) demand: Option<Demand>,
    /// The demand lapses then, unless there are enough listeners again.
    pub(super) lapses: Option<Instant>,
    state: State,
    beat_number: u16,
    /// The next parity packet's SSRC and sequence number.
    parity_stream: (Ssrc, u16),
}

impl BearerUse {
    pub(super) fn new(tmgi: Tmgi, parity_stream: Ssrc) -> Self {
        Self {
            tmgi,
            in_coverage: BTreeSet::new(),
            awaiting_map: BTreeSet::new(),
            listeners: BTreeSet::new(),
            demand: None,
            lapses: None,
            state: State::StartStop,
            beat_number: 0,
            parity_stream: (parity_stream, 0),
        }
    }

    pub(super) fn subchannel(&self) -> Option<Subchannel> {
        match &self.state {
            State::Mapped(mapping) => Some(mapping.subchannel),
            _ => None,
        }
    }

    pub(super) fn map(&mut self, subchannel: Subchannel, now: Instant) {
        self.state = State::Mapped(Mapping {
            subchannel,
            next_map: now,
            map_interval: REPEAT_MAP,
            last_beat: now,
            next_beat: now,
            brisk_beats: 0,
            blocks: Blocks::default(),
        });
    }

    /// Starts the Unmaps, and gives the first to send by unicast too. `None` if it is not mapped.
    pub(super) fn unmap(
        &mut self,
        call: &Context<'_>,
        now: Instant,
        out: &mut impl Downlink,
    ) -> Option<Vec<u8>> {
        let subchannel = self.subchannel()?;
        if !self.listeners.is_empty() {
            let paging = SubchannelMessage::Paging { group: call.group_uri.to_owned() };
            out.subchannel(self.tmgi, subchannel.floor(), &paging.to_bytes(call.source));
        }
        let unmap = unmap_packet(call);
        out.subchannel(self.tmgi, subchannel.floor(), &unmap);
        self.state = State::Unmapping { subchannel, due: now + REPEAT_UNMAP, left: UNMAPS - 1 };
        Some(unmap)
    }

    pub(super) fn is_unmapping(&self) -> bool {
        matches!(self.state, State::Unmapping { .. })
    }

    pub(super) fn map_packet(&self, call: &Context<'_>) -> Option<Vec<u8>> {
        let (group, subchannel) = (call.group_uri.to_owned(), self.subchannel()?);
        let map = SubchannelMessage::Map { group, tmgi: self.tmgi, subchannel };
        Some(call.with_epoch(map.to_bytes(call.source)))
    }

    /// Brings the next Map forward, for a standard client that needs one.
    pub(super) fn await_map(&mut self, leg: LegId, now: Instant) {
        if let (true, State::Mapped(mapping)) = (self.awaiting_map.is_empty(), &mut self.state) {
            mapping.next_map = now;
        }
        self.awaiting_map.insert(leg);
    }

    /// A standard client has joined, and may look for a Map before it reports anything.
    pub(super) fn resume_maps(&mut self, now: Instant) {
        if let State::Mapped(mapping) = &mut self.state {
            mapping.next_map = mapping.next_map.min(now + SLOWEST_MAP);
        }
    }

    /// A talker has come or gone, so the next heartbeat's promise must change.
    pub(super) fn beat_now(&mut self, now: Instant) {
        if let State::Mapped(mapping) = &mut self.state {
            (mapping.next_beat, mapping.brisk_beats) = (now, mapping.brisk_beats.max(BRISK_BEATS));
        }
    }

    pub(super) fn on_loss_report(&mut self, percent: u8, now: Instant) {
        if let State::Mapped(mapping) = &mut self.state
            && mapping.blocks.on_loss_report(percent, now)
        {
            (mapping.next_beat, mapping.brisk_beats) = (now, PROBING_BEATS);
        }
    }

    pub(super) fn send_control(&self, packet: &[u8], out: &mut impl Downlink) {
        if let Some(subchannel) = self.subchannel() {
            out.subchannel(self.tmgi, subchannel.floor(), packet);
        }
    }

    pub(super) fn send_voice(
        &mut self,
        sent: &Sent,
        call: &Context<'_>,
        now: Instant,
        out: &mut impl Downlink,
    ) {
        let State::Mapped(mapping) = &mut self.state else { return };
        out.subchannel(self.tmgi, mapping.subchannel.voice(), &sent.packet);
        if mapping.brisk_beats == 0 {
            mapping.next_beat = (now + VOICE_LATE).min(mapping.last_beat + SLOWEST_BEAT);
        }
        if let Some(block) = mapping.blocks.add(sent.stream, sent.sequence, call.settings.fec, now)
        {
            self.send_parity(block, call, out);
        }
    }

    fn send_parity(&mut self, mut block: Block, call: &Context<'_>, out: &mut impl Downlink) {
        let Some(subchannel) = self.subchannel() else { return };
        block.parities = block.parities.min(block.packets + 1);
        let sent = block.sequences().filter_map(|number| call.streams.find(block.stream, number));
        let packets: Vec<&[u8]> = sent.map(|sent| &sent.packet[..]).collect();
        let timestamp = packets.last().and_then(|p| Rtp::parse(p).ok()).map_or(0, |p| p.timestamp);
        for parity in block.protect(&packets).unwrap_or_default() {
            let (ssrc, sequence) = self.parity_stream;
            // As with voice, a new SSRC takes over where the sequence number would wrap.
            self.parity_stream = sequence.checked_add(1).map_or((ssrc.next(), 0), |n| (ssrc, n));
            let (payload_type, payload) = (fec::PAYLOAD_TYPE, &parity.to_payload());
            let rtp = Rtp { marker: false, payload_type, sequence, timestamp, ssrc, payload };
            out.subchannel(self.tmgi, subchannel.voice(), &rtp.to_bytes());
        }
    }

    pub(super) fn deadline(&self, settings: &DeliverySettings) -> Option<Instant> {
        let own = match &self.state {
            State::StartStop => None,
            State::Mapped(mapping) => earliest([
                Some(mapping.next_map),
                settings.heartbeat.then_some(mapping.next_beat),
                mapping.blocks.deadline(),
            ]),
            State::Unmapping { due, .. } => Some(*due),
        };
        earliest([own, self.lapses])
    }

    /// Returns `true` when the last Unmap has had its time, and the subchannel is free.
    pub(super) fn on_timer(
        &mut self,
        call: &Context<'_>,
        now: Instant,
        out: &mut impl Downlink,
    ) -> bool {
        match &mut self.state {
            State::Unmapping { due, left: 0, .. } if *due <= now => {
                self.state = State::StartStop;
                return true;
            }
            State::Unmapping { subchannel, due, left } if *due <= now => {
                out.subchannel(self.tmgi, subchannel.floor(), &unmap_packet(call));
                (*due, *left) = (now + REPEAT_UNMAP, *left - 1);
            }
            State::Mapped(_) => self.keep_mapped(call, now, out),
            _ => {}
        }
        false
    }

    /// Whether the wait for more listeners has just run out.
    pub(super) fn has_lapsed(&mut self, now: Instant) -> bool {
        expired(&mut self.lapses, now)
    }

    fn keep_mapped(&mut self, call: &Context<'_>, now: Instant, out: &mut impl Downlink) {
        let State::Mapped(mapping) = &mut self.state else { return };
        let quiet: Vec<Block> = std::iter::from_fn(|| mapping.blocks.take_quiet(now)).collect();
        if call.settings.heartbeat && mapping.next_beat <= now {
            let progress = call.streams.progress(now);
            let interval = if progress.sent.is_empty() { IDLE_BEAT } else { BUSY_BEAT };
            mapping.brisk_beats = mapping.brisk_beats.saturating_sub(1);
            let pace = if mapping.brisk_beats > 0 { BUSY_BEAT } else { interval };
            (mapping.last_beat, mapping.next_beat) = (now, now + pace);
            self.beat_number = self.beat_number.wrapping_add(1);
            let heartbeat = ContinuityMessage::Heartbeat(Heartbeat {
                service: self.tmgi.service_id(),
                number: self.beat_number,
                next_due: interval.as_millis() as u16,
                progress,
            });
            let heartbeat = call.with_epoch(heartbeat.to_bytes(call.source));
            out.subchannel(self.tmgi, mapping.subchannel.floor(), &heartbeat);
        }
        if mapping.next_map <= now {
            // Every Map reaches every UE on the bearer, so they thin out while nobody needs one.
            if !self.awaiting_map.is_empty() {
                mapping.map_interval = REPEAT_MAP;
            }
            let rests = call.only_agents && mapping.map_interval == SLOWEST_MAP;
            mapping.next_map = now + if rests { AMONG_AGENTS } else { mapping.map_interval };
            mapping.map_interval = (mapping.map_interval * 2).min(SLOWEST_MAP);
            if let Some(map) = self.map_packet(call) {
                out.general_purpose(self.tmgi, &map);
            }
        }
        quiet.into_iter().for_each(|block| self.send_parity(block, call, out));
    }
}

fn unmap_packet(call: &Context<'_>) -> Vec<u8> {
    SubchannelMessage::Unmap { group: call.group_uri.to_owned() }.to_bytes(call.source)
}
