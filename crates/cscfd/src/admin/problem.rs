use axum::Json;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use cscfd::SubscriberError;
use hss::ProvisioningError;
use ims_types::Rejection;

/// Why a request has failed. It is answered as `{"error": "…"}`.
pub(super) struct Problem(StatusCode, String);

impl Problem {
    pub(super) fn new(status: StatusCode, text: impl ToString) -> Self {
        Self(status, text.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        let is_ours = rejection.status().is_some_and(|status| status.class() == 5);
        Self::new(
            if is_ours { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::CONFLICT },
            rejection,
        )
    }
}

impl From<SubscriberError> for Problem {
    fn from(error: SubscriberError) -> Self {
        let status = match error {
            SubscriberError::Hss(ProvisioningError::Invalid(_)) => StatusCode::BAD_REQUEST,
            SubscriberError::Hss(ProvisioningError::Unknown) => StatusCode::NOT_FOUND,
            SubscriberError::Hss(ProvisioningError::Exists(_) | ProvisioningError::Clash(_))
            | SubscriberError::External => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

macro_rules! from_extractors {
    ($($rejection:ty),*) => {$(
        impl From<$rejection> for Problem {
            fn from(rejection: $rejection) -> Self {
                Self(rejection.status(), rejection.body_text())
            }
        }
    )*};
}

from_extractors!(BytesRejection, PathRejection, QueryRejection);
