//! Requests to the JSON gateway of one etcd member, with the login that they need.

use http::header::AUTHORIZATION;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::error::EtcdError;
use crate::config::{BaseUrl, EtcdSettings};

/// The result of the last login at a member.
#[derive(Clone, PartialEq)]
enum Session {
    Token(String),
    /// There is no user to log in as, or etcd has authentication off.
    Anonymous,
}

/// One member of an etcd cluster.
pub struct Endpoint {
    pub url: BaseUrl,
    client: reqwest::Client,
    settings: EtcdSettings,
    /// Each member has its own session, because a member forgets a token that is used only at the
    /// others. The lock is held during a login, so that concurrent requests share one.
    session: Mutex<Option<Session>>,
}

impl Endpoint {
    pub fn new(url: BaseUrl, client: reqwest::Client, settings: EtcdSettings) -> Self {
        Self {
            url,
            client,
            settings,
            session: Mutex::new(None),
        }
    }

    /// Sends a request, logging in first if that is needed. The caller sets the deadline.
    pub async fn call(&self, route: &str, request: &Value) -> Result<Value, EtcdError> {
        let session = self.session(None).await?;
        match self.post(route, request, &session).await {
            Err(EtcdError::TokenExpired | EtcdError::LoginRequired) => {
                let renewed = self.session(Some(&session)).await?;
                self.post(route, request, &renewed).await
            }
            result => result,
        }
    }

    /// The current session. Logs in if there is none, or if it is the one that etcd has `refused`.
    async fn session(&self, refused: Option<&Session>) -> Result<Session, EtcdError> {
        let mut current = self.session.lock().await;
        if current.as_ref() == refused {
            *current = None;
        }
        if let Some(session) = &*current {
            return Ok(session.clone());
        }
        let session = self.log_in().await?;
        *current = Some(session.clone());
        Ok(session)
    }

    async fn log_in(&self) -> Result<Session, EtcdError> {
        // The password is read anew, so that its file can change without a restart.
        let login = self.settings.login();
        let Some((user, password)) = login.map_err(EtcdError::UnreadablePassword)? else {
            return Ok(Session::Anonymous);
        };
        let request = json!({"name": user, "password": password.expose()});
        let response = self
            .post("auth/authenticate", &request, &Session::Anonymous)
            .await;
        match response {
            Ok(response) => {
                tracing::debug!("logged in to etcd at {} as {user}", self.url);
                let token = response["token"].as_str().unwrap_or_default();
                Ok(Session::Token(token.to_owned()))
            }
            // This lets an operator give the managers their user before turning authentication on.
            Err(EtcdError::AuthDisabled) => {
                tracing::warn!(
                    "etcd at {} has authentication off, so --etcd-user is not used yet",
                    self.url
                );
                Ok(Session::Anonymous)
            }
            Err(cause) => Err(cause),
        }
    }

    async fn post(&self, route: &str, body: &Value, session: &Session) -> Result<Value, EtcdError> {
        let url = format!("{}/v3/{route}", self.url);
        let mut request = self.client.post(url).json(body);
        if let Session::Token(token) = session {
            request = request.header(AUTHORIZATION, token);
        }
        let has_certificate = self.settings.etcd_cert.is_some();
        let transport =
            |cause: reqwest::Error| EtcdError::from_transport(cause.without_url(), has_certificate);
        let response = request.send().await.map_err(transport)?;
        let status = response.status();
        let bytes = response.bytes().await.map_err(transport)?;
        let Ok(json) = serde_json::from_slice::<Value>(&bytes) else {
            return Err(EtcdError::from_text(status, &bytes));
        };
        if !status.is_success() || !json["error"].is_null() {
            return Err(EtcdError::from_json(status, &json));
        }
        Ok(json)
    }
}
