//! The least that a fan-out can do: a blocking receive, then `sendmmsg` to addresses made once.

use std::convert::Infallible;
use std::io::IoSlice;
use std::iter;
use std::net::{SocketAddr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::ExitCode;

use mcptt_net::udp::MAX_PACKET;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, sendmmsg};

use super::{Contender, LOOPBACK, Stage, Talker, free_port};
use crate::process::{self, Program};

/// The most messages that Linux takes in one call (UIO_MAXIOV).
const BATCH: usize = 1024;
const READY: &str = "forwarding";

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The loopback port to receive on
    port: u16,
    /// The loopback ports to send to
    sinks: Vec<u16>,
}

pub(super) fn start(stage: &Stage<'_>) -> anyhow::Result<Contender> {
    let port = free_port()?;
    let mut command = process::command(&std::env::current_exe()?)?;
    let ports = iter::once(port).chain(stage.sinks.iter().map(SocketAddr::port));
    command.arg("bare-loop").args(ports.map(|port| port.to_string()));
    let mut program = Program::start("the bare loop", command, &stage.options.log("bare-loop"))?;
    program.wait_for_log(READY)?;
    Ok(Contender::new(program, Talker::new()?, (LOOPBACK, port).into()))
}

pub(crate) fn main(arguments: &Arguments) -> ExitCode {
    let Err(error) = forward(arguments);
    eprintln!("mbms-lab: {error:#}");
    ExitCode::FAILURE
}

fn forward(Arguments { port, sinks }: &Arguments) -> anyhow::Result<Infallible> {
    let socket = UdpSocket::bind((LOOPBACK, *port))?;
    let address = |&port| Some(SockaddrIn::from(SocketAddrV4::new(LOOPBACK, port)));
    let sinks: Vec<_> = sinks.iter().map(address).collect();
    let mut headers = MultiHeaders::preallocate(BATCH, None);
    let mut buffer = [0; MAX_PACKET];
    eprintln!("{READY}");
    loop {
        let len = socket.recv(&mut buffer)?;
        let packet = [IoSlice::new(&buffer[..len])];
        for to in sinks.chunks(BATCH) {
            let fd = socket.as_raw_fd();
            sendmmsg(fd, &mut headers, iter::repeat(&packet), to, [], MsgFlags::empty())?;
        }
    }
}
