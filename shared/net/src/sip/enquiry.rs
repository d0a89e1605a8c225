//! Our additions to a REGISTER with no Contact, which changes nothing (RFC 3261 clause 10.2.3).
//!
//! They let a diagnosis learn what an agent would, without taking its user's one registration.

/// In the request, a group's URI. The server refuses as it would an INVITE, or repeats the header.
pub const GROUP: &str = "MCPTT-Group";
/// In the response, once for each bearer: its TMGI, a space, and its source address or [`NO_SENDER`].
pub const SENDER: &str = "MBMS-Sender";
/// The server cannot send on that bearer at present.
pub const NO_SENDER: &str = "none";
