//! What a user can do with a running agent.

use std::net::SocketAddr;
use std::sync::Arc;

use mcptt_net::http::syntax::IdOrUri;
use mcptt_net::udp::Socket;
use mcptt_proto::id::IdError;
use mcptt_proto::terms::Urgency;
use mcptt_proto::ue::{Press, PressAnswer};
use mcptt_proto::{GroupId, Priority};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, broadcast, oneshot};
use utoipa::ToSchema;

use crate::config::MAX_GROUPS;
use crate::context::{Context, lock};
use crate::group::{Command, GroupHandle, Wish};
use crate::microphone::Microphone;
use crate::{AgentEvent, GroupStatus, Status};

#[derive(Debug, Clone, Default, Deserialize, ToSchema)]
#[serde(default)]
pub struct PressRequest {
    /// Without it, the first group.
    #[schema(value_type = Option<IdOrUri>)]
    pub group: Option<String>,
    pub priority: Option<Priority>,
    pub emergency: bool,
    pub imminent_peril: bool,
    /// If the press starts a prearranged call, nobody else may talk in it.
    pub broadcast: bool,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct PressResult {
    #[serde(flatten)]
    pub answer: PressAnswer,
    /// What went wrong in signalling, if the press never reached floor control.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ControlError {
    #[error("not a group: {0}")]
    BadGroup(#[from] IdError),
    #[error("this agent is not in the group {0}; join it with PUT /v1/groups/{0}")]
    UnknownGroup(GroupId),
    #[error("this agent is in no group; join one with PUT /v1/groups/{{id}}")]
    NoGroup,
    #[error("this agent is in {MAX_GROUPS} groups, which is the limit; leave one first")]
    TooManyGroups,
    #[error("PTT is pressed in the group {0}; release it first")]
    Pressed(GroupId),
    #[error("a WAV file or a push-to-talk page is speaking; wait for its end")]
    Talking,
    #[error("there is no call in the group {0}")]
    NoCall(GroupId),
    #[error("the server did not agree: {0}")]
    Refused(String),
    #[error("the group {0} was left meanwhile, or is overloaded")]
    Gone(GroupId),
}

/// Controls an agent. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Handle {
    pub(crate) context: Arc<Context>,
    pub(crate) microphone: Arc<Microphone>,
    /// Lets one press at a time see whether the button is free.
    pressing: Arc<Mutex<()>>,
}

impl Handle {
    pub(crate) fn new(context: Arc<Context>, rtp_in: Option<Socket>) -> Self {
        let microphone = Arc::new(Microphone::new(context.clone(), rtp_in));
        Self { context, microphone, pressing: Arc::default() }
    }

    pub fn rtp_in_address(&self) -> Option<SocketAddr> {
        self.microphone.address()
    }

    /// The events from now on.
    pub fn events(&self) -> broadcast::Receiver<AgentEvent> {
        self.context.subscribe()
    }

    pub async fn status(&self) -> Status {
        let context = &self.context;
        let (handles, mut groups) = (lock(&context.groups).clone(), Vec::new());
        for group in handles {
            groups.extend(group.status().await);
        }
        let link = context.any_station().0.link.borrow().clone();
        Status {
            user: context.user.clone(),
            registered: link.is_ok(),
            reason: link.as_ref().err().cloned(),
            server: link.ok().map(|link| link.server),
            groups,
            bearers: lock(&context.radio).status.clone(),
            rtp_in: self.rtp_in_address(),
            dropped: context.drops.clone(),
        }
    }

    /// Presses PTT and waits for the answer. It stays pressed while granted or queued.
    pub async fn press(&self, request: PressRequest) -> Result<PressResult, ControlError> {
        let (group, answer) = self.begin_press(request, false).await?;
        answer.await.map_err(|_| ControlError::Gone(group.id))
    }

    pub(crate) async fn begin_press(
        &self,
        request: PressRequest,
        talking: bool,
    ) -> Result<(GroupHandle, oneshot::Receiver<PressResult>), ControlError> {
        let group = self.group(request.group.as_deref())?;
        let urgency = match request {
            PressRequest { emergency: true, .. } => Urgency::Emergency,
            PressRequest { imminent_peril: true, .. } => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        let press = Press { priority: request.priority, urgency };
        let wish = Wish { press: Some(press), broadcast: request.broadcast };

        let _turn = self.pressing.lock().await;
        if let Some(last) = self.microphone.last_pressed()?
            && (talking || last.id != group.id)
            && last.status().await.is_ok_and(|status| status.pressed)
        {
            return Err(ControlError::Pressed(last.id));
        }
        let (reply, answer) = oneshot::channel();
        self.microphone.press(&group, Command::Press(wish, reply), talking);
        Ok((group, answer))
    }

    /// Lets go of PTT, or leaves the queue.
    pub async fn release(&self) {
        if let Some(group) = self.microphone.release() {
            // Commands are taken in order, so the answer shows that the release was.
            let _ = group.status().await;
        }
    }

    /// Takes an RTP packet as if it had come on `rtp_in`.
    pub fn speak(&self, datagram: &[u8]) {
        self.microphone.speak(datagram);
    }

    /// Adds a group, and waits for the first try at joining its call.
    pub async fn join(&self, group: &str) -> Result<GroupStatus, ControlError> {
        let id = self.context.config.domain.group(group)?;
        let group = {
            let mut groups = lock(&self.context.groups);
            match groups.iter().find(|group| group.id == id) {
                Some(group) => group.clone(),
                None if groups.len() >= MAX_GROUPS => return Err(ControlError::TooManyGroups),
                None => {
                    let group = GroupHandle::spawn(&self.context, id);
                    groups.push(group.clone());
                    self.context.refresh_all();
                    group
                }
            }
        };
        group.ask(Command::Settle).await?;
        group.status().await
    }

    /// Leaves a group and its call.
    pub async fn leave(&self, group: &str) -> Result<(), ControlError> {
        let group = self.group(Some(group))?;
        lock(&self.context.groups).retain(|other| other.id != group.id);
        group.tell(Command::Leave);
        group.ended().await;
        self.context.refresh_all();
        Ok(())
    }

    /// Makes an emergency or imminent-peril call a normal one again.
    pub async fn cancel_emergency(&self, group: &str) -> Result<(), ControlError> {
        self.group(Some(group))?.ask(Command::CancelUrgency).await?
    }

    pub(crate) fn group(&self, name: Option<&str>) -> Result<GroupHandle, ControlError> {
        let Some(name) = name else {
            return lock(&self.context.groups).first().cloned().ok_or(ControlError::NoGroup);
        };
        let id = self.context.config.domain.group(name)?;
        self.context.group(&id).ok_or(ControlError::UnknownGroup(id))
    }
}
