//! The HTTP interface: health, and the API behind a token.

mod calls;
mod console;
pub(crate) mod control;
mod identity;
pub(crate) mod import;
mod messages;
mod metrics;
mod problem;
mod registrations;
mod server;
pub(crate) mod status;
pub(crate) mod subscribers;
mod token;
pub(crate) mod trace;
pub(crate) mod why;

use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{DefaultBodyLimit, Query, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, LINK};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Extension, Json, Router, middleware};
use cscfd::Core;
use ims_types::PrivateUserIdentity;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::problem::Problem;
pub(crate) use self::server::{bind, serve};
pub(crate) use self::token::Token;

const OPENAPI: &str = include_str!("openapi.json");
const LARGEST_BODY: usize = 64 * 1024;
const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;

/// What the routes of a node share, whichever way a request comes.
pub(crate) struct Interface {
    core: Arc<Core>,
    facts: Arc<status::Facts>,
    hub: Arc<trace::Hub>,
    desk: Arc<import::Desk>,
}

impl Interface {
    pub(crate) fn new(core: &Arc<Core>, facts: status::Facts, data_dir: Option<PathBuf>) -> Self {
        let desk = import::Desk(Arc::new(data_dir.into())).into();
        Self { core: core.clone(), facts: facts.into(), hub: trace::Hub::new(core), desk }
    }

    /// Without a `token` it serves whoever gets a connection.
    pub(crate) fn router(&self, token: Option<Token>) -> Router {
        routes(self.core.clone(), token)
            .layer(Extension(self.facts.clone()))
            .layer(Extension(self.hub.clone()))
            .layer(Extension(self.desk.clone()))
    }
}

fn routes(core: Arc<Core>, token: Option<Token>) -> Router {
    let api = Router::new()
        .route("/v1/calls", get(calls::list))
        .route("/v1/calls/{id}", delete(calls::release))
        .route("/v1/messages", post(messages::send))
        .route("/v1/registrations", get(registrations::list))
        .route("/v1/registrations/{identity}", delete(registrations::deregister))
        .route("/v1/registrations/{identity}/reauthenticate", post(registrations::reauthenticate))
        .route("/v1/openapi.json", get(([(CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/v1/status", get(status::show))
        .route("/v1/trace", get(trace::watch))
        .route("/v1/why", get(why::of_everyone))
        .route("/v1/why/{identity}", get(why::of_one))
        .route("/v1/subscribers", get(subscribers::list).post(subscribers::add))
        .route("/v1/subscribers/{impi}", delete(subscribers::remove).put(subscribers::replace))
        .route("/v1/imports", post(import::import))
        .fallback(no_such_route)
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .layer(middleware::map_request_with_state(core.clone(), caught_up))
        .layer(middleware::from_fn_with_state(Arc::new(token), token::require));
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics::show))
        .merge(console::routes())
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
    /// Only the items that hold this text, in any letter case.
    q: Option<String>,
}

struct Page {
    limit: usize,
    after: Option<PrivateUserIdentity>,
    skip: usize,
    search: Search,
}

/// Text to look for in any letter case. If it is empty, everything has it.
#[derive(Default)]
struct Search(String);

impl Search {
    fn new(text: Option<String>) -> Self {
        Self(text.unwrap_or_default().trim().to_owned())
    }

    fn is_in<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> bool {
        let wanted = self.0.as_bytes();
        let holds = |text: &str| {
            text.as_bytes().windows(wanted.len()).any(|part| part.eq_ignore_ascii_case(wanted))
        };
        wanted.is_empty() || texts.into_iter().any(holds)
    }

    /// What keeps it up on the next page.
    fn as_parameter(&self) -> String {
        match self.0.as_str() {
            "" => String::new(),
            text => format!("&q={}", utf8_percent_encode(text, NON_ALPHANUMERIC)),
        }
    }
}

impl Page {
    fn read(query: Result<Query<Paging>, QueryRejection>, core: &Core) -> Result<Self, Problem> {
        let Query(Paging { limit, after, skip, q }) = query?;

        let after = after.map(|after| private_identity(&after, core)).transpose()?;
        Ok(Self {
            limit: page_size(limit)?,
            after,
            skip: skip.unwrap_or(0),
            search: Search::new(q),
        })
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
            let (limit, search) = (self.limit, self.search.as_parameter());
            (LINK, format!("</api/v1/{route}?limit={limit}{after}{skip}{search}>; rel=\"next\""))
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
