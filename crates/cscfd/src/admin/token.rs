use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ims_types::Secret;
use subtle::ConstantTimeEq;

use super::problem::Problem;
use super::server::Standing;

const FILE_NAME: &str = "admin-token";

/// What every `/api` request must bear.
pub(crate) struct Token(pub(crate) Secret<String>);

impl Token {
    /// The token that a node has put in `data_dir`.
    pub(crate) fn read(data_dir: &Path) -> io::Result<Self> {
        fs::read_to_string(data_dir.join(FILE_NAME))
            .map(|text| Self(Secret::new(text.trim().into())))
    }

    /// The token in `data_dir`. The first time, it is drawn and written there for the owner alone.
    pub(crate) fn kept_in(data_dir: &Path) -> io::Result<Self> {
        let path = data_dir.join(FILE_NAME);
        let located =
            |cause: io::Error| io::Error::new(cause.kind(), format!("{}: {cause}", path.display()));
        let mut token = match fs::read_to_string(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => String::new(),
            read => read.map_err(located)?.trim().to_owned(),
        };
        if token.is_empty() {
            token = format!("{:032x}", rand::random::<u128>());
            let _ = fs::remove_file(&path);
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
            file.and_then(|mut file| writeln!(file, "{token}").and_then(|()| file.sync_all()))
                .map_err(located)?;
        }
        tracing::info!("the API's token is in {}", path.display());
        Ok(Self(Secret::new(token)))
    }
}

pub(super) async fn require(
    State(token): State<Arc<Option<Token>>>,
    request: Request,
    next: Next,
) -> Response {
    let credentials =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let borne = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"))
        .map(|(_, borne)| borne.trim());
    let is_borne = |Token(token): &Token| {
        borne.is_some_and(|borne| borne.as_bytes().ct_eq(token.expose().as_bytes()).into())
    };
    if Option::as_ref(&token).is_none_or(is_borne) {
        request.extensions().get().map(Standing::grant);
        return next.run(request).await;
    }
    let problem = Problem::new(
        StatusCode::UNAUTHORIZED,
        "send the node's token as Authorization: Bearer <token>",
    );
    ([(WWW_AUTHENTICATE, "Bearer")], problem).into_response()
}
