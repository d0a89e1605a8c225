//! The console: a page that does everything through the HTTP API, and so needs no token itself.

use axum::Router;

pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    mcptt_net::http::pages(mcptt_net::web_files![
        "index.html",
        "actions.js",
        "bearers.js",
        "calls.js",
        "console.css",
        "console.js",
        "directory.js",
        "editor.js",
        "fields.js",
        "history.js",
        "model.js",
        "parts.js",
        "timeline.js",
    ])
}
