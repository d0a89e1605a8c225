//! The keys that all nodes share. The first node to come puts its own into etcd.

use std::time::{Duration, Instant};

use mcptt_net::config::{Secret, Security};
use mcptt_net::tls::{Authority, Identity, Trust};
use tokio::time::sleep;

use super::RETRY;
use super::etcd::{Etcd, EtcdError};
use crate::api::{ADMIN_TOKEN_FILE, READ_TOKEN_FILE};
use crate::services::random_secret;
use crate::store::{DataDir, FORMAT, StoreError};
use crate::{Config, StartError};

/// For etcd to come up, when all is started at once.
const PATIENCE: Duration = Duration::from_secs(10);

/// Gives the authority for certificates and the nodes' token. The API's tokens go to their files.
pub(super) async fn share(
    etcd: &Etcd,
    config: &Config,
    folder: &DataDir,
) -> Result<(Authority, Secret), StartError> {
    let deadline = Instant::now() + PATIENCE;
    let found = loop {
        match etcd.settle("format", FORMAT).await {
            Err(EtcdError::Unreachable(_)) if Instant::now() < deadline => sleep(RETRY).await,
            outcome => break outcome?,
        }
    };
    if found > FORMAT {
        return Err(StoreError::Newer { path: "etcd".into(), found }.into());
    }
    for (file, given) in
        [(ADMIN_TOKEN_FILE, &config.http.token), (READ_TOKEN_FILE, &config.http.read_token)]
    {
        if config.security == Security::Secure && given.is_none() {
            let own = folder.token(file)?;
            let shared = etcd.settle(&format!("keys/{file}"), own.expose().to_owned()).await?;
            folder.write(file, &format!("{shared}\n"))?;
        }
    }
    let authority = etcd.settle("keys/authority", Authority::generate()?).await?;
    let token = etcd.settle("keys/nodes.token", random_secret().expose().to_owned()).await?;
    Ok((authority, Secret::new(token)))
}

/// Apart from the certificate for UEs, which may be the operator's own.
pub(super) fn for_peers(
    authority: &Authority,
    host: &str,
    folder: &DataDir,
) -> Result<(Identity, Trust), StartError> {
    let folder = folder.join("tls/nodes");
    let identity = Identity::load_or_issue(&folder, &[host], Some(authority))?;
    Ok((identity, Trust::ca_file(&folder.join("cert.pem"))?))
}
