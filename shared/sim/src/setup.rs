//! What a simulated call starts with.

use mcptt_proto::server::{CallSettings, DeliverySettings, FloorSettings, Joiner};
use mcptt_proto::terms::{Hears, Urgency, VoiceFormat};
use mcptt_proto::ue::SwitchSettings;
use mcptt_proto::{Domain, Priority};

#[derive(Debug, Clone)]
pub struct User {
    pub joiner: Joiner,
    pub keyed_by_voice: bool,
    pub switching: SwitchSettings,
    /// The bearer whose coverage it starts in.
    pub cell: Option<usize>,
}

impl User {
    /// An agent with no coverage.
    pub fn named(name: &str) -> Self {
        let joiner = Joiner {
            user: name.parse().expect("a test names its users properly"),
            priority: Priority(10),
            queueing: true,
            receive_only: false,
            unstoppable: false,
            hears: Hears::default(),
            continuity: true,
            payload_type: VoiceFormat::default().payload_type,
            floor_ssrc: None,
            urgency: Urgency::Normal,
            implicit_request: false,
        };
        Self { joiner, keyed_by_voice: false, switching: SwitchSettings::default(), cell: None }
    }

    pub fn on_mbms(self) -> Self {
        Self { cell: Some(0), ..self }
    }

    /// A client that knows only the standard.
    pub fn standard(self) -> Self {
        self.with(|joiner| joiner.continuity = false)
    }

    /// A gateway to a radio that cannot be stopped.
    pub fn gateway(self) -> Self {
        Self { keyed_by_voice: true, ..self.with(|joiner| joiner.unstoppable = true) }
    }

    pub fn priority(self, priority: u8) -> Self {
        self.with(|joiner| joiner.priority = Priority(priority))
    }

    pub fn hears(self, hears: Hears) -> Self {
        self.with(|joiner| joiner.hears = hears)
    }

    pub fn with(mut self, change: impl FnOnce(&mut Joiner)) -> Self {
        change(&mut self.joiner);
        self
    }
}

impl From<&str> for User {
    fn from(name: &str) -> Self {
        Self::named(name)
    }
}

#[derive(Debug, Clone)]
pub struct Setup {
    pub seed: u64,
    pub floor: FloorSettings,
    pub delivery: DeliverySettings,
    pub users: Vec<User>,
}

impl Setup {
    /// A group that goes on a bearer for even one listener.
    pub fn of(users: impl IntoIterator<Item = impl Into<User>>) -> Self {
        Self {
            seed: 0,
            floor: FloorSettings::default(),
            delivery: DeliverySettings { min_listeners: 1, ..DeliverySettings::default() },
            users: users.into_iter().map(Into::into).collect(),
        }
    }

    pub fn floor(mut self, change: impl FnOnce(&mut FloorSettings)) -> Self {
        change(&mut self.floor);
        self
    }

    pub fn delivery(mut self, change: impl FnOnce(&mut DeliverySettings)) -> Self {
        change(&mut self.delivery);
        self
    }

    pub(crate) fn call_settings(&self) -> CallSettings {
        CallSettings {
            domain: Domain::default(),
            group: "fire".parse().expect("that is a valid ID"),
            voice: VoiceFormat::default(),
            floor: self.floor.clone(),
            delivery: self.delivery.clone(),
        }
    }
}
