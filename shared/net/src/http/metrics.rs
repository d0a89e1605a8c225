//! The answer to `GET /metrics`.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use prometheus_client::encoding::prometheus_text::encode;
use prometheus_client::registry::Registry;

/// These metrics and the process's own.
///
/// In Prometheus's own text format, since `promtool` does not read OpenMetrics.
pub fn metrics(registry: &Registry) -> Response {
    let mut page = String::new();
    for registry in [registry, &crate::telemetry::process_metrics()] {
        encode(&mut page, registry).expect("writing to a string cannot fail");
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page).into_response()
}
