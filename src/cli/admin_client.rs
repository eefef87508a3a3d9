//! The HTTP client that `status`, `purge` and `prefetch` use to reach a node's admin port or a
//! manager.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::{BaseUrl, Secret, Security};
use crate::wire::{ApiError, http_client};

pub const DEFAULT_ADMIN_URL: &str = "http://127.0.0.1:9080";
const HEALTH_CHECK_TIMEOUT: Duration = Duration::from_secs(2);

/// The flags for authenticating to the admin API, and for verifying its certificate.
#[derive(clap::Args)]
pub struct Credentials {
    /// File with the admin token, instead of SPANCAST_ADMIN_TOKEN
    #[arg(long, value_name = "FILE", env = "SPANCAST_ADMIN_TOKEN_FILE")]
    admin_token_file: Option<PathBuf>,
    /// PEM CA certificates to trust, instead of the system's
    #[arg(long, value_name = "FILE", env = "SPANCAST_CLUSTER_CA")]
    cluster_ca: Option<PathBuf>,
}

/// A client for the JSON admin API of a node or a manager.
pub struct AdminClient {
    client: reqwest::Client,
    token: Option<Secret>,
}

impl AdminClient {
    pub fn new(credentials: Credentials) -> Result<Self> {
        let security = Security {
            admin_token_file: credentials.admin_token_file,
            ..Security::default()
        };
        let token = security.secrets()?.admin;
        Ok(Self {
            client: http_client(credentials.cluster_ca.as_deref())?.build()?,
            token,
        })
    }

    /// The first manager that passes a health check, or else the last one, so that its failure is
    /// the one reported. Returns `None` if the list is empty.
    pub async fn choose_manager<'a>(&self, managers: &'a [BaseUrl]) -> Option<&'a BaseUrl> {
        let (last, others) = managers.split_last()?;
        for manager in others {
            let health = self
                .client
                .get(format!("{manager}/healthz"))
                .timeout(HEALTH_CHECK_TIMEOUT)
                .send()
                .await;
            if health.is_ok_and(|response| response.status().is_success()) {
                return Some(manager);
            }
        }
        Some(last)
    }

    pub async fn get<R: DeserializeOwned>(
        &self,
        base: &BaseUrl,
        route: &str,
        timeout: Duration,
    ) -> Result<R> {
        self.send(self.client.get(format!("{base}{route}")), timeout)
            .await
    }

    pub async fn post<R: DeserializeOwned>(
        &self,
        base: &BaseUrl,
        route: &str,
        body: &impl Serialize,
        timeout: Duration,
    ) -> Result<R> {
        self.send(
            self.client.post(format!("{base}{route}")).json(body),
            timeout,
        )
        .await
    }

    async fn send<R: DeserializeOwned>(
        &self,
        mut request: reqwest::RequestBuilder,
        timeout: Duration,
    ) -> Result<R> {
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose());
        }
        let response = request
            .timeout(timeout)
            .send()
            .await
            .map_err(reqwest::Error::without_url)?;
        let status = response.status();
        let body = response.bytes().await?;
        ensure!(
            status != StatusCode::UNAUTHORIZED,
            "the admin token is {}; set SPANCAST_ADMIN_TOKEN, or give --admin-token-file",
            if self.token.is_some() {
                "wrong"
            } else {
                "missing"
            }
        );
        if status.is_success()
            && let Ok(value) = serde_json::from_slice(&body)
        {
            return Ok(value);
        }
        Err(anyhow!("{}", ApiError::read(status, &body)))
    }
}
