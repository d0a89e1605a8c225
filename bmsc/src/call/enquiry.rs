//! What the API, and the other nodes of a cluster, ask of this server's calls.

use futures_util::future::{self, join_all};
use futures_util::{StreamExt, stream};
use mcptt_proto::GroupId;
use tokio::sync::oneshot;

use super::{CallHandle, CallView, Command};
use crate::services::Services;
use crate::signalling::Notice;

/// In the order of their groups. A server that is stopping has none.
async fn all(services: &Services) -> Vec<CallHandle> {
    let (reply, calls) = oneshot::channel();
    services.notify(Notice::Calls(reply));
    calls.await.unwrap_or_default()
}

pub(crate) async fn views(
    services: &Services,
    after: Option<&GroupId>,
    limit: usize,
) -> Vec<CallView> {
    let mut calls = all(services).await;
    calls.retain(|call| Some(&call.group) > after);
    let views =
        stream::iter(calls).map(|call| async move { call.view().await }).buffered(limit.max(1));
    views.filter_map(future::ready).take(limit).collect().await
}

/// With `revoke`, its talkers are cut off first.
pub(crate) async fn view(services: &Services, group: GroupId, revoke: bool) -> Option<CallView> {
    let (reply, call) = oneshot::channel();
    services.notify(Notice::Call(group, reply));
    let call = call.await.ok()??;
    if revoke {
        call.send(Command::Revoke);
    }
    call.view().await
}

/// Brings the usage records of one group's sessions up to date, or of all.
pub(crate) async fn checkpoint(services: &Services, group: Option<&GroupId>) {
    let mut calls = all(services).await;
    calls.retain(|call| group.is_none_or(|group| call.group == *group));
    join_all(calls.iter().map(CallHandle::checkpoint)).await;
}
