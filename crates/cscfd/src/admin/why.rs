//! `/api/v1/why`.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use cscf_proxy::Attempt;
use cscfd::Core;
use serde::{Deserialize, Serialize};

use super::{Problem, identity, page_size};

const USUAL_LIMIT: usize = 50;
const MAX_LIMIT: usize = 500;

#[derive(Deserialize, Serialize)]
pub(crate) struct Item {
    pub(crate) at: String,
    pub(crate) kind: String,
    pub(crate) from: String,
    pub(crate) to: Option<String>,
    pub(crate) source: Option<String>,
    call_id: Option<String>,
    pub(crate) outcome: String,
    pub(crate) status: Option<u16>,
    pub(crate) role: Option<String>,
    pub(crate) step: String,
    code: Option<String>,
    pub(crate) cause: String,
    pub(crate) advice: Option<String>,
    pub(crate) clause: Option<String>,
    pub(crate) times: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Extent {
    limit: Option<usize>,
}

pub(super) async fn of_one(
    State(core): State<Arc<Core>>,
    identity: Result<Path<String>, PathRejection>,
    extent: Result<Query<Extent>, QueryRejection>,
) -> Result<Json<Vec<Item>>, Problem> {
    let names = identity::names(&identity?, &core).await;
    Ok(Json(
        core.node().attempts(Some(&names), extent?.limit()?).into_iter().map(Item::from).collect(),
    ))
}

pub(super) async fn of_everyone(
    State(core): State<Arc<Core>>,
    extent: Result<Query<Extent>, QueryRejection>,
) -> Result<Json<Vec<Item>>, Problem> {
    Ok(Json(core.node().attempts(None, extent?.limit()?).into_iter().map(Item::from).collect()))
}

impl Extent {
    fn limit(&self) -> Result<usize, Problem> {
        page_size(self.limit.or(Some(USUAL_LIMIT))).map(|limit| limit.min(MAX_LIMIT))
    }
}

impl From<Attempt> for Item {
    fn from(attempt: Attempt) -> Self {
        let source = attempt.source.map(|source| match attempt.protocol {
            Some(protocol) => format!("{source}/{protocol}"),
            None => source.ip().to_string(),
        });
        Self {
            at: attempt.at.to_string(),
            kind: attempt.kind.as_str().into(),
            source,
            outcome: attempt.outcome.as_str().into(),
            status: attempt.status.map(|status| status.as_u16()),
            role: attempt.role.map(|role| role.as_str().into()),
            step: attempt.step.into(),
            code: attempt.trouble.map(|trouble| trouble.code().into()),
            advice: attempt.advice().map(Into::into),
            clause: attempt.clause.map(Into::into),
            times: attempt.times,
            from: attempt.from,
            to: attempt.to,
            call_id: attempt.call_id,
            cause: attempt.cause,
        }
    }
}
