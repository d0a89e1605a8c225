//! What both HTTP APIs share: the server, errors, JSON bodies and event streams.

mod events;
mod problem;
mod server;

pub use self::events::events;
pub use self::problem::{JsonBody, Problem};
pub use self::server::serve;
