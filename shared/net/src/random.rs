//! Numbers and keys that nobody can guess.

use mcptt_proto::srtp::MasterKey;
use ring::rand::{SecureRandom, SystemRandom};

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("Linux always has random numbers once booted");
    bytes
}

pub fn number() -> u64 {
    u64::from_ne_bytes(bytes())
}

/// Its MKI is random too, so a server can tell by it whose packet comes from a new address.
pub fn key() -> MasterKey {
    MasterKey::new(bytes(), Some(u32::from_ne_bytes(bytes())))
}
