//! The HTTP interface: health, and the API behind a token.

mod calls;
mod messages;
mod problem;
mod registrations;
mod server;
mod subscribers;
mod token;

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{DefaultBodyLimit, Query, Request, State};
use axum::http::StatusCode;
use axum::http::header::LINK;
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router, middleware};
use cscfd::Core;
use ims_types::PrivateUserIdentity;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::problem::Problem;
pub(crate) use self::server::{bind, serve};
pub(crate) use self::token::Token;

const LARGEST_BODY: usize = 64 * 1024;
const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;

pub(crate) fn router(core: Arc<Core>, token: Token) -> Router {
    let api = Router::new()
        .route("/v1/calls", get(calls::list))
        .route("/v1/calls/{id}", delete(calls::release))
        .route("/v1/messages", post(messages::send))
        .route("/v1/registrations", get(registrations::list))
        .route("/v1/registrations/{identity}", delete(registrations::deregister))
        .route("/v1/registrations/{identity}/reauthenticate", post(registrations::reauthenticate))
        .route("/v1/subscribers", get(subscribers::list).post(subscribers::add))
        .route("/v1/subscribers/{impi}", delete(subscribers::remove).put(subscribers::replace))
        .fallback(no_such_route)
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .layer(middleware::map_request_with_state(core.clone(), caught_up))
        .layer(middleware::from_fn_with_state(Arc::new(token), token::require));
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .nest("/api", api)
        .fallback(no_such_route)
        .with_state(core)
}

/// What has been done at another node shows here at once.
async fn caught_up(State(core): State<Arc<Core>>, request: Request) -> Request {
    core.catch_up().await;
    request
}

async fn readiness(State(core): State<Arc<Core>>) -> (StatusCode, String) {
    match &core.faults()[..] {
        [] => (StatusCode::OK, "ready\n".into()),
        faults => (StatusCode::SERVICE_UNAVAILABLE, faults.join("\n") + "\n"),
    }
}

async fn no_such_route() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such route")
}

/// Which part of a list is wanted. Lists are in the order of their private identities.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paging {
    limit: Option<usize>,
    after: Option<String>,
    /// How many items of the private identity that follows `after` were on the page before.
    skip: Option<usize>,
}

struct Page {
    limit: usize,
    after: Option<PrivateUserIdentity>,
    skip: usize,
}

impl Page {
    fn read(query: Result<Query<Paging>, QueryRejection>, core: &Core) -> Result<Self, Problem> {
        let Query(Paging { limit, after, skip }) = query?;

        let after = after.map(|after| private_identity(&after, core)).transpose()?;
        Ok(Self { limit: page_size(limit)?, after, skip: skip.unwrap_or(0) })
    }

    /// How many private identities to fetch, so as to know whether a next page exists.
    fn span(&self) -> usize {
        self.limit + 2
    }

    /// This page of `items`, with a Link to the next if there is one.
    fn of<T: Serialize>(
        &self,
        route: &str,
        items: &[T],
        private: fn(&T) -> &PrivateUserIdentity,
    ) -> Response {
        let start = self.skip.min(items.len());
        let (before, rest) = items.split_at(items.len().min(start + self.limit));
        let link = rest.first().map(|next| {
            let skip =
                before.iter().rev().take_while(|item| private(item) == private(next)).count();
            let after = before[..before.len() - skip].last().map(private).or(self.after.as_ref());
            let after = after.map_or_else(String::new, |after| {
                format!("&after={}", utf8_percent_encode(after.as_str(), NON_ALPHANUMERIC))
            });
            let skip = if skip > 0 { format!("&skip={skip}") } else { String::new() };
            (LINK, format!("</api/v1/{route}?limit={}{after}{skip}>; rel=\"next\"", self.limit))
        });
        (AppendHeaders(link), Json(&before[start..])).into_response()
    }
}

fn page_size(limit: Option<usize>) -> Result<usize, Problem> {
    match limit.unwrap_or(DEFAULT_LIMIT) {
        0 => Err(Problem::new(StatusCode::BAD_REQUEST, "limit must be 1 or more")),
        limit => Ok(limit.min(MAX_LIMIT)),
    }
}

fn json_in<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)).map_err(
        |error| {
            let fault = if error.is_data() { "has a wrong key" } else { "is not JSON" };
            Problem::new(StatusCode::BAD_REQUEST, format!("the body {fault}: {error}"))
        },
    )
}

fn private_identity(text: &str, core: &Core) -> Result<PrivateUserIdentity, Problem> {
    PrivateUserIdentity::new(text, core.domain())
        .ok_or_else(|| Problem::new(StatusCode::BAD_REQUEST, "that is not a private identity"))
}
