//! What the admin port and the manager have in common: error responses, JSON bodies, health and
//! metrics routes, and the token check.

use std::fmt;
use std::future::ready;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequest, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use http::StatusCode;
use http::header::{AUTHORIZATION, CONTENT_TYPE, ORIGIN, WWW_AUTHENTICATE};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::config::Secret;
use crate::http_cache::short_digest;

const MAX_BODY: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// An error response, sent as `{"error": "..."}`.
#[derive(Debug)]
pub struct ApiError {
    pub status: StatusCode,
    cause: String,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl fmt::Display) -> Self {
        Self {
            status,
            cause: format!("{cause:#}"),
        }
    }

    pub fn bad_request(cause: impl fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn unavailable(cause: impl fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    /// Parses another process's error response.
    pub fn read(status: StatusCode, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let cause = body["error"]
            .as_str()
            .unwrap_or("the response is not from spancast, or not from this port of it");
        Self {
            status,
            cause: cause
                .chars()
                .filter(|c| !c.is_control())
                .take(500)
                .collect(),
        }
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.cause, self.status.as_u16())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, axum::Json(json!({"error": self.cause}))).into_response()
    }
}

pub(super) async fn read_body(request: Request, limit: usize) -> Result<Bytes, ApiError> {
    let read = axum::body::to_bytes(request.into_body(), limit);
    match tokio::time::timeout(BODY_TIMEOUT, read).await {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(_)) => Err(ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("the body is truncated, or over {limit} bytes"),
        )),
        Err(_) => Err(ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            "the body came too slowly",
        )),
    }
}

/// An axum extractor for a JSON body under any Content-Type, since `curl -d` sends the wrong one.
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Json<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let body = read_body(request, MAX_BODY).await?;
        let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
        serde_json::from_slice(json)
            .map(Self)
            .map_err(|cause| ApiError::bad_request(format_args!("bad JSON: {cause}")))
    }
}

/// A layer for the routes that the admin token guards.
pub async fn require_token(
    State(token): State<Option<Secret>>,
    request: Request,
    next: Next,
) -> Response {
    if let Some(token) = token {
        // Digests are compared, so that the time taken reveals nothing about the token.
        let expected = short_digest(token.expose().as_bytes());
        if bearer_token(&request).map(short_digest) != Some(expected) {
            let cause = "send the admin token (SPANCAST_ADMIN_TOKEN) as `Authorization: Bearer`";
            let problem = ApiError::new(StatusCode::UNAUTHORIZED, cause);
            return ([(WWW_AUTHENTICATE, "Bearer")], problem).into_response();
        }
    } else if request.headers().contains_key(ORIGIN) {
        // Listening on loopback does not keep out a web page in the operator's browser.
        let cause = "a web page may not use this route without a token";
        return ApiError::new(StatusCode::FORBIDDEN, cause).into_response();
    }
    next.run(request).await
}

fn bearer_token(request: &Request) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let value = request.headers().get(AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    scheme
        .eq_ignore_ascii_case(SCHEME)
        .then(|| token.trim_ascii())
}

/// `/healthz`, `/readyz` and `/metrics`. `unready` gives the reason while the process is not ready.
pub fn health_routes(
    unready: impl Fn() -> Option<&'static str> + Clone + Send + Sync + 'static,
    metrics: impl Fn() -> String + Clone + Send + Sync + 'static,
) -> Router {
    let readiness = move || match unready() {
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        None => (StatusCode::OK, "ready\n".to_owned()),
    };
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(move || ready(readiness())))
        .route(
            "/metrics",
            get(move || ready(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics()))),
        )
}
