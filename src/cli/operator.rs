//! How the operator's commands reach a node's admin port or a manager.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::{BaseUrl, Secret, Security};
use crate::wire::{Problem, http_client};

pub const USUAL_ADMIN: &str = "http://127.0.0.1:9080";
const CHOICE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Access {
    /// A file with the admin token, in place of SPANCAST_ADMIN_TOKEN
    #[arg(long, value_name = "FILE", env = "SPANCAST_ADMIN_TOKEN_FILE")]
    admin_token_file: Option<PathBuf>,
    /// PEM certificates to trust, in place of the system's
    #[arg(long, value_name = "FILE", env = "SPANCAST_CLUSTER_CA")]
    cluster_ca: Option<PathBuf>,
}

pub struct Operator {
    client: reqwest::Client,
    token: Option<Secret>,
}

impl Operator {
    pub fn new(
        Access {
            admin_token_file,
            cluster_ca,
        }: Access,
    ) -> Result<Self> {
        let token = (Security {
            admin_token_file,
            ..Security::default()
        })
        .secrets()?
        .admin;
        Ok(Self {
            client: http_client(cluster_ca.as_deref())?.build()?,
            token,
        })
    }

    /// The first manager that answers; or else the last, so that its failure is the one reported.
    pub async fn choose<'a>(&self, managers: &'a [BaseUrl]) -> Option<&'a BaseUrl> {
        let (last, others) = managers.split_last()?;
        for manager in others {
            let health = self
                .client
                .get(format!("{manager}/healthz"))
                .timeout(CHOICE_TIMEOUT)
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
        let (status, body) = (response.status(), response.bytes().await?);
        ensure!(
            status != StatusCode::UNAUTHORIZED,
            "the admin token is {}; set SPANCAST_ADMIN_TOKEN, or give --admin-token-file",
            if self.token.is_some() {
                "wrong"
            } else {
                "missing"
            }
        );
        let read = serde_json::from_slice(&body)
            .ok()
            .filter(|_| status.is_success());
        read.ok_or_else(|| anyhow!("{}", Problem::read(status, &body)))
    }
}
