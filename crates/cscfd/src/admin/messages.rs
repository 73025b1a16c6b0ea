//! `/api/v1/messages`.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::extract::rejection::BytesRejection;
use axum::http::StatusCode;
use cscfd::Core;
use ims_types::PublicUserIdentity;
use serde::Deserialize;
use serde_json::{Value, json};
use sip_core::{Scheme, UriBuf};

use super::{Problem, json_in};

const LONGEST_TEXT: usize = 16 * 1024;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Message {
    to: String,
    text: String,
    from: Option<String>,
}

pub(super) async fn send(
    State(core): State<Arc<Core>>,
    body: Result<Bytes, BytesRejection>,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let Message { to, text, from } = json_in(&body?)?;
    let bad = |text: &str| Problem::new(StatusCode::BAD_REQUEST, text);
    if !(1..=LONGEST_TEXT).contains(&text.len()) {
        return Err(bad("text must have from 1 to 16384 bytes"));
    }
    let to = uri_of(&to, &core)
        .ok_or_else(|| bad("to must be a user name, a number, or a SIP or tel URI"))?;
    let sender = |from: String| PublicUserIdentity::of(uri_of(&from, &core)?.as_uri());
    let from = from.map(|from| {
        sender(from).ok_or_else(|| {
            bad("from must be a user name, a number with its +, or a SIP or tel URI")
        })
    });

    let status = core.node().send_message(to, from.transpose()?.as_ref(), &text).await?;
    let failure =
        |ours| Err(Problem::new(ours, format!("the MESSAGE got {status} {}", status.reason())));
    match status.as_u16() {
        202 => Ok((StatusCode::ACCEPTED, Json(json!({ "status": "stored" })))),
        200..300 => Ok((StatusCode::OK, Json(json!({ "status": "delivered" })))),
        404 => failure(StatusCode::NOT_FOUND),
        _ => failure(StatusCode::BAD_GATEWAY),
    }
}

fn uri_of(text: &str, core: &Core) -> Option<UriBuf> {
    let uri: UriBuf = match text {
        _ if text.contains(':') => text.parse().ok()?,
        _ if text.starts_with('+') => PublicUserIdentity::number(text)?.as_str().parse().ok()?,
        _ if text.contains('@') => format!("sip:{text}").parse().ok()?,
        _ => PublicUserIdentity::sip(text, core.domain())?.as_str().parse().ok()?,
    };
    (matches!(uri.as_uri().scheme(), Scheme::Sip | Scheme::Tel) && !uri.as_uri().has_headers())
        .then_some(uri)
}
