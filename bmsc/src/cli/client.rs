//! Finds a running server's address, token and certificate, and asks it things.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use axum::http::{Method, Request, StatusCode, Uri};
use clap::Args;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use mcptt_net::config::{Document, Secret};
use mcptt_net::tls::Trust;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::pki_types::ServerName;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::table::{Column, table};
use super::{BAD_SETTINGS, Failure, failed, print};
use crate::Config;
use crate::api::ADMIN_TOKEN_FILE;
use crate::config::HttpTls;

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// Enough for the largest import.
const ANSWER_TIME: Duration = Duration::from_secs(300);

type AnyError = Box<dyn std::error::Error>;

#[derive(Debug, Args)]
#[command(next_help_heading = "Server and output")]
pub(super) struct Connection {
    /// The server's settings, which give its address, token and certificate
    #[arg(long, short, global = true, env = "BMSC_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The server, such as https://bmsc.example.org:8080
    #[arg(long, global = true, env = "BMSC_URL")]
    url: Option<Uri>,
    /// Its token
    #[arg(long, global = true, env = "BMSC_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The certificate to trust
    #[arg(long, global = true, env = "BMSC_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
}

impl Connection {
    pub(super) fn client(self) -> Result<Client, Failure> {
        // The token in ./data is for the server that runs here, not for one that --url names.
        let is_local = self.config.is_some() || self.url.is_none();
        let document = self.config.map_or_else(|| Document::from_json(b""), Document::read)?;
        let Config { http, data_dir, .. } = Config::from_document(&document)?;
        let own_certificate = match http.tls {
            HttpTls::Off => None,
            HttpTls::Generated => Some(data_dir.join("tls/cert.pem")),
            HttpTls::Files { cert, .. } => Some(cert),
        };
        let (is_https, host, port) = match &self.url {
            None => {
                (own_certificate.is_some(), reachable(http.listen).to_string(), http.listen.port())
            }
            Some(url) => split(url)?,
        };
        let trust = is_https.then(|| match self.ca.or(own_certificate) {
            Some(path) => Trust::ca_file(&path),
            None => Trust::system(),
        });
        let token = match self.token.map(Secret::new).or(http.token) {
            None if is_local => read_token(&data_dir.join(ADMIN_TOKEN_FILE)),
            given => given.ok_or_else(String::new),
        };
        Ok(Client { host, port, trust: trust.transpose().map_err(failed)?, token, json: self.json })
    }
}

fn reachable(listening: SocketAddr) -> IpAddr {
    match listening.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        address => address,
    }
}

fn split(url: &Uri) -> Result<(bool, String, u16), Failure> {
    let (Some(scheme @ ("http" | "https")), Some(host), "/") =
        (url.scheme_str(), url.host(), url.path())
    else {
        return Err(Failure::new(
            BAD_SETTINGS,
            "--url: expected http://HOST:PORT or https://HOST:PORT",
        ));
    };
    let is_https = scheme == "https";
    let port = url.port_u16().unwrap_or(if is_https { 443 } else { 80 });
    Ok((is_https, host.trim_matches(['[', ']']).to_owned(), port))
}

fn read_token(path: &Path) -> Result<Secret, String> {
    let text = std::fs::read_to_string(path);
    text.map(|text| Secret::new(text.trim()))
        .map_err(|error| format!("cannot read {}: {error}; ", path.display()))
}

