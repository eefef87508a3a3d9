//! Sends signed messages, and checks the signatures on their responses.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use reqwest::Response;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::auth::{Keys, response_context};
use super::responses::ApiError;
use super::server::IDLE_TIMEOUT;
use super::signed::{CHALLENGE_HEADER, MAX_MESSAGE, SIGNATURE_HEADER};
use super::tls;
use crate::support::LruMap;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_CHALLENGES: u64 = 10_000;

/// An HTTP client that connects only to the URL it is given: it ignores proxy variables and follows
/// no redirects.
pub fn http_client(ca: Option<&Path>) -> anyhow::Result<reqwest::ClientBuilder> {
    let builder = reqwest::Client::builder().tls_backend_preconfigured(tls::client_config(ca)?);
    let builder = builder
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none());
    Ok(builder
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_TIMEOUT / 2)
        .tcp_nodelay(true))
}

/// Why a call to another process failed.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no connection")]
    Unreachable(#[source] reqwest::Error),
    #[error("no response in time")]
    TimedOut,
    #[error("{0}")]
    Rejected(ApiError),
    #[error("the response is truncated, or is not signed with this cluster's secret")]
    BadResponse,
}

/// A client for signed JSON calls to nodes and managers.
pub struct RpcClient {
    client: reqwest::Client,
    pub keys: Keys,
    /// The latest challenge from each base URL.
    challenges: LruMap<str, String>,
}

fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

async fn read_body(response: Response) -> Option<Bytes> {
    let body = Limited::new(reqwest::Body::from(response), MAX_MESSAGE);
    Some(body.collect().await.ok()?.to_bytes())
}

impl RpcClient {
    pub fn new(keys: Keys, ca: Option<&Path>) -> anyhow::Result<Self> {
        Ok(Self {
            client: http_client(ca)?.build()?,
            keys,
            challenges: LruMap::new(MAX_CHALLENGES, None),
        })
    }

    /// A signature for the process at `base`, for a message that is not sent over HTTP.
    pub fn sign_datagram(&self, base: &str, route: &str, body: &[u8]) -> String {
        self.keys
            .sign_request(route, &self.challenge(base), rand::random(), body)
    }

    fn challenge(&self, base: &str) -> String {
        self.challenges
            .get(base)
            .unwrap_or_else(|| "none".to_owned())
    }

    /// Sends a message, and verifies and parses its response.
    pub async fn call<R: DeserializeOwned>(
        &self,
        base: &str,
        route: &str,
        message: &impl Serialize,
        timeout: Duration,
    ) -> Result<R, CallError> {
        let exchange = async {
            let (response, nonce) = self.post(base, route, message).await?;
            let signature = header(&response, SIGNATURE_HEADER)
                .unwrap_or_default()
                .to_owned();
            let body = read_body(response).await.ok_or(CallError::BadResponse)?;
            if !self
                .keys
                .verifies(&response_context(nonce), &body, &signature)
            {
                return Err(CallError::BadResponse);
            }
            serde_json::from_slice(&body).map_err(|_| CallError::BadResponse)
        };
        tokio::time::timeout(timeout, exchange)
            .await
            .unwrap_or(Err(CallError::TimedOut))
    }

    /// Sends a message whose response is a stream of frames, which carry their own signature.
    pub async fn open(
        &self,
        base: &str,
        route: &str,
        message: &impl Serialize,
    ) -> Result<Response, CallError> {
        Ok(self.post(base, route, message).await?.0)
    }

    /// Sends a message, and returns its 200 response with the nonce that was used. Retries once if
    /// the challenge had expired.
    async fn post(
        &self,
        base: &str,
        route: &str,
        message: &impl Serialize,
    ) -> Result<(Response, u64), CallError> {
        let body = Bytes::from(serde_json::to_vec(message).unwrap_or_default());
        let mut challenge = self.challenge(base);
        let mut may_retry = true;
        loop {
            let nonce = rand::random();
            let request = self
                .client
                .post(format!("{base}{route}"))
                .body(body.clone());
            let sent = request
                .header(
                    SIGNATURE_HEADER,
                    self.keys.sign_request(route, &challenge, nonce, &body),
                )
                .send()
                .await;
            let response = sent.map_err(|cause| CallError::Unreachable(cause.without_url()))?;
            let offered = header(&response, CHALLENGE_HEADER)
                .filter(|offered| *offered != challenge)
                .map(str::to_owned);
            if let Some(offered) = &offered {
                self.challenges.insert(base, offered.clone());
            }
            let status = response.status();
            if status == StatusCode::OK {
                return Ok((response, nonce));
            }
            let problem = ApiError::read(status, &read_body(response).await.unwrap_or_default());
            // An error response carries a challenge only if the one that was sent had expired.
            match offered {
                Some(offered) if may_retry => challenge = offered,
                _ => return Err(CallError::Rejected(problem)),
            }
            may_retry = false;
        }
    }
}
