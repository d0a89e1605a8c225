//! A call's listening reports, which move its downlink between unicast and MBMS.

use std::time::Duration;

use mcptt_net::sip::Method;
use mcptt_proto::Tmgi;
use mcptt_proto::body::ListeningStatus;
use mcptt_proto::terms::Position;

use super::Group;
use super::transactions::Purpose;
use crate::config::SwitchBy;
use crate::signalling::{Outcome, success};

/// How long an unanswered report holds back the next: past the first repeat over UDP.
const REPORT_PATIENCE: Duration = Duration::from_millis(700);

impl Group {
    pub(super) fn report(&mut self, tmgi: Tmgi, listening: bool, resume: Option<Position>) {
        let Some(call) = &mut self.call else { return };
        call.reports.retain(|waiting| waiting.tmgis != [tmgi]);
        call.reports.push_back(ListeningStatus {
            listening,
            session_id: Some(call.dialog.remote_target().to_owned()),
            general_purpose: None,
            tmgis: vec![tmgi],
            resume,
        });
        self.send_next_report();
    }

    /// One at a time, so that they arrive in order.
    pub(super) fn send_next_report(&mut self) {
        let (Some(call), Some(link)) = (&mut self.call, self.context.link()) else { return };
        if self.transactions.any(|purpose| matches!(purpose, Purpose::Report)) {
            return;
        }
        let Some(status) = call.reports.pop_front() else { return };
        let request = match self.context.config.switch_by {
            SwitchBy::Message => self.context.report_message(status),
            SwitchBy::Update => {
                call.request(Method::Update).carrying(&self.context.report_body(status))
            }
        };
        self.send(&link, request, Purpose::Report, REPORT_PATIENCE);
    }

    /// A report that failed is not repeated here: the session sees that, and reports again.
    pub(super) fn on_report_outcome(&mut self, epoch: u64, outcome: Outcome) {
        let result = match self.context.config.switch_by {
            SwitchBy::Message => success(outcome),
            SwitchBy::Update => self.on_dialog_outcome(epoch, outcome),
        };
        if let Err(failure) = result {
            tracing::debug!(%failure, "listening report failed");
        }
        self.send_next_report();
    }
}