/// Text as one part of a path or a query.
pub(super) fn escape(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// Speaks to the API of a running server.
#[derive(Debug)]
pub struct Client {
    host: String,
    port: u16,
    trust: Option<Trust>,
    /// Or why there is none, which matters only if the server wants one.
    token: Result<Secret, String>,
    pub(super) json: bool,
}

impl Client {
    /// Without `ca`, an https URL is checked against the system's roots.
    pub fn at(url: &Uri, token: Option<String>, ca: Option<&Path>) -> Result<Self, Failure> {
        let (url, ca) = (Some(url.clone()), ca.map(Path::to_owned));
        Connection { config: None, url, token, ca, json: false }.client()
    }

    /// The first SIP listener in an answer of `/v1/server`. One on every address is reached where
    /// the API was.
    pub fn sip_address(&self, server: &Value) -> Result<String, Failure> {
        let listener =
            server["sip"][0].as_str().ok_or_else(|| failed("the server takes no SIP"))?;
        let host = format!("//{}:", self.bracketed_host());
        Ok(listener.replace("//0.0.0.0:", &host).replace("//[::]:", &host))
    }

    /// The body of a successful answer.
    pub async fn raw(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Bytes, Failure> {
        let (status, answer) = self.exchange(method, path, body).await?;
        if status.is_success() { Ok(answer) } else { Err(self.refusal(status, &answer)) }
    }

    /// Sends JSON, or with a null nothing. An empty answer is a null too.
    pub async fn ask(&self, method: Method, path: &str, body: Value) -> Result<Value, Failure> {
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        parse(&self.raw(method, path, body).await?)
    }

    pub async fn get(&self, path: &str) -> Result<Value, Failure> {
        self.ask(Method::GET, path, Value::Null).await
    }

    /// `None` if there is no such thing.
    pub(super) async fn find(&self, path: &str) -> Result<Option<Value>, Failure> {
        match self.exchange(Method::GET, path, Vec::new()).await? {
            (StatusCode::OK, answer) => parse(&answer).map(Some),
            (StatusCode::NOT_FOUND, _) => Ok(None),
            (status, answer) => Err(self.refusal(status, &answer)),
        }
    }

    /// Prints the items of every page. `query` is empty, or ends in `&`.
    pub(super) async fn list(
        &self,
        path: &str,
        query: &str,
        columns: &[Column],
    ) -> Result<(), Failure> {
        let (mut items, mut after) = (Vec::new(), Some(String::new()));
        while let Some(from) = after {
            let mut page = self.get(&format!("{path}?{query}after={from}")).await?;
            items.append(page["items"].as_array_mut().unwrap_or(&mut Vec::new()));
            after = page["next"].as_str().map(escape);
        }
        let text = table(columns, &items);
        self.report(&json!({"items": items}), &text)
    }

    /// Prints the one for scripts, or the other for people.
    pub(super) fn report(&self, value: &Value, text: &str) -> Result<(), Failure> {
        print(if self.json { format!("{value:#}\n") } else { format!("{}\n", text.trim_end()) })
    }

    fn refusal(&self, status: StatusCode, answer: &[u8]) -> Failure {
        let problem: Value = serde_json::from_slice(answer).unwrap_or_default();
        match (&self.token, problem["detail"].as_str()) {
            (Err(why), _) if status == StatusCode::UNAUTHORIZED => {
                failed(format_args!("bmsc wants a token: {why}give --config, or set BMSC_TOKEN"))
            }
            (_, Some(detail)) => failed(detail),
            (_, None) => failed(format_args!("{} answered {status}", self.authority())),
        }
    }

    fn authority(&self) -> String {
        format!("{}:{}", self.bracketed_host(), self.port)
    }

    fn bracketed_host(&self) -> String {
        if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() }
    }

    async fn exchange(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<(StatusCode, Bytes), Failure> {
        let mut request = Request::builder().method(method).uri(path);
        request = request.header(HOST, self.authority()).header(CONTENT_TYPE, "application/json");
        if let Ok(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.expose().trim()));
        }
        let request = request.body(Full::from(body)).map_err(failed)?;
        let attempt = async {
            let stream =
                timeout(CONNECT_TIME, TcpStream::connect((&*self.host, self.port))).await??;
            let Some(trust) = &self.trust else { return converse(stream, request).await };
            let name = ServerName::try_from(self.host.clone())?;
            converse(
                TlsConnector::from(trust.client_config()).connect(name, stream).await?,
                request,
            )
            .await
        };
        timeout(ANSWER_TIME, attempt).await.unwrap_or_else(|late| Err(late.into())).map_err(
            |error| {
                let scheme = if self.trust.is_some() { "https" } else { "http" };
                failed(format_args!(
                    "no answer from bmsc at {scheme}://{}: {error}; \
                see that it runs, and give its --config or --url",
                    self.authority()
                ))
            },
        )
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
) -> Result<(StatusCode, Bytes), AnyError> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok((head.status, body.collect().await?.to_bytes()))
}

pub(super) fn parse(answer: &[u8]) -> Result<Value, Failure> {
    serde_json::from_slice(if answer.is_empty() { b"null" } else { answer })
        .map_err(|error| failed(format_args!("the answer is not from a bmsc: {error}")))
}
