//! The endpoint's parsers with no sockets, for the fuzz targets.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use bytes::Bytes;
use sipx_sip as sipx;

use super::wire::{self, Frame, Framer};
use super::{Request, Response};

const SOURCE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5060);

#[derive(Debug)]
pub enum Received {
    Request(Request),
    Response(Response),
}

/// A message, or as much of a broken request as its refusal needs.
pub fn receive(bytes: &[u8]) -> Option<Received> {
    let is_sound = |message: &_| sipx::validate(message).iter().all(|found| found.is_repairable());
    match wire::parse(Bytes::copy_from_slice(bytes)).ok().filter(is_sound) {
        Some(sipx::Message::Request(mut request)) => {
            wire::stamp_via(&mut request.headers, SOURCE)?;
            Some(Received::Request(wire::request(&request)))
        }
        Some(sipx::Message::Response(found)) => Some(Received::Response(wire::response(&found))),
        None => wire::salvage(bytes, SOURCE).map(|(request, _)| Received::Request(request)),
    }
}

pub fn answer(request: &Request, response: Response) -> Bytes {
    wire::encode(&response.answering(request, "tag"))
}

/// The messages of a stream that arrives `chunk` bytes at a time.
pub fn frame(stream: &[u8], chunk: usize) -> Vec<Bytes> {
    let (mut framer, mut messages) = (Framer::default(), Vec::new());
    for bytes in stream.chunks(chunk) {
        framer.push(bytes);
        while let Some(frame) = framer.pop() {
            match frame {
                Frame::Message(message) => messages.push(message),
                Frame::Ping => {}
                Frame::Oversized(_) | Frame::Unframed(_) => return messages,
            }
        }
    }
    messages
}

pub fn may_be_quic(datagram: &[u8]) -> bool {
    super::quic_strays::may_be_quic(datagram)
}
