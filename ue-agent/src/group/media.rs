//! The sockets of one call, and the traffic between them and its `Session`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use mcptt_net::interface::any_address_for;
use mcptt_net::sip::Peer;
use mcptt_net::telemetry::{self, Reason};
use mcptt_net::udp::{Dscp, Socket};
use mcptt_proto::body::CallSdp;
use mcptt_proto::delivery::Port;
use mcptt_proto::terms::VoiceFormat;
use mcptt_proto::ue::{Event, Output, Path, Session};
use mcptt_proto::wire::rtp::Rtp;
use mcptt_proto::wire::subchannel::Subchannel;
use mcptt_proto::{Ssrc, Tmgi, UserId};
use tokio::time::Instant;

use super::Group;
use super::protection::Protection;
use crate::context::Context;
use crate::page::Sound;
use crate::receive::{Reading, Source, Subscription};
use crate::{AgentEvent, PressResult};

/// Our unicast ports. Each session has new ones, so it gets no packets of the one before.
pub(super) struct Ports {
    pub(super) voice: Socket,
    pub(super) floor: Socket,
}

impl Ports {
    /// Bound to the wildcard address where that lets them survive a change of address.
    pub(super) fn open(context: &Context, server: &Peer) -> io::Result<Self> {
        let local = server.local().ip();
        let unpinned = if local.is_loopback() { local } else { any_address_for(local) };
        let ip = context.config.local_address.unwrap_or(unpinned);
        let (voice, floor) = Socket::bind_pair(ip, None, Dscp::VOICE)?;
        Ok(Self { voice, floor })
    }
}

/// The server's ports.
#[derive(Clone, Copy)]
pub(super) struct Remote {
    voice: SocketAddr,
    floor: SocketAddr,
    /// A server with several addresses may send from the one that its SIP is on.
    signalling: IpAddr,
}

impl Remote {
    /// `None` if the call has no floor control.
    pub(super) fn of(sdp: &CallSdp, server: &Peer) -> Option<Self> {
        let signalling = server.remote().ip();
        let reachable = |address: SocketAddr| {
            let ip = if address.ip().is_unspecified() { signalling } else { address.ip() };
            SocketAddr::new(ip, address.port())
        };
        let floor = reachable(sdp.floor.as_ref()?.address);
        Some(Self { voice: reachable(sdp.voice), floor, signalling })
    }

    fn is_sender(&self, expected: SocketAddr, from: SocketAddr) -> bool {
        let same_host = from.ip() == expected.ip()
            || from.ip() == self.signalling
            || (from.ip().is_loopback() && expected.ip().is_loopback());
        same_host && from.port() == expected.port()
    }
}

pub(super) struct Media {
    pub(super) session: Session,
    pub(super) format: VoiceFormat,
    pub(super) remote: Remote,
    pub(super) protection: Option<Protection>,
    /// A packet from the server has been taken since this was last cleared.
    pub(super) has_heard: bool,
    ports: Ports,
    /// The joined ports of subchannels.
    subchannels: Vec<(Port, Subscription)>,
}

impl Media {
    pub(super) fn new(session: Session, format: VoiceFormat, ports: Ports, remote: Remote) -> Self {
        Self {
            session,
            format,
            remote,
            protection: None,
            has_heard: false,
            ports,
            subchannels: Vec::new(),
        }
    }

    /// Reads every socket dry, and says whether there was anything. Floor ports come first,
    /// since a Floor Taken names the talker of the voice that follows it.
    pub(super) fn read(&mut self, context: &Context, reading: &mut Reading) -> bool {
        let Self { session, remote, protection, has_heard, ports, subchannels, .. } = self;
        let mut feed = |path, datagram: &[u8]| {
            let now = std::time::Instant::now();
            let packet =
                protection.as_mut().map_or(Ok(datagram), |keys| keys.open(path, datagram, now))?;
            session.on_datagram(path, packet, now).map(|()| *has_heard = true).map_err(Reason::from)
        };
        let mut any = false;
        for (port, socket, server, label) in [
            (Port::Floor, &ports.floor, remote.floor, telemetry::Port::Floor),
            (Port::Voice, &ports.voice, remote.voice, telemetry::Port::Voice),
        ] {
            any |= socket.read_dry(reading, (&context.drops, label), |datagram, from| {
                if !remote.is_sender(server, from) {
                    return Err(Reason::UnknownSender);
                }
                feed(Path::Unicast, datagram)
            });
            for (_, joined) in subchannels.iter().filter(|(kind, _)| *kind == port) {
                let counted = (&context.drops, telemetry::Port::Multicast);
                any |= joined.read_dry(reading, counted, |datagram, _| {
                    feed(Path::Subchannel(joined.tmgi), datagram)
                });
            }
        }
        any
    }

