//! SIP (RFC 3261) for a user agent or a server, over UDP, TCP, TLS and QUIC.
//!
//! The [`Endpoint`] sees to Via, tags in responses, retransmission, 100 Trying, CANCEL and ACK.
//! Its user sends [`Request`]s to a [`Peer`] and answers each [`Incoming`] one.
//!
//! ```
//! use mcptt_net::sip::{Config, Dialog, Endpoint, Method, Request, Transport};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let listening = Config { udp: Some("127.0.0.1:0".parse()?), ..Config::default() };
//! let (server, mut requests) = Endpoint::bind(listening)?;
//! let (client, _) = Endpoint::bind(Config::default())?;
//! let peer = client.connect(&server.target(Transport::Udp).ok_or("no listener")?).await?;
//!
//! let (alice, service) = ("sip:alice@example.org", "sip:mcptt@example.org");
//! let contact = format!("<{}>", peer.contact_uri("alice"));
//! let invite = Request::new(Method::Invite, service, alice, service).with("Contact", &contact);
//! let answer = client.request(&peer, invite);
//!
//! let incoming = requests.recv().await.ok_or("closed")?;
//! let focus = format!("<{}>;isfocus", incoming.peer.contact_uri("call-1"));
//! let served = Dialog::accept(&incoming, &focus).map_err(|_| "no Contact")?;
//! incoming.respond(served.response(200)).await?;
//!
//! let mut call = Dialog::establish(&answer.await?, peer, &contact)?;
//! let bye = call.request(Method::Bye);
//! assert_eq!(bye.dialog_id().as_ref(), Some(served.id()));
//! # Ok(()) }
//! ```

mod address;
mod client;
pub mod cluster;
mod dialog;
mod dispatch;
mod endpoint;
pub mod enquiry;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
pub mod limits;
mod login;
mod message;
mod peer;
mod quic;
mod quic_client_socket;
mod quic_gate;
mod quic_liveness;
mod quic_strays;
mod server;
mod session_timer;
mod stream;
mod target;
mod timers;
mod udp;
mod wire;

pub use address::{Address, MCPTT_ACCEPT_CONTACT, MCPTT_FEATURE_TAGS, MCPTT_ICSI, mcptt_contact};
pub use client::Outgoing;
pub use dialog::{Dialog, DialogId};
pub use endpoint::{Config, Endpoint, Requests};
pub use error::Error;
pub use limits::{Counters, Limits};
pub use login::Login;
pub use message::{Message, Request, RequestLine, Response, StatusLine, Warning};
pub use peer::Peer;
pub use quic_liveness::PING_AFTER;
pub use server::{Ack, Incoming};
pub use session_timer::{Refresher, SessionTimer};
pub use sipx_sip::Method;
pub use target::{Target, TargetError, Transport};

/// Locks a mutex whose contents stay sound even if another holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Bytes that nobody can guess, for tags, branches and connection IDs.
fn random<const N: usize>() -> [u8; N] {
    use ring::rand::{SecureRandom, SystemRandom};
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("Linux always has random numbers once booted");
    bytes
}

fn token() -> String {
    format!("{:016x}", u64::from_ne_bytes(random()))
}
