//! The manager's keys in etcd.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{BUDGET_FLAGS, PURGES, check_shape, expect_budget_continues, json, sample};
use crate::harness::*;

/// The contents of the mock etcd.
type Keys = BTreeMap<String, String>;

/// A manager and a node, on a mock of as much of etcd's JSON gateway as one manager needs.
struct Deployment {
    keys: Arc<Mutex<Keys>>,
    manager: SocketAddr,
    node: Node,
    _manager: Process,
}

fn decode(text: &Value) -> String {
    String::from_utf8(BASE64_STANDARD.decode(text.as_str().unwrap()).unwrap()).unwrap()
}

/// Runs one operation of a transaction.
fn apply(keys: &mut Keys, operation: &Value) -> Value {
    if let Some(put) = operation.get("request_put") {
        keys.insert(decode(&put["key"]), decode(&put["value"]));
        return json!({});
    }
    let range = &operation["request_range"];
    let start = decode(&range["key"]);
    let end = range.get("range_end").map_or(format!("{start}\0"), decode);
    let pairs: Vec<_> = keys
        .range(start..end)
        .map(|(_, value)| json!({"value": BASE64_STANDARD.encode(value)}))
        .collect();
    json!({"response_range": {"kvs": pairs}})
}

impl Deployment {
    fn start(keys: Keys) -> Self {
        let keys = Arc::new(Mutex::new(keys));
        let stored = keys.clone();
        let etcd = Origin::start(move |exchange| {
            let request: Value = serde_json::from_slice(&exchange.request.body).unwrap();
            let operations = request["success"].as_array().into_iter().flatten();
            let responses: Vec<_> = operations
                .map(|operation| apply(&mut stored.lock().unwrap(), operation))
                .collect();
            // With no other manager every comparison succeeds, so one response body serves for both
            // transactions and leases.
            let body = json!({"succeeded": true, "responses": responses, "ID": "1", "result": {"TTL": "3"}});
            exchange.response(200, &[], body.to_string());
        });
        let process = Process::spawn(&mut spancast(&format!(
            "manager --listen 0 --etcd {} {BUDGET_FLAGS}",
            etcd.url
        )));
        let manager = process.address_after("manager at");
        eventually("the manager leads", || {
            send_request(manager, "GET /v1/topology", &[TOKEN], "")
                .response()
                .status
                == 200
        });
        let flags =
            format!("--name node-a --manager http://{manager} --peer-listen 0 --placement budget");
        let node = Node::with(&Origin::serving(film(9)), &flags);
        Self {
            keys,
            manager,
            node,
            _manager: process,
        }
    }

    fn topology(&self) -> Value {
        send_request(self.manager, "GET /v1/topology", &[TOKEN], "")
            .response()
            .expect(200)
            .json()
    }

    fn keys(&self) -> Keys {
        self.keys.lock().unwrap().clone()
    }
}

fn released_keys() -> Keys {
    serde_json::from_str(&sample("etcd.json")).unwrap()
}

#[test]
fn a_manager_continues_from_the_released_keys() {
    let mut released = released_keys();
    // etcd deleted this key when its lease expired.
    released.remove("/spancast/leader").unwrap();
    let deployment = Deployment::start(released.clone());
    expect_budget_continues(&json(&released["/spancast/books"]), || {
        deployment.topology()
    });
    assert!(
        deployment.topology()["epoch"].as_u64().unwrap()
            > released["/spancast/epoch"].parse().unwrap()
    );
    eventually("the node gets the purges", || {
        deployment.node.metric("purges_total") == PURGES.len() as u64
    });
}

#[test]
fn a_manager_writes_the_released_keys() {
    let released = released_keys();
    let deployment = Deployment::start(Keys::new());
    eventually("a slot closes", || {
        deployment.topology()["budget"].is_object()
    });
    for purge in PURGES {
        send_request(deployment.manager, "POST /v1/purge", &[TOKEN], purge)
            .response()
            .expect(200);
    }
    let today = deployment.keys();
    for (key, value) in &released {
        let written = today
            .get(key)
            .unwrap_or_else(|| panic!("no {key} in {today:?}"));
        match key.as_str() {
            "/spancast/leader" => assert_eq!(*written, format!("http://{}", deployment.manager)),
            "/spancast/format" => assert_eq!(written, value),
            _ => assert_eq!(check_shape(&json(value), &json(written)), Ok(()), "{key}"),
        }
        if key.starts_with("/spancast/purges/") {
            for field in ["/0/sequence", "/1/scope", "/1/digest", "/1/soft"] {
                assert_eq!(
                    json(written).pointer(field),
                    json(value).pointer(field),
                    "{key}"
                );
            }
        }
    }
}
