//! Provisions through the API of a node that runs.

use std::fs::File;
use std::io::{self, Read};
use std::time::Duration;

use axum::body::Body;
use axum::http::{Method, Response, StatusCode};
use ims_types::PrivateUserIdentity;
use indicatif::{ProgressBar, ProgressStyle};

use crate::admin::import::{Refusal, Report};
use crate::admin::subscribers::Item;
use crate::command::Failure;
use crate::command::client::{Client, escaped, json_of, refusal};
use crate::spool::Terms;

const ROUTE: &str = "/api/v1/subscribers";
const CHUNK: u64 = 256 << 10;

pub(super) async fn import(
    client: &Client,
    file: File,
    terms: Terms,
    bar: &ProgressBar,
) -> Result<Result<Report, Refusal>, Failure> {
    let (mut file, bar) = (bar.wrap_read(file), bar.clone().with_message("sending"));
    let chunks = std::iter::from_fn(move || {
        let mut chunk = Vec::new();
        let read = file.by_ref().take(CHUNK).read_to_end(&mut chunk);
        if let Ok(0) = read {
            bar.set_style(ProgressStyle::default_spinner());
            bar.set_message("the node checks and stores the rows");
            bar.enable_steady_tick(Duration::from_millis(100));
            return None;
        }
        Some::<io::Result<_>>(read.map(|_| chunk))
    });
    let number =
        terms.first_msisdn.map(|first| format!("&first_msisdn={first}")).unwrap_or_default();
    let path = format!("/api/v1/imports?dry_run={}{number}", terms.dry_run);
    let response = client
        .send(Method::POST, &path, Body::from_stream(futures_util::stream::iter(chunks)))
        .await?;
    if response.status() == StatusCode::BAD_REQUEST {
        return json_of(response).await.map(Err);
    }
    json_of(accepted(response).await?).await.map(Ok).inspect(|_| warn_if_forgetful(client))
}

pub(super) async fn add(client: &Client, columns: Vec<(String, String)>) -> Result<Item, Failure> {
    let body = serde_json::Value::from_iter(columns).to_string();
    json_of(accepted(client.send(Method::POST, ROUTE, body.into()).await?).await?)
        .await
        .inspect(|_| warn_if_forgetful(client))
}

pub(super) async fn list(client: &Client) -> Result<Vec<Item>, Failure> {
    let mut all = Vec::new();
    client.pages(&format!("{ROUTE}?limit=10000"), |page| all.extend(page)).await.map(|()| all)
}

pub(super) async fn remove(client: &Client, private: &PrivateUserIdentity) -> Result<(), Failure> {
    let path = format!("{ROUTE}/{}", escaped(private.as_str()));
    accepted(client.send(Method::DELETE, &path, Body::empty()).await?).await.map(drop)
}

async fn accepted(response: Response<Body>) -> Result<Response<Body>, Failure> {
    if response.status().is_success() { Ok(response) } else { Err(refusal(response).await) }
}

fn warn_if_forgetful(client: &Client) {
    if !client.0.is_durable {
        tracing::warn!("the node has no data_dir, so it will forget this when it stops");
    }
}
