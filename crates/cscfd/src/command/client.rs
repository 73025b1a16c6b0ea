//! Asks a running node: by its control socket, or failing that by its HTTP interface.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::{AUTHORIZATION, HOST, LINK};
use axum::http::{Method, Request, Response};
use cscfd::{Admin, Outline};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{Failure, outline};
use crate::admin::{Token, control};

/// How long a node may take to begin its answer to a question.
const PATIENCE: Duration = Duration::from_secs(20);

/// What every command has that asks a running node.
#[derive(clap::Args)]
pub(crate) struct Question {
    /// The node's TOML file [default: the lab core]
    #[arg(long, short, env = "CSCFD_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,
}

impl Question {
    pub(super) fn client(&self) -> Result<Client, Failure> {
        Ok(Client(outline(self.config.as_deref())?))
    }
}

pub(super) struct Client(pub(super) Outline);

impl Client {
    /// The response, whatever its status. It fails with [`Failure::NotRunning`] if nothing was sent.
    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        body: Body,
    ) -> Result<Response<Body>, Failure> {
        let is_question = method == Method::GET;
        let request = Request::builder().method(method).uri(path).header(HOST, "cscfd");
        let answer = async {
            match (control::connect(&self.0, !is_question), &self.0.admin) {
                (Ok(stream), _) => exchange(stream, request.body(body)).await,
                (Err(cause), None) => Err(absent(&cause)),
                (Err(_), Some(admin)) => {
                    let (stream, Token(token)) =
                        self.over_http(admin).await.map_err(|cause| absent(&cause))?;
                    let bearer = format!("Bearer {}", token.expose());
                    exchange(stream, request.header(AUTHORIZATION, bearer).body(body)).await
                }
            }
        };
        if !is_question {
            return answer.await;
        }
        let silent = |_| Failure::Refused("the node runs, but does not answer".into());
        tokio::time::timeout(PATIENCE, answer).await.map_err(silent)?
    }

    /// The response to a GET, unless it is a refusal.
    pub(super) async fn open(&self, path: &str) -> Result<Response<Body>, Failure> {
        let response = self.send(Method::GET, path, Body::empty()).await?;
        if response.status().is_success() { Ok(response) } else { Err(refusal(response).await) }
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        json_of(self.open(path).await?).await
    }

    /// Hands each page of a list to `take`.
    pub(super) async fn pages<T: DeserializeOwned>(
        &self,
        path: &str,
        mut take: impl FnMut(Vec<T>),
    ) -> Result<(), Failure> {
        let mut next = Some(path.to_owned());
        while let Some(path) = next {
            let response = self.open(&path).await?;
            let link = response.headers().get(LINK).and_then(|link| link.to_str().ok());
            next =
                link.and_then(|link| Some(link.strip_prefix('<')?.split_once('>')?.0.to_owned()));
            take(json_of(response).await?);
        }
        Ok(())
    }

    async fn over_http(&self, admin: &Admin) -> io::Result<(TcpStream, Token)> {
        let mut address = admin.listen;
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        let token = match (&admin.token, &self.0.data_dir) {
            (Some(token), _) => Token(token.clone()),
            (None, data_dir) => Token::read(data_dir.as_deref().ok_or(ErrorKind::NotFound)?)?,
        };
        Ok((TcpStream::connect(address).await?, token))
    }
}

/// `text` as one part of a path or a query.
pub(super) fn escaped(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

pub(super) async fn json_of<T: DeserializeOwned>(response: Response<Body>) -> Result<T, Failure> {
    let bytes = axum::body::to_bytes(response.into_body(), usize::MAX).await.map_err(broken)?;
    serde_json::from_slice(&bytes).map_err(broken)
}

/// What a response that is no success says. A 400 is the fault of the command line.
pub(super) async fn refusal(response: Response<Body>) -> Failure {
    let status = response.status();
    let problem = json_of::<serde_json::Value>(response).await.unwrap_or_default();
    let text =
        problem["error"].as_str().map_or_else(|| format!("the node answers {status}"), Into::into);
    if status.as_u16() == 400 { Failure::Usage(text) } else { Failure::Refused(text) }
}

pub(super) fn broken(cause: impl std::fmt::Display) -> Failure {
    Failure::Refused(format!("the node's answer cannot be read: {cause}"))
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: axum::http::Result<Request<Body>>,
) -> Result<Response<Body>, Failure> {
    let request =
        request.map_err(|cause| Failure::Usage(format!("that cannot be asked: {cause}")))?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await.map_err(broken)?.map(Body::new))
}

fn absent(cause: &io::Error) -> Failure {
    Failure::NotRunning(match cause.kind() {
        ErrorKind::PermissionDenied => "the node is another user's; run this as that user, or as root".into(),
        ErrorKind::ConnectionRefused | ErrorKind::NotFound => {
            "the node is not running; start it with `cscfd run`, or give --config the file of one that is".into()
        }
        _ => format!("the node cannot be reached: {cause}"),
    })
}
