//! Verifies a signed message in an axum handler, and signs the response.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::auth::{AuthError, Verifier, response_context};
use super::responses::{ApiError, read_body};

pub(super) const SIGNATURE_HEADER: &str = "spancast-seal";
pub(super) const CHALLENGE_HEADER: &str = "spancast-ticket";
pub(super) const MAX_MESSAGE: usize = 8 << 20;

/// An axum extractor for a signed JSON message, with the signer for its response. The router must
/// carry an `Arc<Verifier>` as an extension.
pub struct Signed<T>(pub T, pub ResponseSigner);

/// A signer for the response to one request. The signature covers the request's nonce.
pub struct ResponseSigner {
    verifier: Arc<Verifier>,
    nonce: u64,
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Signed<T> {
    type Rejection = Response;

    async fn from_request(request: Request, _: &S) -> Result<Self, Response> {
        let verifier = request.extensions().get::<Arc<Verifier>>().cloned();
        let verifier = verifier.ok_or_else(|| StatusCode::INTERNAL_SERVER_ERROR.into_response())?;
        let reject = |denial: AuthError| {
            let challenge =
                (denial == AuthError::Expired).then(|| [(CHALLENGE_HEADER, verifier.challenge())]);
            (challenge, ApiError::new(StatusCode::UNAUTHORIZED, denial)).into_response()
        };
        // Checked before the body is read, so that an unauthenticated client cannot make this
        // process buffer one.
        let signature = request
            .headers()
            .get(SIGNATURE_HEADER)
            .and_then(|signature| signature.to_str().ok())
            .unwrap_or_default();
        let verified = verifier
            .verify(request.uri().path(), signature)
            .map_err(reject)?;
        let body = read_body(request, MAX_MESSAGE)
            .await
            .map_err(ApiError::into_response)?;
        if !verified.covers(&body) {
            return Err(reject(AuthError::Forged));
        }
        let message = serde_json::from_slice(&body)
            .map_err(|cause| ApiError::bad_request(cause).into_response())?;
        let signer = ResponseSigner {
            verifier,
            nonce: verified.nonce,
        };
        Ok(Self(message, signer))
    }
}

impl ResponseSigner {
    pub fn sign(self, message: &impl Serialize) -> Response {
        let body = serde_json::to_vec(message).unwrap_or_default();
        let signature = self
            .verifier
            .keys
            .sign(&response_context(self.nonce), &body);
        let headers = [
            (SIGNATURE_HEADER, signature),
            (CHALLENGE_HEADER, self.verifier.challenge()),
        ];
        (headers, body).into_response()
    }
}
