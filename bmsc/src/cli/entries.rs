//! `bmsc user`, `bmsc group` and `bmsc bearer`.

use std::path::PathBuf;

use axum::http::Method;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::client::{Client, escape};
use super::table::{Column, details};
use super::{Failure, Operation, agent_file, failed};
use crate::services::random_secret;

const USERS: [Column; 6] = [
    ("ID", "/id"),
    ("PRIORITY", "/priority"),
    ("PASSWORD", "/has_password"),
    ("EMERGENCY", "/emergency"),
    ("UNSTOPPABLE", "/unstoppable"),
    ("SOURCE", "/source"),
];
const GROUPS: [Column; 5] = [
    ("ID", "/id"),
    ("CALL", "/call"),
    ("MEMBERS", "#/members"),
    ("DELIVERY", "/delivery/mode"),
    ("SOURCE", "/source"),
];
const BEARERS: [Column; 9] = [
    ("TMGI", "/tmgi"),
    ("INTERFACE", "/interface"),
    ("GENERAL_PURPOSE", "/general_purpose"),
    ("SUBCHANNELS", "#/subchannels"),
    ("LENT", "#/state/lent"),
    ("SUSPENDED", "/state/suspended"),
    ("SENT_BYTES", "/state/sent/bytes"),
    ("SAVED_BYTES", "/state/saved/bytes"),
    ("SOURCE", "/source"),
];

#[derive(Debug, Subcommand)]
pub(super) enum UserCommand {
    /// Make a user, and perhaps its agent's file
    Add(NewUser),
    /// List the users
    List,
    /// Show one
    Show { id: String },
    /// Remove one, from its groups and calls too
    Remove { id: String },
}

#[derive(Debug, Args)]
pub(super) struct NewUser {
    id: String,
    /// Without it, a random one
    #[arg(long, env = "BMSC_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Its highest floor priority, 0 to 255
    #[arg(long)]
    priority: Option<u8>,
    /// It may declare an emergency
    #[arg(long)]
    emergency: bool,
    /// It may declare an imminent peril
    #[arg(long)]
    imminent_peril: bool,
    /// It is a gateway to radios that cannot be told to stop
    #[arg(long)]
    unstoppable: bool,
    /// A group to put it in, which is made if need be; may be repeated
    #[arg(long = "group", value_name = "GROUP", value_delimiter = ',')]
    groups: Vec<String>,
    /// Write its ue-agent.yaml here, and the server's certificate beside it
    #[arg(long, value_name = "FILE")]
    agent_file: Option<PathBuf>,
    /// Replace the user and the file, if they are there
    #[arg(long)]
    replace: bool,
}

#[derive(Debug, Subcommand)]
pub(super) enum GroupCommand {
    /// Make a group
    Add(NewGroup),
    /// List the groups
    List,
    /// Show one
    Show { id: String },
    /// Remove one, and end its call
    Remove { id: String },
    /// Put a user in a group
    AddMember { group: String, user: String },
    /// Take a user out of a group and its call
    RemoveMember { group: String, user: String },
}

#[derive(Debug, Args)]
pub(super) struct NewGroup {
    id: String,
    /// A user to put in it; may be repeated
    #[arg(long = "member", alias = "members", value_name = "USER", value_delimiter = ',')]
    members: Vec<String>,
    /// chat or prearranged
    #[arg(long, value_name = "KIND")]
    call: Option<String>,
    /// Queue requests for the floor while it is taken
    #[arg(long)]
    queueing: bool,
    /// The longest talk burst, such as 30s
    #[arg(long, value_name = "DURATION")]
    max_talk: Option<String>,
    /// The listeners that make a subchannel worth lending
    #[arg(long, value_name = "NUMBER")]
    min_listeners: Option<usize>,
    /// Replace the group, if it is there
    #[arg(long)]
    replace: bool,
}

#[derive(Debug, Subcommand)]
pub(super) enum BearerCommand {
    /// Make a bearer
    Add(NewBearer),
    /// List the bearers, with the traffic that they carry and save
    List,
    /// Show one
    Show { tmgi: String },
    /// Remove one; its listeners move to unicast
    Remove { tmgi: String },
    /// Move its listeners to unicast
    Suspend { tmgi: String },
    /// Let them back
    Resume { tmgi: String },
}

#[derive(Debug, Args)]
pub(super) struct NewBearer {
    tmgi: String,
    /// The multicast address and port of Maps and beacons
    #[arg(long, value_name = "ADDRESS:PORT")]
    general_purpose: String,
    /// A multicast address and port to lend to calls; may be repeated
    #[arg(long = "subchannel", value_name = "ADDRESS:PORT", value_delimiter = ',')]
    subchannels: Vec<String>,
    /// The interface to send on: a name or a local address
    #[arg(long)]
    interface: Option<String>,
    /// The hops that its packets may take
    #[arg(long)]
    ttl: Option<u8>,
    /// A service area that it covers; may be repeated
    #[arg(long = "service-area", value_name = "NUMBER", value_delimiter = ',')]
    service_areas: Vec<u16>,
    /// Replace the bearer, if it is there
    #[arg(long)]
    replace: bool,
}

fn path(kind: &str, id: &str) -> String {
    format!("/v1/{kind}s/{}", escape(id))
}

async fn ensure_new(client: &Client, kind: &str, id: &str, replace: bool) -> Result<(), Failure> {
    if !replace && client.find(&path(kind, id)).await?.is_some() {
        return Err(failed(format_args!("the {kind} {id:?} exists; give --replace to replace it")));
    }
    Ok(())
}

