//! The SIP endpoint over loopback.

#[cfg(test)]
mod bad_input;
#[cfg(test)]
mod calls;
#[cfg(test)]
mod connections;
#[cfg(test)]
mod lossy_udp;
#[cfg(test)]
mod messages;
#[cfg(test)]
mod rig;
