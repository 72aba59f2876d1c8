//! Refusals as RFC 9457 problems.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, ResponseError};
use downey_wire::http::{ACTIVE_HEADER, Problem};

use crate::Refusal;

/// A problem that a route answers with.
#[derive(Debug, thiserror::Error)]
#[error("{detail}")]
pub(super) struct Failure {
    status: StatusCode,
    code: String,
    detail: String,
    /// Where the active listens.
    active: Option<Box<str>>,
}

impl Failure {
    pub fn new(status: StatusCode, code: &str, detail: impl Into<String>) -> Self {
        Self { status, code: code.into(), detail: detail.into(), active: None }
    }

    pub fn code(&self) -> &str {
        &self.code
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "BAD_REQUEST", detail)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Unknown(_) | Refusal::NoConversation => StatusCode::NOT_FOUND,
            Refusal::Stopped(_) | Refusal::LtermStopped(_) | Refusal::AwaitsReply(_) => {
                StatusCode::CONFLICT
            }
            Refusal::OwnerStopped(..) | Refusal::Locked(..) => StatusCode::CONFLICT,
            Refusal::NotSignedOn(_) => StatusCode::UNAUTHORIZED,
            Refusal::NotAuthorised(_) | Refusal::LogonRefused(_) | Refusal::NeedsUser(_) => {
                StatusCode::FORBIDDEN
            }
            Refusal::MultiSegment(_) | Refusal::Invalid(_) | Refusal::WrongMode(_) => {
                StatusCode::BAD_REQUEST
            }
            Refusal::KeyReused | Refusal::BadMessage(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Refusal::TooLong(..) => StatusCode::PAYLOAD_TOO_LARGE,
            Refusal::NoFastPath(..) => StatusCode::CONFLICT,
            Refusal::Store(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Refusal::QueueFull(_)
            | Refusal::Quiesced(_)
            | Refusal::TooMany(_)
            | Refusal::Overloaded
            | Refusal::NotActive
            | Refusal::ActiveElsewhere { .. }
            | Refusal::Interrupted => StatusCode::SERVICE_UNAVAILABLE,
        };
        let failure = Self::new(status, refusal.code(), refusal.to_string());
        match refusal {
            Refusal::ActiveElsewhere { http, .. } => Self { active: Some(http), ..failure },
            _ => failure,
        }
    }
}

impl ResponseError for Failure {
    fn status_code(&self) -> StatusCode {
        self.status
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            response.insert_header((header::RETRY_AFTER, "1"));
        }
        if self.status == StatusCode::UNAUTHORIZED {
            // Not Basic, for which a browser would keep a password and send it unasked.
            response.insert_header((header::WWW_AUTHENTICATE, "Bearer realm=\"Downey\""));
        }
        if let Some(active) = &self.active {
            response.insert_header((ACTIVE_HEADER, &**active));
        }
        response.content_type(Problem::CONTENT_TYPE).json(Problem {
            title: self.status.canonical_reason().unwrap_or_default().into(),
            status: self.status.as_u16(),
            code: self.code.clone(),
            detail: self.detail.clone(),
        })
    }
}
