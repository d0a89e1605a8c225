//! `ue-agent doctor`: tests the path to the server and the multicast path, and says what to fix.
//!
//! It never registers or joins a call, since either would displace a running agent of its user.

mod beacons;
mod kernel;
mod multicast;
mod off_network;
mod report;
mod server;
mod silence;

use futures_util::future::join_all;

pub(crate) use self::report::Report;
use crate::off_network::Crew;
use crate::{Config, StartError};

pub(crate) async fn examine(config: &Config) -> Result<Report, StartError> {
    let (user, groups) = config.check()?;
    let (mut checks, reached) = match config.server.is_empty() {
        true => Default::default(),
        false => server::reach_any(config, &user).await?,
    };
    if let Some(server) = reached {
        let (unicast, multicast) =
            tokio::join!(server.examine(&groups), multicast::examine(config, &server));
        checks.extend(unicast.into_iter().chain(multicast));
        server.close().await;
    }
    let crews = Crew::all(config, &user)?;
    checks.extend(
        join_all(groups.iter().filter_map(|id| crews.get(id)).map(off_network::examine)).await,
    );
    Ok(Report::of(checks))
}
