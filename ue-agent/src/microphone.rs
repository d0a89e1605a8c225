//! Carries `rtp_in` to the group that is pressed, in order with the presses and releases.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use mcptt_net::telemetry::{Port, Reason};
use mcptt_net::udp::Socket;

use crate::ControlError;
use crate::config::Key;
use crate::context::{Context, lock};
use crate::group::{Command, GroupHandle};
use crate::receive::{Reading, Source, ready_if};

#[derive(Debug, Default)]
struct Button {
    /// The group of the last press, until the release. It knows whether the press still stands.
    group: Option<GroupHandle>,
    /// A WAV or a page is speaking, and `rtp_in` must not cut into it.
    talking: bool,
}

#[derive(Debug)]
pub(crate) struct Microphone {
    context: Arc<Context>,
    socket: Option<Socket>,
    /// Held from reading a packet until it is queued, so that no release overtakes it.
    button: Mutex<Button>,
}

impl Microphone {
    pub(crate) fn new(context: Arc<Context>, socket: Option<Socket>) -> Self {
        Self { context, socket, button: Mutex::default() }
    }

    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.socket.as_ref().map(Socket::local_addr)
    }

    pub(crate) async fn run(&self) {
        loop {
            poll_fn(|cx| ready_if(self.read(&lock(&self.button), &mut Reading::WhenReady(cx))))
                .await;
        }
    }

    /// The group of the last press, unless a talk has the button.
    pub(crate) fn last_pressed(&self) -> Result<Option<GroupHandle>, ControlError> {
        let button = lock(&self.button);
        if button.talking { Err(ControlError::Talking) } else { Ok(button.group.clone()) }
    }

    /// What waits on `rtp_in` may have been sent after the press began, so it follows the press.
    pub(crate) fn press(&self, group: &GroupHandle, press: Command, talking: bool) {
        let mut button = lock(&self.button);
        group.tell(press);
        *button = Button { group: Some(group.clone()), talking };
        self.read(&button, &mut Reading::Now);
    }

    /// What waits on `rtp_in` was sent before the release, so it goes first.
    pub(crate) fn release(&self) -> Option<GroupHandle> {
        let mut button = lock(&self.button);
        self.read(&button, &mut Reading::Now);
        button.group.take().inspect(|group| group.tell(Command::Release))
    }

    pub(crate) fn end_talk(&self) {
        self.release();
        lock(&self.button).talking = false;
    }

    /// Takes a packet as if it had come on `rtp_in`.
    pub(crate) fn speak(&self, datagram: &[u8]) {
        if let Err(reason) = self.forward(&lock(&self.button), datagram) {
            self.context.drops.count(Port::RtpIn, reason);
        }
    }

    fn read(&self, button: &Button, reading: &mut Reading) -> bool {
        let counted = (&self.context.drops, Port::RtpIn);
        self.socket.as_ref().is_some_and(|socket| {
            socket.read_dry(reading, counted, |datagram, _| self.forward(button, datagram))
        })
    }

    fn forward(&self, button: &Button, datagram: &[u8]) -> Result<(), Reason> {
        let offer = |group: &GroupHandle| group.offer(Command::Voice(datagram.to_vec()));
        match (&button.group, self.context.config.audio.key) {
            _ if button.talking => Err(Reason::NotPermitted),
            (_, Key::Voice) => {
                lock(&self.context.groups).first().map_or(Err(Reason::NotPermitted), offer)
            }
            (Some(group), Key::Ptt) => offer(group),
            (None, Key::Ptt) => Err(Reason::NotPermitted),
        }
    }
}
