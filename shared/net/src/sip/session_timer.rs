//! Session timers (RFC 4028): who refreshes a call, how often, and when it counts as dead.

use std::time::Duration;

use sipx_sip::TypedHeader;
pub use sipx_sip::session::Refresher;
use sipx_sip::session::{MinSe, Session, SessionExpires};
use tokio::time::Instant;

use super::{Message, Request, Response};

/// A longer interval is cut to this, which keeps deadlines within a clock's range.
const MAX_INTERVAL: Duration = Duration::from_secs(u32::MAX as u64);
/// A shorter one is raised to this. Only a lab agrees on less than the RFC's minimum.
const LAB_INTERVAL: Duration = Duration::from_secs(2);

/// One agreed interval, running from when it was agreed. Each successful INVITE or UPDATE in the
/// dialog makes a new one, or ends the timer if it gives `None`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SessionTimer {
    interval: Duration,
    we_refresh: bool,
    peer_supports: bool,
    since: Instant,
}

fn session_expires<Line>(message: &Message<Line>) -> Option<SessionExpires> {
    SessionExpires::decode(message.header("Session-Expires")?.as_bytes()).ok()
}

fn min_se<Line>(message: &Message<Line>) -> Option<Duration> {
    Some(MinSe::decode(message.header("Min-SE")?.as_bytes()).ok()?.0)
}

impl SessionTimer {
    /// The shortest interval that the RFC allows.
    pub const MIN_INTERVAL: Duration = Duration::from_secs(90);
    /// The interval that the RFC recommends.
    pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(1800);

    fn starting(interval: Duration, we_refresh: bool, peer_supports: bool) -> Self {
        let interval = interval.clamp(LAB_INTERVAL, MAX_INTERVAL);
        Self { interval, we_refresh, peer_supports, since: Instant::now() }
    }

    /// Asks for a timer in an initial INVITE, leaving the choice of refresher to the callee.
    pub fn offer(request: Request, interval: Duration) -> Request {
        let seconds = interval.max(Self::MIN_INTERVAL).as_secs();
        request.with("Supported", "timer").with("Session-Expires", seconds)
    }

    /// After a 422, the request to send instead; `None` for any other response.
    pub fn retry(request: &mut Request, response: &Response) -> Option<Request> {
        let least = min_se(response).filter(|_| response.status() == 422)?;
        let asked = session_expires(request).filter(|asked| asked.interval < least)?;
        request.set("Session-Expires", SessionExpires { interval: least, ..asked });
        request.set("Min-SE", least.as_secs());
        Some(request.again())
    }

    /// The timer that a 2xx to our INVITE or UPDATE sets.
    pub fn from_response(response: &Response) -> Option<Self> {
        let agreed = session_expires(response).filter(|_| response.is_success())?;
        Some(Self::starting(agreed.interval, agreed.refresher != Some(Refresher::Uas), true))
    }

    /// The timer for an INVITE or UPDATE that we are about to accept; pass the 2xx through
    /// [`confirm`](Self::confirm). `prefer` refreshes if the request leaves that open. A request
    /// that asks for no timer gets none. The error is the 422 to send.
    pub fn from_request(request: &Request, prefer: Refresher) -> Result<Option<Self>, Response> {
        Self::from_request_within(request, prefer, Self::MIN_INTERVAL, MAX_INTERVAL)
    }

    /// As [`from_request`](Self::from_request), but refuses an interval below `least`, and cuts
    /// one above `most` as far as the request's Min-SE allows.
    pub fn from_request_within(
        request: &Request,
        prefer: Refresher,
        least: Duration,
        most: Duration,
    ) -> Result<Option<Self>, Response> {
        let Some(asked) = session_expires(request) else { return Ok(None) };
        let supported = request.supports("timer");
        if supported && asked.interval < least {
            return Err(Response::new(422).with("Min-SE", least.as_secs()));
        }
        let interval = asked.interval.min(most.max(min_se(request).unwrap_or_default())).max(least);
        // A proxy may have asked on behalf of a caller that cannot refresh (clause 9).
        let we_refresh = !supported || asked.refresher.unwrap_or(prefer) == Refresher::Uas;
        Ok(Some(Self::starting(interval, we_refresh, supported)))
    }

    /// The same terms, running from now.
    #[must_use]
    pub fn restarted(self) -> Self {
        Self { since: Instant::now(), ..self }
    }

    /// Writes the timer into our 2xx.
    pub fn confirm(&self, response: Response) -> Response {
        let refresher = Some(if self.we_refresh { Refresher::Uas } else { Refresher::Uac });
        let value = SessionExpires { interval: self.interval, refresher };
        let response = response.with("Session-Expires", value);
        if self.peer_supports { response.with("Require", "timer") } else { response }
    }

    /// Writes the timer into our re-INVITE or UPDATE, so that the roles stay as they are.
    pub fn refresh(&self, request: Request) -> Request {
        let refresher = Some(if self.we_refresh { Refresher::Uac } else { Refresher::Uas });
        let value = SessionExpires { interval: self.interval, refresher };
        request.with("Supported", "timer").with("Session-Expires", value)
    }

    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// When to send a refresh; `None` if that is the other side's job.
    pub fn refresh_at(&self) -> Option<Instant> {
        self.we_refresh.then(|| self.since + self.interval / 2)
    }

    /// When to send BYE if no refresh has succeeded: a little before the end (clause 10).
    pub fn expires_at(&self) -> Instant {
        self.since + Session { interval: self.interval, we_refresh: false }.act_after()
    }
}
