//! The parts that the agent's SIP messages have in common (TS 24.379).

use std::time::Duration;

use mcptt_net::sip::{self, MCPTT_ICSI, Message, Method, Outgoing, Peer, Request, Response};
use mcptt_proto::body::{Body, BodyError, ListeningStatus, McpttInfo, UsageInfo};

use crate::context::{Context, lock};

/// The wait for a response: four sendings over UDP, where the RFC would go on for 32 s.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);
/// The wait for each of the two rounds of leaving: BYE, then REGISTER.
pub(crate) const PARTING: Duration = Duration::from_millis(700);
pub(crate) const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, MESSAGE, OPTIONS";

/// Why a request did not succeed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Failure {
    /// `None` when no response came.
    pub(crate) status: Option<u16>,
    pub(crate) retry_after: Option<Duration>,
    text: String,
}

impl Failure {
    pub(crate) fn local(cause: impl ToString) -> Self {
        Self { status: None, retry_after: None, text: cause.to_string() }
    }

    pub(crate) fn refusal(response: &Response) -> Self {
        let (status, reason) = (response.status(), response.reason());
        if status == 401 {
            return Self {
                status: Some(status),
                retry_after: None,
                text: "the server wants a password: set `password`, and `security: secure`"
                    .to_owned(),
            };
        }
        let why = response.warning().map(|w| format!(" ({} {})", w.code, w.text));
        let text = format!("refused with {status} {reason}{}", why.unwrap_or_default());
        // A comment or parameters may follow the seconds (RFC 3261 20.33).
        let seconds = response.header("Retry-After").and_then(|v| v.split([' ', '(', ';']).next());
        let retry_after = seconds.and_then(|text| text.parse().ok()).map(Duration::from_secs);
        Self { status: Some(status), retry_after, text: text.replace(char::is_control, " ") }
    }
}

pub(crate) type Outcome = Result<Response, sip::Error>;

pub(crate) fn success(outcome: Outcome) -> Result<Response, Failure> {
    let response = outcome.map_err(Failure::local)?;
    if response.is_success() { Ok(response) } else { Err(Failure::refusal(&response)) }
}

pub(crate) async fn answer_to(request: Outgoing, patience: Duration) -> Outcome {
    tokio::time::timeout(patience, request).await.unwrap_or(Err(sip::Error::Timeout))
}

pub(crate) fn body_of<Line>(message: &Message<Line>) -> Result<Body, BodyError> {
    Body::parse(message.content_type(), message.body())
}

impl Context {
    /// Sends a request, with proof of our user once the server has asked for that.
    pub(crate) fn request(&self, peer: &Peer, mut request: Request) -> Outgoing {
        lock(&self.login).iter_mut().for_each(|login| login.sign(&mut request));
        self.endpoint.request(peer, request)
    }

    /// Whether this is a challenge, which later requests will answer.
    pub(crate) fn take_challenge(&self, outcome: &Outcome) -> bool {
        let mut login = lock(&self.login);
        login.as_mut().zip(outcome.as_ref().ok()).is_some_and(|(login, r)| login.take_challenge(r))
    }
    pub(crate) fn user_uri(&self) -> String {
        self.user.uri(&self.config.domain)
    }

    pub(crate) fn contact(&self, peer: &Peer) -> String {
        sip::mcptt_contact(&peer.contact_uri(self.user.as_str()))
    }

    /// A request to a service identity, outside any dialog.
    pub(crate) fn service_request(&self, method: Method, service: &str, to: &str) -> Request {
        Request::new(method, service, &self.user_uri(), to).with("P-Preferred-Service", MCPTT_ICSI)
    }

    pub(crate) fn info_on_user(&self) -> McpttInfo {
        McpttInfo { request_uri: Some(self.user_uri()), ..McpttInfo::default() }
    }

    pub(crate) fn report_body(&self, status: ListeningStatus) -> Body {
        let usage = UsageInfo { listening: Some(status), ..UsageInfo::default() };
        Body::of(&usage).with(&self.info_on_user())
    }

    /// A listening report as a MESSAGE. It has no Accept-Contact, which keeps it small enough for
    /// one datagram: a fallback cannot wait for a TCP connection.
    pub(crate) fn report_message(&self, status: ListeningStatus) -> Request {
        let announcer = lock(&self.radio).identity.clone();
        let service = announcer.unwrap_or_else(|| self.config.domain.mbms_uri());
        self.service_request(Method::Message, &service, &service)
            .carrying(&self.report_body(status))
    }
}