async fn add(
    client: &Client,
    kind: &str,
    id: &str,
    body: Value,
    replace: bool,
) -> Result<(), Failure> {
    ensure_new(client, kind, id, replace).await?;
    let entry = client.ask(Method::PUT, &path(kind, id), body).await?;
    client.report(&entry, &format!("Stored the {kind} {id}."))
}

async fn show(client: &Client, kind: &str, id: &str) -> Result<(), Failure> {
    let entry = client.get(&path(kind, id)).await?;
    client.report(&entry, &details(&entry))
}

async fn remove(client: &Client, kind: &str, id: &str) -> Result<(), Failure> {
    client.ask(Method::DELETE, &path(kind, id), Value::Null).await?;
    client.report(&json!({"removed": id}), &format!("Removed the {kind} {id}."))
}

async fn member(
    client: &Client,
    method: Method,
    group: &str,
    user: &str,
) -> Result<Value, Failure> {
    let path = format!("{}/members/{}", path("group", group), escape(user));
    client.ask(method, &path, Value::Null).await
}

impl Operation for UserCommand {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        match self {
            Self::Add(user) => user.run(client).await,
            Self::List => client.list("/v1/users", "", &USERS).await,
            Self::Show { id } => show(client, "user", &id).await,
            Self::Remove { id } => remove(client, "user", &id).await,
        }
    }
}

impl Operation for NewUser {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        let Self { id, groups, agent_file: file, replace, .. } = &self;
        ensure_new(client, "user", id, *replace).await?;
        if let Some(file) = file.as_ref().filter(|file| !replace && file.exists()) {
            let file = file.display();
            return Err(failed(format_args!("{file} exists; give --replace to replace it")));
        }
        let mut missing = Vec::new();
        for group in groups {
            match client.find(&path("group", group)).await? {
                None => missing.push(group),
                Some(found) if found["source"] == "file" => {
                    let cause = "belongs to the configuration file, and takes only its users";
                    return Err(failed(format_args!("the group {group:?} {cause}")));
                }
                Some(_) => {}
            }
        }
        let password = self.password.clone().unwrap_or_else(|| random_secret().expose().to_owned());
        let body = json!({
            "password": password,
            "priority": self.priority,
            "emergency": self.emergency,
            "imminent_peril": self.imminent_peril,
            "unstoppable": self.unstoppable,
        });
        let mut user = client.ask(Method::PUT, &path("user", id), body).await?;
        let mut text = format!("Stored the user {id}.\n");
        let rest = async {
            for group in missing {
                client.ask(Method::PUT, &path("group", group), Value::Null).await?;
                text += &format!("Stored the group {group}.\n");
            }
            for group in groups {
                member(client, Method::PUT, group, id).await?;
            }
            if let Some(file) = file {
                let http = agent_file::write(client, file, (id, &password), groups).await?;
                (user["agent_file"], user["agent_http"]) =
                    (json!(file.to_string_lossy()), json!(http));
                text += &format!("Wrote {}; its agent will serve http://{http}\n", file.display());
            } else if self.password.is_none() {
                user["password"] = json!(password);
                text += &format!("Its password, which cannot be shown again: {password}\n");
            }
            Ok(())
        };
        rest.await.map_err(|Failure { cause, .. }| {
            failed(format_args!(
                "{cause}\nThe user is stored; mend this, and repeat with --replace"
            ))
        })?;
        client.report(&user, &text)
    }
}

impl Operation for GroupCommand {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        match self {
            Self::Add(group) => {
                let body = json!({
                    "members": group.members,
                    "call": group.call,
                    "floor": {"queueing": group.queueing, "max_talk": group.max_talk},
                    "delivery": {"min_listeners": group.min_listeners},
                });
                add(client, "group", &group.id, body, group.replace).await
            }
            Self::List => client.list("/v1/groups", "", &GROUPS).await,
            Self::Show { id } => show(client, "group", &id).await,
            Self::Remove { id } => remove(client, "group", &id).await,
            Self::AddMember { group, user } => {
                let entry = member(client, Method::PUT, &group, &user).await?;
                client.report(&entry, &format!("{user} is in {group}."))
            }
            Self::RemoveMember { group, user } => {
                let entry = member(client, Method::DELETE, &group, &user).await?;
                client.report(&entry, &format!("{user} is out of {group}."))
            }
        }
    }
}

impl Operation for BearerCommand {
    async fn run(self, client: &Client) -> Result<(), Failure> {
        let act = async |tmgi: &str, action: &str, done: &str| {
            let path = format!("{}/{action}", path("bearer", tmgi));
            let answer = client.ask(Method::POST, &path, Value::Null).await?;
            client.report(&answer, &format!("{done} the bearer {tmgi}."))
        };
        match self {
            Self::Add(bearer) => {
                let body = json!({
                    "general_purpose": bearer.general_purpose,
                    "subchannels": bearer.subchannels,
                    "interface": bearer.interface,
                    "ttl": bearer.ttl,
                    "service_areas": bearer.service_areas,
                });
                add(client, "bearer", &bearer.tmgi, body, bearer.replace).await
            }
            Self::List => client.list("/v1/bearers", "", &BEARERS).await,
            Self::Show { tmgi } => show(client, "bearer", &tmgi).await,
            Self::Remove { tmgi } => remove(client, "bearer", &tmgi).await,
            Self::Suspend { tmgi } => act(&tmgi, "suspend", "Suspended").await,
            Self::Resume { tmgi } => act(&tmgi, "resume", "Resumed").await,
        }
    }
}
