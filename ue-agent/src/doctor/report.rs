//! The findings, as text and as JSON.

use std::fmt::{self, Display};

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    Ok,
    /// Worth knowing, but no fault.
    Note,
    Failed,
}

/// The likely reason for which a joined bearer is silent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Cause {
    ServerNotSending,
    WrongInterface,
    OtherSender,
    RpFilter,
    Firewall,
    NoMulticast,
}

#[derive(Debug, Serialize)]
pub(super) struct Check {
    check: &'static str,
    subject: String,
    pub(super) result: Verdict,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) cause: Option<Cause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

/// What is being checked, until it has a verdict.
#[derive(Debug)]
pub(super) struct About<S>(pub(super) &'static str, pub(super) S);

impl<S: Display> About<S> {
    pub(super) fn ok(&self, detail: impl Display) -> Check {
        // A server's words must not be able to steer the terminal.
        let detail = detail.to_string().replace(char::is_control, " ");
        let (check, subject) = (self.0, self.1.to_string());
        Check { check, subject, result: Verdict::Ok, detail, cause: None, fix: None }
    }

    pub(super) fn note(&self, detail: impl Display) -> Check {
        Check { result: Verdict::Note, ..self.ok(detail) }
    }

    pub(super) fn failed(&self, detail: impl Display, fix: impl Display) -> Check {
        Check { result: Verdict::Failed, fix: Some(fix.to_string()), ..self.ok(detail) }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    pub(crate) ok: bool,
    checks: Vec<Check>,
}

impl Report {
    pub(super) fn of(checks: Vec<Check>) -> Self {
        Self { ok: checks.iter().all(|check| check.result != Verdict::Failed), checks }
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Check { check, subject, result, detail, fix, .. } in &self.checks {
            let mark = match result {
                Verdict::Ok => "ok",
                Verdict::Note => "note",
                Verdict::Failed => "FAIL",
            };
            writeln!(f, "{mark:<5} {check:<13} {subject}: {detail}")?;
            fix.iter().try_for_each(|fix| writeln!(f, "{:<5} {:<13} {fix}", "", "to fix"))?;
        }
        f.write_str(if self.ok { "All is well." } else { "Something needs fixing." })
    }
}
