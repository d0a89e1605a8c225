//! The server under load: one that the lab starts, or one that the user names.

use std::collections::HashMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Context;
use axum::http::{Method, Uri};
use bmsc::cli::Client;
use bmsc::config::UserEntry;
use mcptt_net::config::{Document, Security};
use mcptt_net::random;
use mcptt_net::sip::Target;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::gateway::Gateway;
use super::orders::Access;
use super::plan::Plan;
use crate::process::{self, Program};

/// Which server to load.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "A server of your own (without --url, the lab starts one)")]
pub(crate) struct Choice {
    /// Its API, such as http://10.0.0.1:8080. The run adds users and groups there, and removes them
    #[arg(long)]
    url: Option<Uri>,
    /// Its admin token
    #[arg(long, env = "BMSC_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The certificate to trust for an https URL
    #[arg(long, value_name = "FILE", requires = "url")]
    ca: Option<PathBuf>,
    /// Its SIP address [default: the first that it reports]
    #[arg(long, value_name = "URL", requires = "url")]
    server: Option<Target>,
    /// Where its multicast comes in [default: the interface that leads to it]
    #[arg(long, value_name = "NAME", requires = "url")]
    interface: Option<String>,
    /// Addresses of this host for the UEs to share; each has ports for about 8,000
    #[arg(long, value_name = "IP", value_delimiter = ',', requires = "url")]
    from: Vec<IpAddr>,
}

/// The server's `/metrics` at one moment.
#[derive(Debug, Clone)]
pub(crate) struct Reading {
    pub at: Instant,
    values: HashMap<String, f64>,
}

impl Reading {
    /// Zero for a series that is not there.
    pub(crate) fn get(&self, series: &str) -> f64 {
        self.values.get(series).copied().unwrap_or_default()
    }

    pub(crate) fn memory(&self) -> f64 {
        self.get("process_resident_memory_bytes")
    }

    pub(crate) fn on_mbms(&self) -> f64 {
        self.get(r#"bmsc_participants{channel="mbms"}"#)
    }

    pub(crate) fn participants(&self) -> f64 {
        self.on_mbms() + self.get(r#"bmsc_participants{channel="unicast"}"#)
    }
}

#[derive(Debug)]
struct Local {
    program: Option<Program>,
    gateway: Gateway,
    config: PathBuf,
    log: PathBuf,
}

impl Local {
    fn start(&mut self) -> anyhow::Result<()> {
        self.program = None;
        let mut command = process::product("bmsc", None)?;
        command.args(["serve", "--config"]).arg(&self.config);
        self.program.insert(Program::start("bmsc", command, &self.log)?).wait_for_log("for HTTP")
    }
}

#[derive(Debug)]
pub(crate) struct Site {
    pub access: Access,
    client: Client,
    runtime: Runtime,
    local: Option<Local>,
    _folder: TempDir,
}

impl Site {
    /// Gives a server that knows the plan's users and groups.
    pub(super) fn open(
        choice: &Choice,
        security: Security,
        plan: &Plan,
        logs: &Path,
    ) -> anyhow::Result<Self> {
        let (folder, password) =
            (TempDir::new()?, format!("{:x}-{:x}", random::number(), random::number()));
        let (mut choice, mut local) = (choice.clone(), None);
        if choice.url.is_none() {
            let (gateway, config) = (Gateway::open()?, folder.path().join("bmsc.yaml"));
            // The ports are fixed, so that it comes back on them after a restart.
            let http = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
            let quic = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
            let settings = json!({
                "security": security,
                "http": {"listen": http, "token": password},
                "sip": {"quic": quic},
                // The run is to show what it can carry, so it refuses nobody.
                "capacity": {"max_load": 1},
                "bearers": [gateway.bearer(plan.groups)],
            });
            fs::write(&config, settings.to_string())?;
            local
                .insert(Local { program: None, gateway, config, log: logs.join("bmsc.log") })
                .start()?;
            (choice.url, choice.token) =
                (Some(format!("http://{http}").parse()?), Some(password.clone()));
            choice.interface = Some(Ipv4Addr::LOCALHOST.to_string());
        }
        let Choice { url, token, ca, server, interface, from } = choice;
        let client = Client::at(&url.unwrap_or_default(), token, ca.as_deref())?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let about = runtime.block_on(client.get("/v1/server"))?;
        let server = match server {
            Some(server) => server,
            None => client.sip_address(&about)?.parse()?,
        };
        let ca = about["certificate"].as_str().map(|pem| {
            let path = folder.path().join("ca.pem");
            fs::write(&path, pem).map(|()| path)
        });
        let access = Access {
            is_on_loopback: server.host.parse().is_ok_and(|ip: Ipv4Addr| ip.is_loopback()),
            server: server.to_string(),
            domain: about["domain"].as_str().context("the server names no domain")?.to_owned(),
            security: serde_json::from_value(about["security"].clone())?,
            ca: ca.transpose()?,
            prefix: format!("load{:04x}-", random::number() as u16),
            password,
            interface,
            from,
        };
        let site = Self { access, client, runtime, local, _folder: folder };
        site.enrol(plan)?;
        Ok(site)
    }

    fn enrol(&self, plan: &Plan) -> anyhow::Result<()> {
        let (access, mut members) = (&self.access, vec![Vec::new(); plan.groups]);
        let (domain, mut users) = (access.domain.parse()?, Vec::new());
        for ue in &plan.ues {
            let entry = json!({"id": access.user(ue.number), "password": access.password});
            let entry: UserEntry = Document::from_json(entry.to_string().as_bytes())?.parse()?;
            users.push(entry.exported(&domain)?);
            members[ue.group].push(entry.id);
        }
        let group = |(number, members)| json!({"id": access.group(number), "members": members, "floor": {"max_talk": "0s"}});
        let groups = Vec::from_iter(members.into_iter().enumerate().map(group));
        let backup = json!({"format": 1, "domain": domain, "users": users, "groups": groups});
        self.ask(Method::POST, "/v1/import", backup).context("cannot add the run's users").map(drop)
    }

    /// Leaves a named server as it was found, but for its usage records.
    pub(super) fn clean_up(&self, plan: &Plan) -> anyhow::Result<()> {
        let groups = (0..plan.groups).map(|number| format!("groups/{}", self.access.group(number)));
        let users = plan.ues.iter().map(|ue| format!("users/{}", self.access.user(ue.number)));
        let remove = |path| self.ask(Method::DELETE, &format!("/v1/{path}"), Value::Null).map(drop);
        let removed = groups.chain(users).filter(|_| self.local.is_none()).try_for_each(remove);
        removed.with_context(|| format!("users and groups named {}* are left", self.access.prefix))
    }

    pub(crate) fn ask(&self, method: Method, path: &str, body: Value) -> anyhow::Result<Value> {
        Ok(self.runtime.block_on(self.client.ask(method, path, body))?)
    }

    pub(crate) fn read(&self) -> anyhow::Result<Reading> {
        let text = self.runtime.block_on(self.client.raw(Method::GET, "/metrics", Vec::new()))?;
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            Some((series.to_owned(), value.parse().ok()?))
        };
        let values = String::from_utf8_lossy(&text).lines().filter_map(value).collect();
        Ok(Reading { at: Instant::now(), values })
    }

    /// A local server has one.
    pub(crate) fn gateway(&self) -> Option<&Gateway> {
        self.local.as_ref().map(|local| &local.gateway)
    }

    /// Kills a local server, and starts it again.
    pub(crate) fn restart(&mut self) -> anyhow::Result<()> {
        self.local.as_mut().context("only a local server can be restarted")?.start()
    }
}
