//! Receives a sealed message in an axum handler, and seals the response.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::auth::{Denial, Verifier, response_context};
use super::responses::{Problem, read_body};

pub(super) const SEAL: &str = "spancast-seal";
pub(super) const TICKET: &str = "spancast-ticket";
pub(super) const MAX_MESSAGE: usize = 8 << 20;

/// The router must carry an `Arc<Verifier>` as an extension.
pub struct Signed<T>(pub T, pub ResponseSigner);

pub struct ResponseSigner {
    gate: Arc<Verifier>,
    nonce: u64,
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Signed<T> {
    type Rejection = Response;

    async fn from_request(request: Request, _: &S) -> Result<Self, Response> {
        let gate = request.extensions().get::<Arc<Verifier>>().cloned();
        let gate = gate.ok_or_else(|| StatusCode::INTERNAL_SERVER_ERROR.into_response())?;
        let refused = |denial: Denial| {
            let ticket = (denial == Denial::Expired).then(|| [(TICKET, gate.ticket())]);
            (ticket, Problem::new(StatusCode::UNAUTHORIZED, denial)).into_response()
        };
        // Checked before the body is read, so that a stranger cannot make us hold one.
        let seal = request
            .headers()
            .get(SEAL)
            .and_then(|seal| seal.to_str().ok())
            .unwrap_or_default();
        let admitted = gate.admit(request.uri().path(), seal).map_err(refused)?;
        let body = read_body(request, MAX_MESSAGE)
            .await
            .map_err(Problem::into_response)?;
        if !admitted.covers(&body) {
            return Err(refused(Denial::Forged));
        }
        let message = serde_json::from_slice(&body)
            .map_err(|cause| Problem::bad_request(cause).into_response())?;
        Ok(Self(
            message,
            ResponseSigner {
                gate,
                nonce: admitted.nonce,
            },
        ))
    }
}

impl ResponseSigner {
    pub fn sign(self, message: &impl Serialize) -> Response {
        let body = serde_json::to_vec(message).unwrap_or_default();
        let seal = self.gate.keys.sign(&response_context(self.nonce), &body);
        ([(SEAL, seal), (TICKET, self.gate.ticket())], body).into_response()
    }
}
