//! `/api/v1/calls`.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::LINK;
use axum::response::{AppendHeaders, IntoResponse, Response};
use charging::CallRecord;
use cscf_proxy::CallKey;
use cscfd::Core;
use serde::{Deserialize, Serialize};

use super::{Problem, Search, page_size};

/// How many calls are looked at before SIP gets its turn again.
const BATCH: usize = 1000;

#[derive(Serialize)]
struct Item {
    id: String,
    state: &'static str,
    #[serde(flatten)]
    record: CallRecord,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    limit: Option<usize>,
    after: Option<String>,
    q: Option<String>,
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    query: Result<Query<Paging>, QueryRejection>,
) -> Result<Response, Problem> {
    let Query(Paging { limit, after, q }) = query?;
    let mut after = after
        .map(|id| id.parse())
        .transpose()
        .map_err(|text: &str| Problem::new(StatusCode::BAD_REQUEST, text))?;
    let limit = page_size(limit)?;
    let item = |(id, record): (CallKey, CallRecord)| Item {
        id: id.to_string(),
        state: if record.answered_at.is_some() { "answered" } else { "ringing" },
        record,
    };
    let (search, mut items) = (Search::new(q), Vec::new());
    let is_wanted = |(_, own): &(CallKey, CallRecord)| {
        search.is_in(
            [&own.callee, &own.call_id]
                .into_iter()
                .chain(&own.caller)
                .chain(&own.answered_by)
                .map(|text| &**text),
        )
    };
    while items.len() <= limit {
        let batch = core.node().calls(after, BATCH);
        let Some(&(last, _)) = batch.last() else { break };
        items.extend(batch.into_iter().filter(is_wanted).map(item));
        after = Some(last);
        tokio::task::yield_now().await;
    }
    let link = items.get(limit).map(|_| {
        let (last, search) = (&items[limit - 1].id, search.as_parameter());
        (LINK, format!("</api/v1/calls?limit={limit}&after={last}{search}>; rel=\"next\""))
    });
    items.truncate(limit);
    Ok((AppendHeaders(link), Json(items)).into_response())
}

pub(super) async fn release(
    State(core): State<Arc<Core>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<StatusCode, Problem> {
    let is_released = id?.parse().is_ok_and(|id| core.node().release(id));
    is_released
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "there is no call with that id"))
}
