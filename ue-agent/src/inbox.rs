//! Sorts the server's requests: announcements to the bearers, and calls to their groups.

use mcptt_net::sip::cluster::{self, Owner};
use mcptt_net::sip::{Incoming, Method, Request, Response, enquiry};
use mcptt_proto::body::{Announcement, Content, McpttInfo, UsageInfo};

use crate::bearers::Bearers;
use crate::context::{Context, lock};
use crate::group::{Command, GroupHandle};
use crate::signalling::{ALLOW, body_of};

pub(crate) fn take(context: &Context, bearers: &mut Bearers, incoming: Incoming) {
    let request = &incoming.request;
    if *request.method() == Method::Message && request.header(cluster::OWNER).is_some() {
        let id =
            request.header(enquiry::GROUP).and_then(|uri| context.config.domain.group(uri).ok());
        id.and_then(|id| context.group(&id))
            .iter()
            .for_each(|group| group.tell(Command::Owner(Owner::named_in(request))));
        return drop(incoming.respond(Response::new(200)));
    }
    let group = request.check_require(&["timer"]).and_then(|()| match request.method() {
        _ if request.dialog_id().is_some() => group_in_dialog(context, request),
        Method::Invite => invited_group(context, request),
        Method::Message => Err(read_announcement(context, bearers, request).unwrap_or_else(|r| r)),
        Method::Options => Err(capabilities()),
        Method::Bye | Method::Update => Err(Response::new(481)),
        _ => Err(Response::new(405).with("Allow", ALLOW)),
    });
    match group {
        Ok(group) => group.tell(Command::Request(Box::new(incoming))),
        Err(response) => drop(incoming.respond(response)),
    }
}

pub(crate) fn capabilities() -> Response {
    Response::new(200).with("Allow", ALLOW).with("Supported", "timer")
}

pub(crate) fn bad_request(cause: impl std::fmt::Display) -> Response {
    Response::new(400).with_reason(cause)
}

fn group_in_dialog(context: &Context, request: &Request) -> Result<GroupHandle, Response> {
    let id = lock(&context.dialogs).get(request.call_id()).cloned();
    id.and_then(|id| context.group(&id)).ok_or_else(|| Response::new(481))
}

fn invited_group(context: &Context, request: &Request) -> Result<GroupHandle, Response> {
    let info =
        body_of(request).and_then(|body| body.require::<McpttInfo>()).map_err(bad_request)?;
    let id = info.calling_group.and_then(|uri| context.config.domain.group(&uri).ok());
    id.and_then(|id| context.group(&id))
        .ok_or_else(|| Response::new(480).with_reason("Not in This Group"))
}

fn read_announcement(
    context: &Context,
    bearers: &mut Bearers,
    request: &Request,
) -> Result<Response, Response> {
    let body = body_of(request).map_err(bad_request)?;
    if body.part(UsageInfo::TYPE).is_none() {
        return Err(Response::new(415).with("Accept", UsageInfo::TYPE));
    }
    let announcement = Announcement::from_body(&body).map_err(bad_request)?;
    if let Some(announcer) = request.address("P-Asserted-Identity") {
        lock(&context.radio).identity = Some(announcer.bare_uri().to_owned());
    }
    bearers.announce(announcement);
    Ok(Response::new(200))
}
