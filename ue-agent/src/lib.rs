//! The device sidecar: moves its downlink between unicast and multicast without losing a frame.

pub mod audio;
