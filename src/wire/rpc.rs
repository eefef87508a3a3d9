//! Sends sealed messages, and checks the seals on their responses.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use moka::sync::Cache;
use reqwest::Response;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::auth::{Keys, response_context};
use super::responses::Problem;
use super::server::IDLE_TIMEOUT;
use super::signed::{MAX_MESSAGE, SEAL, TICKET};
use super::tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_TICKETS: u64 = 10_000;

/// A client that goes where it is told: no proxy variables and no redirects.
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

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no connection")]
    Unreachable(#[source] reqwest::Error),
    #[error("no reply in time")]
    Silent,
    #[error("{0}")]
    Refused(Problem),
    #[error("the reply is cut, or is not sealed with this cluster's secret")]
    Unsealed,
}

pub struct RpcClient {
    client: reqwest::Client,
    pub keys: Keys,
    /// The latest ticket from each base URL.
    tickets: Cache<String, String>,
}

fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

async fn body_of(response: Response) -> Option<Bytes> {
    Some(
        Limited::new(reqwest::Body::from(response), MAX_MESSAGE)
            .collect()
            .await
            .ok()?
            .to_bytes(),
    )
}

impl RpcClient {
    pub fn new(keys: Keys, ca: Option<&Path>) -> anyhow::Result<Self> {
        Ok(Self {
            client: http_client(ca)?.build()?,
            keys,
            tickets: Cache::new(MAX_TICKETS),
        })
    }

    /// A seal for the process at `base`, for a message that goes some other way than HTTP.
    pub fn seal(&self, base: &str, route: &str, body: &[u8]) -> String {
        self.keys
            .seal(route, &self.ticket(base), rand::random(), body)
    }

    fn ticket(&self, base: &str) -> String {
        self.tickets.get(base).unwrap_or_else(|| "none".to_owned())
    }

    pub async fn call<R: DeserializeOwned>(
        &self,
        base: &str,
        route: &str,
        message: &impl Serialize,
        timeout: Duration,
    ) -> Result<R, CallError> {
        let exchange = async {
            let (response, nonce) = self.post(base, route, message).await?;
            let seal = header(&response, SEAL).unwrap_or_default().to_owned();
            let body = body_of(response)
                .await
                .filter(|body| self.keys.verifies(&response_context(nonce), body, &seal));
            body.and_then(|body| serde_json::from_slice(&body).ok())
                .ok_or(CallError::Unsealed)
        };
        tokio::time::timeout(timeout, exchange)
            .await
            .unwrap_or(Err(CallError::Silent))
    }

    /// Sends a message whose response is a stream of frames, which carry their own seal.
    pub async fn open(
        &self,
        base: &str,
        route: &str,
        message: &impl Serialize,
    ) -> Result<Response, CallError> {
        Ok(self.post(base, route, message).await?.0)
    }

    async fn post(
        &self,
        base: &str,
        route: &str,
        message: &impl Serialize,
    ) -> Result<(Response, u64), CallError> {
        let body = Bytes::from(serde_json::to_vec(message).unwrap_or_default());
        let (mut ticket, mut may_retry) = (self.ticket(base), true);
        loop {
            let nonce = rand::random();
            let request = self
                .client
                .post(format!("{base}{route}"))
                .body(body.clone());
            let sent = request
                .header(SEAL, self.keys.seal(route, &ticket, nonce, &body))
                .send()
                .await;
            let response = sent.map_err(|cause| CallError::Unreachable(cause.without_url()))?;
            let offered = header(&response, TICKET)
                .filter(|offered| *offered != ticket)
                .map(str::to_owned);
            offered
                .iter()
                .for_each(|offered| self.tickets.insert(base.to_owned(), offered.clone()));
            let status = response.status();
            if status == StatusCode::OK {
                return Ok((response, nonce));
            }
            let problem = Problem::read(status, &body_of(response).await.unwrap_or_default());
            // A ticket comes with a refusal only if ours had expired.
            ticket = offered
                .filter(|_| std::mem::take(&mut may_retry))
                .ok_or(CallError::Refused(problem))?;
        }
    }
}
