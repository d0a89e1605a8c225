//! `/openapi.json`, with the answers that come from the server and the extractors and not from a route.

use axum::Router;
use axum::body::Bytes;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use serde::Serialize;
use utoipa::openapi::path::{HttpMethod, Operation, OperationBuilder};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Object, OpenApi, Ref, ResponseBuilder};
use utoipa::{PartialSchema, ToSchema};

use super::problem::{PROBLEM_JSON, ProblemBody};
use super::requests;
use super::syntax::IdOrUri;

/// The answer to a probe.
#[derive(Debug, Serialize, ToSchema)]
pub struct Health {
    pub status: &'static str,
}

/// Completes the description of the router's routes, and serves it.
///
/// `passed_over` are the keys that the body of a PUT may have, to no effect.
pub fn with_description<S: Clone + Send + Sync + 'static>(
    router: Router<S>,
    mut description: OpenApi,
    passed_over: &[&str],
) -> Router<S> {
    let this = ResponseBuilder::new().description("This description");
    let this = this.content("application/json", Content::new(Some(Object::new())));
    let operation = OperationBuilder::new().summary(Some("Describe the API")).response("200", this);
    let operation = operation.operation_id(Some("describe"));
    description.paths.add_path_operation("/openapi.json", vec![HttpMethod::Get], operation);
    for (path, operation) in operations(&mut description) {
        if operation.parameters.is_some() || operation.request_body.is_some() {
            add(operation, 400, "The path, the query or the body cannot be read");
        }
        if path.contains('{') {
            add(operation, 404, "There is no such thing");
        }
        if operation.request_body.is_some() {
            add(operation, 408, "The body took too long to arrive");
            add(operation, 413, "The body is over the limit");
        }
        add(operation, 503, "It cannot be served now");
    }
    let components = description.components.get_or_insert_default();
    components.schemas.insert("Problem".to_owned(), ProblemBody::schema());
    // utoipa does not gather the schemas that only parameters name.
    components.schemas.insert(IdOrUri::name().into(), IdOrUri::schema());
    let mut json = serde_json::json!(description);
    requests::describe(&mut json, passed_over);
    let json = Bytes::from(json.to_string());
    router.route("/openapi.json", get(async move || ([(CONTENT_TYPE, "application/json")], json)))
}

/// Says that each operation described so far may be answered with this problem.
pub fn add_problem(description: &mut OpenApi, status: u16, meaning: &str) {
    operations(description).for_each(|(_, operation)| add(operation, status, meaning));
}

/// Says that each operation described so far needs a bearer token.
pub fn require_token(description: &mut OpenApi) {
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("token", scheme);
    for (_, operation) in operations(description) {
        operation.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
        add(operation, 401, "The token is missing or wrong");
    }
}

fn add(operation: &mut Operation, status: u16, meaning: &str) {
    let content = Content::new(Some(Ref::from_schema_name("Problem")));
    let response = ResponseBuilder::new().description(meaning).content(PROBLEM_JSON, content);
    operation.responses.responses.entry(status.to_string()).or_insert(response.into());
}

fn operations(description: &mut OpenApi) -> impl Iterator<Item = (&str, &mut Operation)> {
    description.paths.paths.iter_mut().flat_map(|(path, item)| {
        let all = [&mut item.get, &mut item.put, &mut item.post, &mut item.delete];
        all.into_iter().flatten().map(|operation| (path.as_str(), operation))
    })
}
