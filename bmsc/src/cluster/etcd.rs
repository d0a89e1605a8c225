//! A client of etcd's JSON gateway. Every key here is below the domain's prefix.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mcptt_net::config::Secret;
use mcptt_net::tls::{self, Trust};
use mcptt_proto::Domain;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::timeout;

use super::lock;
use super::remote::Remote;
use crate::StartError;
use crate::config::Cluster;

/// For each member that is tried. A lease cannot wait as long.
const PATIENCE: Duration = Duration::from_secs(3);
const LEASE_PATIENCE: Duration = Duration::from_millis(700);
const PAGE: usize = 1000;
/// etcd takes 128 operations and 1.5 MiB in a transaction, unless it is told otherwise.
pub(crate) const MAX_OPERATIONS: usize = 100;
pub(crate) const MAX_BYTES: usize = 1 << 20;

/// gRPC's codes for a request that is wrong, whichever member gets it, and for an old token.
const FINAL_CODES: [i64; 6] = [3, 5, 7, 8, 9, 11];
const UNAUTHENTICATED: i64 = 16;

#[derive(Debug, Clone, thiserror::Error)]
pub enum EtcdError {
    #[error("etcd is out of reach ({0}); calls go on, and changes have to wait for it")]
    Unreachable(String),
    #[error("etcd refuses: {0}")]
    Refused(String),
    #[error("etcd holds something at {key} that this bmsc cannot read: {cause}")]
    Unreadable { key: String, cause: String },
}

#[derive(Debug, Clone)]
pub(crate) struct Pair {
    pub(crate) key: String,
    pub(crate) value: Vec<u8>,
    /// The revision of its latest change.
    pub(crate) revision: i64,
    pub(crate) lease: i64,
}

