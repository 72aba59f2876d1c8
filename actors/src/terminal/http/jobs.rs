//! The route that runs a BMP.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};

use super::failure::Failure;
use super::request;
use super::routes::Shared;
use crate::scheduler::JobError;

pub(super) async fn run(
    hub: Shared,
    request: HttpRequest,
    payload: web::Payload,
) -> Result<HttpResponse, Failure> {
    let body = request::text(&hub, &request, payload).await?;
    let job = request::object(&body, r#"{"program":"INTEREST"}"#)?;
    drop(body);
    let (status, code, error) = match hub.run_job_of(&hub.principal, job).await {
        Ok(report) => return Ok(HttpResponse::Ok().json(report)),
        Err(JobError::Refused(refusal)) => return Err(refusal.into()),
        Err(error @ JobError::NotStarted(_)) => (StatusCode::CONFLICT, "NOT_STARTED", error),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, "DFS554", error),
    };
    Err(Failure::new(status, code, error.to_string()))
}
