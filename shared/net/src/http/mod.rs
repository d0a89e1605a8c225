//! What both HTTP APIs share: the server, errors, JSON bodies and event streams.

mod description;
mod events;
mod metrics;
mod problem;
mod server;

pub use self::description::{Health, add_problem, require_token, with_description};
pub use self::events::events;
pub use self::metrics::metrics;
pub use self::problem::{JsonBody, Problem, ProblemBody};
pub use self::server::{serve, serve_tls};