    /// Reads first, so that a stall of our own never looks like a silent bearer.
    pub(super) fn run_timers(&mut self, context: &Context, now: Instant) {
        if self.session.deadline().is_some_and(|deadline| deadline <= now.into_std()) {
            self.read(context, &mut Reading::Now);
            self.session.on_timer(now.into_std());
        }
    }

    pub(super) fn repair(&mut self, context: &Context) {
        self.subchannels.iter_mut().for_each(|(_, joined)| joined.repair(context));
    }

    /// Why a subchannel could not be joined.
    pub(super) fn join_problem(&self) -> Option<&str> {
        self.subchannels.iter().find_map(|(_, joined)| joined.problem())
    }

    fn join(&mut self, context: &Context, tmgi: Tmgi, subchannel: Subchannel) {
        self.leave(tmgi);
        let Subchannel { address, voice_port, floor_port, .. } = subchannel;
        let floor = floor_port.filter(|port| *port != voice_port).map(|port| (Port::Floor, port));
        for (kind, port) in floor.into_iter().chain([(Port::Voice, voice_port)]) {
            self.subchannels.push((kind, Subscription::new(context, tmgi, (address, port).into())));
        }
    }

    fn leave(&mut self, tmgi: Tmgi) {
        self.subchannels.retain(|(_, joined)| joined.tmgi != tmgi);
    }

    fn send(&mut self, port: Port, packet: &[u8]) {
        let Some(packet) = self.protection.as_mut().map_or(Some(packet), |keys| keys.seal(packet))
        else {
            return;
        };
        let sent = match port {
            Port::Voice => self.ports.voice.send_to(packet, self.remote.voice),
            Port::Floor => self.ports.floor.send_to(packet, self.remote.floor),
        };
        if let Err(error) = sent {
            tracing::debug!(%error, ?port, "packet not sent");
        }
    }
}

impl Group {
    /// Carries out all that the session has decided.
    pub(super) fn flush(&mut self) {
        while let Some(call) = &mut self.call
            && let Some(output) = call.media.session.poll()
        {
            match output {
                Output::Send { port, packet } => call.media.send(port, &packet),
                Output::Play { stream, talker, packet } => {
                    let format = call.media.format;
                    self.play(stream, talker.as_ref(), format, &packet);
                }
                Output::BurstEnded { stream } => self.end_burst(stream),
                Output::Join { tmgi, subchannel } => {
                    call.media.join(&self.context, tmgi, subchannel)
                }
                Output::Leave { tmgi } => call.media.leave(tmgi),
                Output::Report { tmgi, listening, position } => {
                    self.report(tmgi, listening, position)
                }
                Output::Event(event) => self.on_event(event),
                Output::ServerSilent => {
                    // It has most likely restarted, and a crowd's old sessions would slow its return.
                    if self.context.is_turned_away.load(Relaxed) {
                        call.media.session.put_off_keep_alive();
                    }
                    self.ownership.is_in_doubt = true;
                    self.check_session();
                }
            }
        }
        self.flush_direct();
    }

    pub(super) fn end_burst(&self, stream: Ssrc) {
        self.recorder.iter().for_each(|recorder| recorder.end((self.id.clone(), stream)));
        self.context.pages.play(|| Sound { group: self.id.clone(), stream, packet: None });
    }

    pub(super) fn play(
        &self,
        stream: Ssrc,
        talker: Option<&UserId>,
        format: VoiceFormat,
        packet: &[u8],
    ) {
        if let Some((socket, to)) = &self.context.speaker
            && let Err(error) = socket.send_to(packet, *to)
        {
            tracing::debug!(%error, "packet not sent to rtp_out");
        }
        self.context.pages.play(|| Sound {
            group: self.id.clone(),
            stream,
            packet: Some((format.packing, packet.to_vec())),
        });
        if let Some(recorder) = &self.recorder
            && let Ok(rtp) = Rtp::parse(packet)
        {
            let burst = (self.id.clone(), stream);
            recorder.packet(burst, &self.id, talker, format.packing, rtp.timestamp, rtp.payload);
        }
    }

    pub(super) fn on_event(&mut self, event: Event) {
        if matches!(event, Event::Switched { .. } | Event::Revoked { .. }) {
            tracing::info!("{}", serde_json::json!(event));
        }
        let answer = event.answer();
        self.context.emit(AgentEvent::Call { group: self.id.clone(), event });
        // While a press is held, an answer is to an earlier one.
        if let Some(answer) = answer.filter(|_| self.held.is_none()) {
            self.answer_pressers(&PressResult { answer, detail: None });
        }
    }
}
