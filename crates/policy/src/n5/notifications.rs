//! What the PCF tells us (TS 29.514 §4.2.5). The secret key in the path is its proof.

use std::time::Duration;

use h2::RecvStream;
use http::{Method, Request, Response, StatusCode};
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::body::FAILED_ALLOCATION;
use super::{Listener, PATIENCE, RETRY, read_json};

const MAX_CONNECTIONS: usize = 32;
const MAX_STREAMS: u32 = 128;
const LONGEST_IDLE: Duration = Duration::from_secs(60);

pub(super) async fn serve(socket: TcpListener, listener: Listener) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = socket.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                drop(connections.spawn(follow(stream, listener.clone())))
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(RETRY).await,
        }
    }
}

async fn follow(stream: TcpStream, listener: Listener) -> Option<()> {
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .handshake::<_, bytes::Bytes>(stream);
    let mut connection = tokio::time::timeout(PATIENCE, handshake).await.ok()?.ok()?;
    loop {
        let (request, mut respond) =
            tokio::time::timeout(LONGEST_IDLE, connection.accept()).await.ok()??.ok()?;
        let listener = listener.clone();
        tokio::spawn(async move {
            let is_known =
                tokio::time::timeout(PATIENCE, take(request, listener)).await == Ok(Some(true));
            let mut response = Response::new(());
            *response.status_mut() =
                if is_known { StatusCode::NO_CONTENT } else { StatusCode::NOT_FOUND };
            respond.send_response(response, true)
        });
    }
}

async fn take(request: Request<RecvStream>, listener: Listener) -> Option<bool> {
    let (head, stream) = request.into_parts();
    let (key, kind) = head
        .uri
        .path()
        .strip_prefix('/')?
        .split_once('/')
        .filter(|_| head.method == Method::POST)?;
    let (key, body) = (u64::from_str_radix(key, 16).ok()?, read_json(stream).await);
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let streams: Vec<_> =
        match (kind, items(&body["evNotifs"]).iter().find(|own| own["event"] == FAILED_ALLOCATION))
        {
            ("terminate", _) => Vec::new(),
            ("notify", Some(failure)) => {
                let reports = items(&body["failedResourcAllocReports"]);
                let lost: Vec<_> =
                    reports.iter().filter(|own| own["mcResourcStatus"] != "ACTIVE").collect();
                if lost.is_empty() && !reports.is_empty() {
                    return Some(true);
                }
                let flows = lost.into_iter().chain([failure]).flat_map(|own| items(&own["flows"]));
                flows.filter_map(|own| own["medCompN"].as_u64()?.try_into().ok()).collect()
            }
            _ => return Some(kind == "notify"),
        };
    Some(listener.get()?.lost(key, &streams))
}
