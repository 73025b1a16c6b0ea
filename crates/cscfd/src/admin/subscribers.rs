//! `/api/v1/subscribers`. No answer holds a key or a password.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::Response;

use axum::Json;
use cscfd::Core;
use hss::Subscriber;
use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Page, Paging, Problem, json_in, private_identity};

#[derive(Deserialize, Serialize)]
pub(crate) struct Item {
    pub(crate) impi: PrivateUserIdentity,
    pub(crate) impus: Vec<PublicUserIdentity>,
}

impl From<&Subscriber> for Item {
    fn from(subscriber: &Subscriber) -> Self {
        Self {
            impi: subscriber.private_identity().clone(),
            impus: subscriber.public_identities().cloned().collect(),
        }
    }
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    query: Result<Query<Paging>, QueryRejection>,
) -> Result<Response, Problem> {
    let page = Page::read(query, &core)?;
    let items: Vec<_> = core
        .hss()
        .search(page.after.as_ref(), page.span(), |own| {
            let public = own.public_identities().map(PublicUserIdentity::as_str);
            page.search.is_in(public.chain([own.private_identity().as_str()]))
        })
        .iter()
        .map(Item::from)
        .collect();
    Ok(page.of("subscribers", &items, |item| &item.impi))
}

pub(super) async fn add(
    State(core): State<Arc<Core>>,
    body: Result<Bytes, BytesRejection>,
) -> Result<(StatusCode, Json<Item>), Problem> {
    Ok((StatusCode::CREATED, Json(Item::from(&core.add_subscriber(columns(&body?)?).await?))))
}

pub(super) async fn replace(
    State(core): State<Arc<Core>>,
    impi: Result<Path<String>, PathRejection>,
    body: Result<Bytes, BytesRejection>,
) -> Result<Json<Item>, Problem> {
    let private = private_identity(&impi?, &core)?;
    Ok(Json(Item::from(&core.replace_subscriber(&private, columns(&body?)?).await?)))
}

pub(super) async fn remove(
    State(core): State<Arc<Core>>,
    impi: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, Problem> {
    core.remove_subscriber(&private_identity(&impi?, &core)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The keys of a JSON object with their values as cells. A list becomes its items, with spaces.
fn columns(body: &[u8]) -> Result<Vec<(String, String)>, Problem> {
    let bad = |text: String| Problem::new(StatusCode::BAD_REQUEST, text);
    let Value::Object(object) = json_in(body)? else {
        return Err(bad(
            r#"the body must be an object, such as {"user": "alice", "password": "…"}"#.into(),
        ));
    };
    let plain = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if number.is_u64() => Some(number.to_string()),
        Value::Null => Some(String::new()),
        _ => None,
    };
    let cell = |value: &Value| match value {
        Value::Array(items) => Some(items.iter().map(plain).collect::<Option<Vec<_>>>()?.join(" ")),
        other => plain(other),
    };
    let column = |(name, value): (&String, &Value)| {
        Ok((
            name.clone(),
            cell(value)
                .ok_or_else(|| bad(format!("{name:.40?} must be text, or a list of texts")))?,
        ))
    };
    object.iter().map(column).collect()
}
