//! A client for etcd's JSON gateway, which encodes keys and values in base64, and 64-bit numbers as
//! strings.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::config::BaseUrl;

/// A client for one etcd cluster, with failover between its endpoints.
pub struct Gateway {
    client: reqwest::Client,
    endpoints: Vec<BaseUrl>,
    /// The index of the endpoint to use. It advances when a call fails.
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

/// An operation that reads every key under `prefix/`, in order.
pub fn list(prefix: &str) -> Value {
    // `0` is the character after `/`.
    let start = encode(&format!("{prefix}/"));
    let end = encode(&format!("{prefix}0"));
    json!({"request_range": {"key": start, "range_end": end}})
}

/// Reads a 64-bit number. The gateway omits fields that are zero.
pub fn number(value: &Value) -> i64 {
    value
        .as_str()
        .and_then(|text| text.parse().ok())
        .or(value.as_i64())
        .unwrap_or(0)
}

/// The response to an etcd transaction.
pub struct TxnResponse(Value);

impl TxnResponse {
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

    /// Sends a request to one endpoint. If that fails, the next call goes to another.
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
            let status = response.status();
            let json: Value = response.json().await.context("the response is not JSON")?;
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

    /// Runs `then` if `key` was created at `revision` (zero means that the key is absent), and
    /// `otherwise` if not.
    pub async fn transact(
        &self,
        (key, revision): (&str, i64),
        then: &[Value],
        otherwise: &[Value],
        timeout: Duration,
    ) -> Result<TxnResponse> {
        let compare = json!({
            "key": encode(key),
            "target": "CREATE",
            "result": "EQUAL",
            "create_revision": revision.to_string(),
        });
        self.call(
            "kv/txn",
            json!({"compare": [compare], "success": then, "failure": otherwise}),
            timeout,
        )
        .await
        .map(TxnResponse)
    }
}