impl Pair {
    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T, EtcdError> {
        let unreadable = |error: serde_json::Error| EtcdError::Unreadable {
            key: self.key.clone(),
            cause: error.to_string(),
        };
        serde_json::from_slice(&self.value).map_err(unreadable)
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Operation {
    /// With a lease, or 0.
    Put(String, Vec<u8>, i64),
    Delete(String),
    /// From the one key up to the other.
    DeleteRange(String, String),
}

impl Operation {
    pub(crate) fn put(key: impl Into<String>, value: &impl Serialize, lease: i64) -> Self {
        let value = serde_json::to_vec(value)
            .expect("stored types have only strings as the keys of their maps");
        Self::Put(key.into(), value, lease)
    }
}

/// The first key after all that begin with `prefix`, which ends in a slash.
pub(crate) fn end_of(prefix: &str) -> String {
    format!("{}0", prefix.trim_end_matches('/'))
}

/// The gateway writes 64-bit numbers as strings, and leaves out zeros.
pub(super) fn number(value: &Value) -> i64 {
    value.as_i64().or_else(|| value.as_str()?.parse().ok()).unwrap_or_default()
}

#[derive(Debug)]
pub(crate) struct Etcd {
    members: Vec<Remote>,
    /// The member that last answered.
    pub(super) current: watch::Sender<usize>,
    prefix: String,
    login: Option<(String, Secret)>,
    token: Mutex<Option<String>>,
    /// The lease has not been renewed of late, so a request would only wait in vain.
    pub(super) is_lost: AtomicBool,
}

impl Etcd {
    pub(crate) fn new(config: &Cluster, domain: &Domain) -> Result<Self, StartError> {
        let trust = || -> Result<Trust, tls::Error> {
            let trust = config.ca.as_ref().map_or_else(Trust::system, |ca| Trust::ca_file(ca))?;
            config
                .cert
                .iter()
                .zip(&config.key)
                .try_fold(trust, |trust, (cert, key)| trust.showing(cert, key))
        };
        let member = |(has_tls, host, port): (bool, _, _)| {
            Ok(Remote::new(host, port, has_tls.then(trust).transpose()?))
        };
        Ok(Self {
            members: config.urls()?.into_iter().map(member).collect::<Result<_, tls::Error>>()?,
            current: watch::Sender::new(0),
            prefix: format!("/bmsc/{}/", domain.as_str().to_ascii_lowercase()),
            login: config.user.clone().zip(config.password.clone()),
            token: Mutex::default(),
            is_lost: AtomicBool::new(false),
        })
    }

    pub(crate) fn check_reach(&self) -> Result<(), EtcdError> {
        let lost = || EtcdError::Unreachable("it has stopped answering this node".to_owned());
        if self.is_lost.load(Relaxed) { Err(lost()) } else { Ok(()) }
    }

    pub(super) fn key(&self, key: &str) -> String {
        STANDARD.encode(format!("{}{key}", self.prefix))
    }

    pub(super) fn pair(&self, pair: &Value) -> Pair {
        let bytes = |field: &str| {
            STANDARD.decode(pair[field].as_str().unwrap_or_default()).unwrap_or_default()
        };
        let key =
            String::from_utf8_lossy(&bytes("key")).trim_start_matches(&self.prefix).to_owned();
        Pair {
            key,
            value: bytes("value"),
            revision: number(&pair["mod_revision"]),
            lease: number(&pair["lease"]),
        }
    }

    /// The member in use, and the token for it.
    pub(super) fn member(&self) -> (&Remote, Option<String>) {
        (&self.members[*self.current.borrow()], lock(&self.token).clone())
    }

    async fn ask_one(&self, member: &Remote, path: &str, body: &Value) -> Result<Value, EtcdError> {
        let post = async |path: &str, token: Option<&str>, body: &Value| {
            let (status, answer) =
                member.post(path, token, body).await.map_err(|error| (0, error.to_string()))?;
            // A streaming route has its error inside a 200.
            let error = if answer["error"].is_object() { &answer["error"] } else { &answer };
            if status.is_success() && answer.get("error").is_none() && answer.is_object() {
                return Ok(answer);
            }
            let text = error["message"]
                .as_str()
                .map_or_else(|| format!("{status} {answer}"), str::to_owned);
            Err((number(&error["code"]).max(number(&error["grpc_code"])), text))
        };
        let token = lock(&self.token).clone();
        let mut outcome = match (&self.login, &token) {
            (Some(_), None) => Err((UNAUTHENTICATED, String::new())),
            _ => post(path, token.as_deref(), body).await,
        };
        let is_stale = |(code, text): &(i64, String)| {
            *code == UNAUTHENTICATED || text.contains("auth store is old")
        };
        if let Some((name, password)) =
            self.login.as_ref().filter(|_| outcome.as_ref().is_err_and(is_stale))
        {
            outcome = post(
                "/v3/auth/authenticate",
                None,
                &json!({"name": name, "password": password.expose()}),
            )
            .await;
            if let Ok(answer) = &outcome {
                let token = answer["token"].as_str().map(str::to_owned);
                lock(&self.token).clone_from(&token);
                outcome = post(path, token.as_deref(), body).await;
            }
        }
        outcome.map_err(|(code, text)| match FINAL_CODES.contains(&code) {
            true => EtcdError::Refused(text),
            false => EtcdError::Unreachable(text),
        })
    }

    /// Tries each member in turn.
    async fn ask(&self, path: &str, body: Value, patience: Duration) -> Result<Value, EtcdError> {
        let (first, mut causes) = (*self.current.borrow(), Vec::new());
        for at in (first..self.members.len()).chain(0..first) {
            let member = &self.members[at];
            let late = || Err(EtcdError::Unreachable("no answer".to_owned()));
            match timeout(patience, self.ask_one(member, path, &body))
                .await
                .unwrap_or_else(|_| late())
            {
                Err(EtcdError::Unreachable(cause)) => {
                    causes.push(format!("{}: {cause}", member.name()))
                }
                outcome => {
                    self.current.send_if_modified(|current| {
                        at != first && std::mem::replace(current, at) != at
                    });
                    return outcome;
                }
            }
            member.forget_connections();
        }
        Err(EtcdError::Unreachable(causes.join("; ")))
    }

    /// `query` has the other fields of a range request. Gives the pairs, and the whole answer.
    pub(crate) async fn range(
        &self,
        from: &str,
        to: &str,
        mut query: Value,
    ) -> Result<(Vec<Pair>, Value), EtcdError> {
        (query["key"], query["range_end"]) = (self.key(from).into(), self.key(to).into());
        let mut answer = self.ask("/v3/kv/range", query, PATIENCE).await?;
        let pairs = answer["kvs"].take();
        Ok((pairs.as_array().into_iter().flatten().map(|pair| self.pair(pair)).collect(), answer))
    }

    pub(crate) async fn get(&self, key: &str) -> Result<Option<Pair>, EtcdError> {
        Ok(self.range(key, &format!("{key}\0"), json!({})).await?.0.pop())
    }

    pub(crate) async fn count(&self, prefix: &str) -> Result<u64, EtcdError> {
        let (_, answer) = self.range(prefix, &end_of(prefix), json!({"count_only": true})).await?;
        Ok(number(&answer["count"]).unsigned_abs())
    }

    /// All that begins with `prefix`, as of one revision, and that revision.
    pub(crate) async fn list(&self, prefix: &str) -> Result<(Vec<Pair>, i64), EtcdError> {
        let (mut all, mut revision) = (Vec::<Pair>::new(), 0);
        loop {
            let from = all.last().map_or(prefix.to_owned(), |last| format!("{}\0", last.key));
            let (page, answer) = self
                .range(&from, &end_of(prefix), json!({"limit": PAGE, "revision": revision}))
                .await?;
            revision = if revision == 0 { number(&answer["header"]["revision"]) } else { revision };
            all.extend(page);
            if answer["more"] != true {
                return Ok((all, revision));
            }
        }
    }

    /// Does all of `operations` if each key is still at that revision, where 0 means absent.
    /// Gives the new revision if it did.
    pub(crate) async fn commit(
        &self,
        unchanged: &[(&str, i64)],
        operations: &[Operation],
    ) -> Result<Option<i64>, EtcdError> {
        let compare = |&(key, revision): &(&str, i64)| json!({"key": self.key(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision});
        let request = |operation: &Operation| match operation {
            Operation::Put(key, value, lease) => {
                json!({"request_put": {"key": self.key(key), "value": STANDARD.encode(value), "lease": lease.to_string()}})
            }
            Operation::Delete(key) => json!({"request_delete_range": {"key": self.key(key)}}),
            Operation::DeleteRange(from, to) => {
                json!({"request_delete_range": {"key": self.key(from), "range_end": self.key(to)}})
            }
        };
        let (compare, success) = (
            Vec::from_iter(unchanged.iter().map(compare)),
            Vec::from_iter(operations.iter().map(request)),
        );
        let answer = self
            .ask("/v3/kv/txn", json!({"compare": compare, "success": success}), PATIENCE)
            .await?;
        Ok((answer["succeeded"] == true).then(|| number(&answer["header"]["revision"])))
    }

    /// What the key holds, which is `first` if nobody has set it before.
    pub(crate) async fn settle<T: Serialize + DeserializeOwned>(
        &self,
        key: &str,
        first: T,
    ) -> Result<T, EtcdError> {
        self.commit(&[(key, 0)], &[Operation::put(key, &first, 0)]).await?;
        self.get(key).await?.map_or(Ok(first), |pair| pair.read())
    }

    pub(super) async fn grant(&self, time: Duration) -> Result<i64, EtcdError> {
        Ok(number(
            &self.ask("/v3/lease/grant", json!({"TTL": time.as_secs()}), PATIENCE).await?["ID"],
        ))
    }

    /// `false` if the lease has run out.
    pub(super) async fn renew(&self, lease: i64) -> Result<bool, EtcdError> {
        let answer = self
            .ask("/v3/lease/keepalive", json!({"ID": lease.to_string()}), LEASE_PATIENCE)
            .await?;
        Ok(number(&answer["result"]["TTL"]) > 0)
    }

    pub(super) async fn revoke(&self, lease: i64) -> Result<(), EtcdError> {
        self.ask("/v3/kv/lease/revoke", json!({"ID": lease.to_string()}), LEASE_PATIENCE)
            .await
            .map(drop)
    }
}
