//! The parameters of `a=fmtp:MCPTT` (TS 24.380 clause 12).

use std::fmt;

use super::{BodyError, sdp, value};
use crate::{Priority, Ssrc};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct FloorParams {
    pub queueing: bool,
    /// The highest floor priority: wanted in an offer, allowed in an answer.
    pub priority: Option<Priority>,
    /// In an offer, the answer may grant the floor; in an answer, it does.
    pub granted: bool,
    /// The INVITE counts as a Floor Request.
    pub implicit_request: bool,
    /// The RTP SSRC to talk with, when the implicit request is taken.
    pub ssrc: Option<Ssrc>,
    /// The SSRC that the sender wants in the header of floor messages to it.
    pub floor_ssrc: Option<Ssrc>,
    pub no_floor_control: bool,
}

impl FloorParams {
    pub(super) fn parse(text: &str) -> Result<Self, BodyError> {
        let mut params = Self::default();
        for (name, text) in text.split([';', ':']).map(sdp::parameter) {
            match name.as_str() {
                "mc_queueing" => params.queueing = true,
                "mc_priority" => params.priority = Some(Priority(value("mc_priority", text)?)),
                "mc_granted" => params.granted = true,
                "mc_implicit_request" => params.implicit_request = true,
                "mc_ssrc" => params.ssrc = Some(Ssrc(value("mc_ssrc", text)?)),
                "mc_floor_ssrc" => params.floor_ssrc = Some(Ssrc(value("mc_floor_ssrc", text)?)),
                "mc_no_floor_ctrl" => params.no_floor_control = true,
                _ => {}
            }
        }
        Ok(params)
    }

    /// Writes the attribute, unless it would be empty.
    pub(super) fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flag = |set: bool, name: &str| set.then(|| name.to_owned());
        let all = [
            flag(self.queueing, "mc_queueing"),
            self.priority.map(|Priority(level)| format!("mc_priority={level}")),
            flag(self.granted, "mc_granted"),
            flag(self.implicit_request, "mc_implicit_request"),
            self.ssrc.map(|Ssrc(ssrc)| format!("mc_ssrc={ssrc}")),
            self.floor_ssrc.map(|Ssrc(ssrc)| format!("mc_floor_ssrc={ssrc}")),
            flag(self.no_floor_control, "mc_no_floor_ctrl"),
        ];
        let present: Vec<_> = all.into_iter().flatten().collect();
        if present.is_empty() {
            Ok(())
        } else {
            write!(f, "a=fmtp:MCPTT {}\r\n", present.join(";"))
        }
    }
}
