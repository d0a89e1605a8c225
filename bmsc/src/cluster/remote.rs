//! JSON over HTTP to one other machine, on connections that are kept for the next request.

use std::sync::Mutex;

use axum::body::Bytes;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use axum::http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use mcptt_net::tls::Trust;
use rustls::pki_types::ServerName;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::lock;

const MAX_IDLE: usize = 8;
/// Above a page of a thousand groups with a thousand members each.
pub(super) const MAX_ANSWER: usize = 256 << 20;

pub(super) type AnyError = Box<dyn std::error::Error + Send + Sync>;
type Sender = SendRequest<Full<Bytes>>;

#[derive(Debug)]
pub(super) struct Remote {
    host: String,
    port: u16,
    trust: Option<Trust>,
    idle: Mutex<Vec<Sender>>,
}

impl Remote {
    pub(super) fn new(host: String, port: u16, trust: Option<Trust>) -> Self {
        Self { host, port, trust, idle: Mutex::default() }
    }

    pub(super) fn name(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    async fn connect(&self) -> Result<Sender, AnyError> {
        let stream = TcpStream::connect((&*self.host, self.port)).await?;
        stream.set_nodelay(true)?;
        let Some(trust) = &self.trust else { return greet(stream).await };
        let name = ServerName::try_from(self.host.clone())?;
        greet(TlsConnector::from(trust.client_config()).connect(name, stream).await?).await
    }

    fn request(
        &self,
        path: &str,
        token: Option<&str>,
        body: &Value,
    ) -> Result<Request<Full<Bytes>>, AnyError> {
        // With this header, a member of etcd that has lost its leader says so, and ends its watches.
        let request = Request::post(path)
            .header(HOST, self.name())
            .header(CONTENT_TYPE, "application/json")
            .header("Grpc-Metadata-hasleader", "true");
        let request =
            token.into_iter().fold(request, |request, token| request.header(AUTHORIZATION, token));
        Ok(request.body(body.to_string().into())?)
    }

    pub(super) async fn post(
        &self,
        path: &str,
        token: Option<&str>,
        body: &Value,
    ) -> Result<(StatusCode, Value), AnyError> {
        let kept = std::iter::from_fn(|| lock(&self.idle).pop()).find(|sender| !sender.is_closed());
        let mut sender = match kept {
            Some(sender) => sender,
            None => self.connect().await?,
        };
        sender.ready().await?;
        let (head, answer) =
            sender.send_request(self.request(path, token, body)?).await?.into_parts();
        let answer = Limited::new(answer, MAX_ANSWER).collect().await?.to_bytes();
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push(sender);
        }
        let text = || Value::String(String::from_utf8_lossy(&answer).chars().take(200).collect());
        Ok((head.status, serde_json::from_slice(&answer).unwrap_or_else(|_| text())))
    }

    /// For an answer that does not end. It has a connection of its own.
    pub(super) async fn stream(
        &self,
        path: &str,
        token: Option<&str>,
        body: &Value,
    ) -> Result<Response<Incoming>, AnyError> {
        let request = self.request(path, token, body)?;
        Ok(self.connect().await?.send_request(request).await?)
    }

    /// After a failure the kept connections are likely to be dead too.
    pub(super) fn forget_connections(&self) {
        lock(&self.idle).clear();
    }
}

async fn greet(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<Sender, AnyError> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender)
}
