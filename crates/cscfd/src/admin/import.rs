//! `POST /api/v1/imports`, whose body is a subscriber file.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use cscfd::Core;
use futures_util::StreamExt;
use hss::{ImportError, Imported, Remark};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::Problem;
use crate::spool::{Spool, Terms};

/// A sender that stalls for so long loses its turn.
const PATIENCE: Duration = Duration::from_secs(60);

/// Where a node puts the copy of a file. Whoever holds it may import.
pub(super) struct Desk(pub(super) Arc<Mutex<Option<PathBuf>>>);

#[derive(Deserialize, Serialize)]
pub(crate) struct Report {
    pub(crate) layout: String,
    pub(crate) added: usize,
    pub(crate) replaced: usize,
    pub(crate) dry_run: bool,
    pub(crate) warnings: Vec<Line>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Refusal {
    pub(crate) error: String,
    #[serde(default)]
    pub(crate) faults: Vec<Line>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Line {
    pub(crate) line: usize,
    pub(crate) text: String,
}

pub(super) async fn import(
    State(core): State<Arc<Core>>,
    Extension(desk): Extension<Arc<Desk>>,
    terms: Result<Query<Terms>, QueryRejection>,
    body: Body,
) -> Result<Response, Problem> {
    let (Query(terms), turn) = (terms?, desk.0.clone().lock_owned().await);
    let (mut spool, mut chunks) =
        (Spool::create(turn.as_deref(), terms).map_err(unwritten)?, body.into_data_stream());
    let cut_short = || {
        Problem::new(
            StatusCode::BAD_REQUEST,
            "the file has not come whole, so nothing was imported",
        )
    };
    while let Some(chunk) =
        tokio::time::timeout(PATIENCE, chunks.next()).await.map_err(|_| cut_short())?
    {
        spool.write_all(&chunk.map_err(|_| cut_short())?).map_err(unwritten)?;
    }
    // It goes on to its end even if the sender goes away.
    let work = tokio::spawn(async move {
        let outcome = core.import_subscribers(&spool.prepare(terms, None)).await?;
        spool.conclude(&outcome);
        drop((spool, turn));
        Ok::<_, Problem>(outcome)
    });
    match work.await.map_err(|cause| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?? {
        Ok(imported) => Ok(Json(Report::of(imported, terms)).into_response()),
        Err(error @ ImportError::Faults(_)) => {
            Ok((StatusCode::BAD_REQUEST, Json(Refusal::from(error))).into_response())
        }
        Err(error) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, error)),
    }
}

fn unwritten(cause: io::Error) -> Problem {
    match cause.kind() {
        ErrorKind::FileTooLarge => Problem::new(StatusCode::PAYLOAD_TOO_LARGE, cause),
        _ => Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the file cannot be kept in data_dir: {cause}"),
        ),
    }
}

impl Report {
    pub(crate) fn of(
        Imported { layout, added, replaced, warnings, .. }: Imported,
        terms: Terms,
    ) -> Self {
        Self {
            layout: layout.to_string(),
            added,
            replaced,
            dry_run: terms.dry_run,
            warnings: lines(warnings),
        }
    }
}

impl From<ImportError> for Refusal {
    fn from(error: ImportError) -> Self {
        Self {
            error: error.to_string(),
            faults: if let ImportError::Faults(faults) = error {
                lines(faults)
            } else {
                Vec::new()
            },
        }
    }
}

fn lines(remarks: Vec<Remark>) -> Vec<Line> {
    remarks.into_iter().map(|Remark { line, text, .. }| Line { line, text }).collect()
}
