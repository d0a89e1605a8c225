//! `ue-agent doctor`: tests the path to the server and the multicast path, and says what to fix.
//!
//! It never registers or joins a call, since either would displace a running agent of its user.

mod beacons;
mod kernel;
mod multicast;
mod report;
mod server;
mod silence;

pub(crate) use self::report::Report;
use crate::agent::refuse_unsupported;
use crate::{Config, StartError};

pub(crate) async fn examine(config: &Config) -> Result<Report, StartError> {
    let (user, groups) = config.check()?;
    refuse_unsupported(config)?;
    let (mut checks, reached) = server::reach_any(config, &user).await?;
    if let Some(server) = reached {
        let (unicast, multicast) =
            tokio::join!(server.examine(&groups), multicast::examine(config, &server));
        checks.extend(unicast.into_iter().chain(multicast));
        server.close().await;
    }
    Ok(Report::of(checks))
}
