//! What the admin port and the manager answer alike: errors, health, metrics and the token check.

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

/// A refusal, sent as `{"error": "..."}`.
#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    cause: String,
}

impl Problem {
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

    /// Reads another process's refusal.
    pub fn read(status: StatusCode, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let cause = body["error"]
            .as_str()
            .unwrap_or("the reply is not from spancast, or not from this port of it");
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

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.cause, self.status.as_u16())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, axum::Json(json!({"error": self.cause}))).into_response()
    }
}

pub(super) async fn read_body(request: Request, limit: usize) -> Result<Bytes, Problem> {
    match tokio::time::timeout(
        BODY_TIMEOUT,
        axum::body::to_bytes(request.into_body(), limit),
    )
    .await
    {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(_)) => Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("the body is cut, or over {limit} bytes"),
        )),
        Err(_) => Err(Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "the body came too slowly",
        )),
    }
}

/// A JSON body under any Content-Type, since `curl -d` sends the wrong one.
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let body = read_body(request, MAX_BODY).await?;
        let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
        serde_json::from_slice(json)
            .map(Self)
            .map_err(|cause| Problem::bad_request(format_args!("bad JSON: {cause}")))
    }
}

/// A layer for the routes that the admin token guards.
pub async fn require_token(
    State(token): State<Option<Secret>>,
    request: Request,
    next: Next,
) -> Response {
    let offered = request
        .headers()
        .get(AUTHORIZATION)
        .and_then(|value| value.as_bytes().split_at_checked(7));
    let offered = offered
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
        .map(|(_, rest)| rest.trim_ascii());
    match token {
        // Digests are compared, so the time taken tells nothing of the token.
        Some(token)
            if offered.map(short_digest) != Some(short_digest(token.expose().as_bytes())) =>
        {
            let cause = "send the admin token (SPANCAST_ADMIN_TOKEN) as `Authorization: Bearer`";
            (
                [(WWW_AUTHENTICATE, "Bearer")],
                Problem::new(StatusCode::UNAUTHORIZED, cause),
            )
                .into_response()
        }
        // Loopback is no guard against a web page in the operator's browser.
        None if request.headers().contains_key(ORIGIN) => Problem::new(
            StatusCode::FORBIDDEN,
            "a web page may not use this route without a token",
        )
        .into_response(),
        _ => next.run(request).await,
    }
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
