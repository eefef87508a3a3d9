//! etcd's JSON gateway: keys and values in base64, and 64-bit numbers as strings.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::config::BaseUrl;

pub struct Gateway {
    client: reqwest::Client,
    endpoints: Vec<BaseUrl>,
    /// The endpoint that last answered.
    preferred: AtomicUsize,
}

fn encode(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

pub fn put(key: &str, value: &str, lease: i64) -> Value {
    json!({"request_put": {"key": encode(key), "value": encode(value), "lease": lease.to_string()}})
}

pub fn delete(key: &str) -> Value {
    json!({"request_delete_range": {"key": encode(key)}})
}

pub fn get(key: &str) -> Value {
    json!({"request_range": {"key": encode(key)}})
}

/// Every key in a folder, in order.
pub fn list(folder: &str) -> Value {
    // `0` is the character after `/`.
    json!({"request_range": {"key": encode(&format!("{folder}/")), "range_end": encode(&format!("{folder}0"))}})
}

/// A number that is absent is zero.
pub fn number(value: &Value) -> i64 {
    value
        .as_str()
        .and_then(|text| text.parse().ok())
        .or(value.as_i64())
        .unwrap_or(0)
}

pub struct Outcome(Value);

impl Outcome {
    pub fn succeeded(&self) -> bool {
        self.0["succeeded"] == true
    }

    pub fn revision(&self) -> i64 {
        number(&self.0["header"]["revision"])
    }

    /// The values that the operation at `position` read.
    pub fn values(&self, position: usize) -> Result<Vec<String>> {
        let pairs = self.0["responses"][position]["response_range"]["kvs"]
            .as_array()
            .into_iter()
            .flatten();
        pairs
            .map(|pair| {
                Ok(String::from_utf8(
                    BASE64_STANDARD.decode(pair["value"].as_str().unwrap_or_default())?,
                )?)
            })
            .collect()
    }
}

impl Gateway {
    pub fn new(client: reqwest::Client, endpoints: Vec<BaseUrl>) -> Self {
        Self {
            client,
            endpoints,
            preferred: AtomicUsize::new(0),
        }
    }

    /// Asks one endpoint. If that fails, the next call goes to another.
    pub async fn call(&self, route: &str, request: Value, timeout: Duration) -> Result<Value> {
        let position = self.preferred.load(Relaxed);
        let endpoint = &self.endpoints[position % self.endpoints.len()];
        let exchange = async {
            let response = self
                .client
                .post(format!("{endpoint}/v3/{route}"))
                .json(&request)
                .timeout(timeout)
                .send()
                .await?;
            let (status, json) = (
                response.status(),
                response
                    .json::<Value>()
                    .await
                    .context("the reply is not JSON")?,
            );
            if !status.is_success() || !json["error"].is_null() {
                bail!(
                    "{} ({status})",
                    json["message"].as_str().unwrap_or("it refused")
                );
            }
            Ok(json)
        };
        exchange
            .await
            .inspect_err(|_| self.preferred.store(position + 1, Relaxed))
            .with_context(|| format!("etcd at {endpoint}"))
    }

    /// Runs `then` if `key` was created at `revision` (zero: if it is absent), and else `otherwise`.
    pub async fn transact(
        &self,
        (key, revision): (&str, i64),
        then: &[Value],
        otherwise: &[Value],
        timeout: Duration,
    ) -> Result<Outcome> {
        let compare = json!({"key": encode(key), "target": "CREATE", "result": "EQUAL", "create_revision": revision.to_string()});
        self.call(
            "kv/txn",
            json!({"compare": [compare], "success": then, "failure": otherwise}),
            timeout,
        )
        .await
        .map(Outcome)
    }
}
