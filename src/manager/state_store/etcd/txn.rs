//! etcd's transactions, as its JSON gateway writes them: keys and values in base64, and 64-bit
//! numbers as strings.

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

fn encode(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn decode(text: &Value) -> Result<String> {
    let bytes = BASE64_STANDARD.decode(text.as_str().unwrap_or_default())?;
    Ok(String::from_utf8(bytes)?)
}

/// Reads a 64-bit number. The gateway omits fields that are zero.
pub fn number(value: &Value) -> i64 {
    value
        .as_str()
        .and_then(|text| text.parse().ok())
        .or(value.as_i64())
        .unwrap_or(0)
}

/// A transaction that runs `then` if all `conditions` hold, and `otherwise` if not.
pub fn transaction(conditions: &[Value], then: &[Value], otherwise: &[Value]) -> Value {
    json!({"compare": conditions, "success": then, "failure": otherwise})
}

/// The condition that `key` was created at `revision`. Zero means that the key is absent.
pub fn created_at(key: &str, revision: i64) -> Value {
    json!({
        "key": encode(key),
        "target": "CREATE",
        "result": "EQUAL",
        "create_revision": revision.to_string(),
    })
}

/// The condition that `key` has been written `version` times, counting its creation.
pub fn has_version(key: &str, version: i64) -> Value {
    json!({
        "key": encode(key),
        "target": "VERSION",
        "result": "EQUAL",
        "version": version.to_string(),
    })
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

/// An operation that reads up to `limit` keys under `prefix/`, in order. It begins after the key
/// `after`, if that is given.
pub fn list(prefix: &str, after: Option<&str>, limit: usize) -> Value {
    let start = match after {
        Some(key) => format!("{key}\0"),
        None => format!("{prefix}/"),
    };
    // `0` is the character after `/`.
    let end = format!("{prefix}0");
    json!({"request_range": {"key": encode(&start), "range_end": encode(&end), "limit": limit}})
}

/// What etcd records about a key besides its value.
pub struct KeyInfo {
    pub create_revision: i64,
    pub version: i64,
    pub lease: i64,
}

/// The response to a transaction. A `position` is the index of one of its operations.
pub struct TxnResponse(pub Value);

impl TxnResponse {
    pub fn succeeded(&self) -> bool {
        self.0["succeeded"] == true
    }

    pub fn revision(&self) -> i64 {
        number(&self.0["header"]["revision"])
    }

    fn range(&self, position: usize) -> &Value {
        &self.0["responses"][position]["response_range"]
    }

    fn pairs(&self, position: usize) -> &[Value] {
        self.range(position)["kvs"]
            .as_array()
            .map_or(&[], Vec::as_slice)
    }

    /// The values that an operation read.
    pub fn values(&self, position: usize) -> Result<Vec<String>> {
        let pairs = self.pairs(position).iter();
        pairs.map(|pair| decode(&pair["value"])).collect()
    }

    /// The key that a [`get`] read; `None` if it is absent.
    pub fn key_info(&self, position: usize) -> Option<KeyInfo> {
        let pair = self.pairs(position).first()?;
        Some(KeyInfo {
            create_revision: number(&pair["create_revision"]),
            version: number(&pair["version"]),
            lease: number(&pair["lease"]),
        })
    }

    /// The last key that a [`list`] read, if more keys follow it.
    pub fn continues_after(&self, position: usize) -> Result<Option<String>> {
        match self.pairs(position).last() {
            Some(pair) if self.range(position)["more"] == true => decode(&pair["key"]).map(Some),
            _ => Ok(None),
        }
    }
}
