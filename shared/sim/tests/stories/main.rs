//! Stories of one call, told in virtual time. Each step is also held to the simulator's checks.

mod exchanges;
mod mending;
mod multi_talker;
mod priority;
mod radio_faults;
mod rule_2_voice_and_revoke;
mod rule_3_release;
mod rule_4_override;
mod rule_5_off_network;
mod seeds;
mod subchannels;
mod switching;

use mcptt_proto::ue::{Event, PressAnswer, SwitchReason};
use mcptt_proto::wire::floor::DenyCause;
use mcptt_sim::{Sim, User};

const GRANTED: Option<PressAnswer> = Some(PressAnswer::Granted);

fn queued(position: u8) -> Option<PressAnswer> {
    Some(PressAnswer::Queued { position })
}

fn denied(cause: DenyCause) -> Option<PressAnswer> {
    Some(PressAnswer::Denied { cause })
}

fn user(name: &str) -> User {
    User::named(name)
}

/// Why a UE has switched, each time.
fn switches(call: &Sim, name: &str) -> Vec<SwitchReason> {
    let reason = |(_, event): &(_, Event)| match event {
        Event::Switched { reason, .. } => Some(*reason),
        _ => None,
    };
    call.ue(name).events.iter().filter_map(reason).collect()
}
