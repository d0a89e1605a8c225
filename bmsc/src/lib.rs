//! The network function: arbitrates who talks, and sends a group's voice once over multicast.
