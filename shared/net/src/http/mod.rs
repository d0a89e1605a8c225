//! What both HTTP APIs share: the server, tokens, errors, JSON bodies, event streams and pages.

mod access;
mod body;
mod description;
mod events;
mod metrics;
mod pages;
mod problem;
mod requests;
mod server;
pub mod syntax;

pub use self::access::{
    Guesses, bearer_token, is_called_by_name, is_from_a_browser, is_from_another_site, unauthorised,
};
pub use self::body::BodyLimit;
pub use self::description::{Health, add_problem, require_token, with_description};
pub use self::events::events;
pub use self::metrics::metrics;
pub use self::pages::pages;
pub use self::problem::{JsonBody, Problem, ProblemBody};
pub use self::server::{serve, serve_tls};
