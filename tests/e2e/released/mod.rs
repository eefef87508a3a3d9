//! Today's binary against the golden samples in tests/golden/v1, which release 0.1.0 wrote.

mod api;
mod etcd;
mod folders;
mod settings;
mod wire;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::*;

/// The purges that the recorded managers accepted, in order.
const PURGES: [&str; 4] = [
    r#"{"url": "/purged-by-url"}"#,
    r#"{"prefix": "/purged-by-prefix/"}"#,
    r#"{"tag": "purged-by-tag"}"#,
    r#"{"url": "/purged-softly", "soft": true}"#,
];
const BUDGET_FLAGS: &str = "--slot 200ms --budget 0.02 --price 1024";

fn sample_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/golden/v1")
        .join(name)
}

fn sample(name: &str) -> String {
    let text = fs::read_to_string(sample_path(name)).unwrap();
    assert!(!text.is_empty(), "{name} is empty");
    text
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// Checks that `today` has every field of `released`, with the same JSON type. Where the release
/// gave null, any type will do. The error names the first field that differs.
fn check_shape(released: &Value, today: &Value) -> Result<(), String> {
    match (released, today) {
        (Value::Object(released), Value::Object(today)) => {
            for (name, value) in released {
                // Which nodes a map has as keys depends on the tree.
                let found = if name.starts_with("node-") {
                    today.values().next()
                } else {
                    today.get(name)
                };
                let found = found.ok_or_else(|| format!(".{name} is missing"))?;
                check_shape(value, found).map_err(|mismatch| format!(".{name}{mismatch}"))?;
            }
            Ok(())
        }
        (Value::Array(released), Value::Array(today)) => {
            for (index, value) in released.iter().enumerate() {
                let found = today.get(index).or(today.last()).ok_or(" is empty")?;
                check_shape(value, found).map_err(|mismatch| format!("[{index}]{mismatch}"))?;
            }
            Ok(())
        }
        (Value::Number(released), Value::Number(today)) if released.is_f64() == today.is_f64() => {
            Ok(())
        }
        (Value::Null, _)
        | (Value::Bool(_), Value::Bool(_))
        | (Value::String(_), Value::String(_)) => Ok(()),
        _ => Err(format!(" was like {released}, and is {today}")),
    }
}

/// Expects a manager to continue from the budget state that was `stored`. It needs a node with the
/// budget placement and no viewers, so that slots pass and nothing more is spent.
fn expect_budget_continues(stored: &Value, topology: impl Fn() -> Value) {
    eventually("a slot closes", || topology()["budget"].is_object());
    let budget = &topology()["budget"];
    let slots = budget["slots"].as_f64().unwrap();
    let spend = budget["mean_spend"].as_f64().unwrap() * slots;
    assert!(slots > stored["slots"].as_f64().unwrap(), "{budget}");
    assert!(
        (spend / stored["spend"].as_f64().unwrap() - 1.0).abs() < 1e-9,
        "{budget}"
    );
}

#[test]
fn signed_urls_are_accepted() {
    let origin = Origin::serving(film(9));
    let mut command = Node::command(&origin.url, "");
    command.env("SPANCAST_SIGNING_KEY", "a-later-signing-key");
    command.env("SPANCAST_SIGNING_KEY_ALT", "a-released-signing-key");
    let node = Node::spawn(&mut command);
    for url in sample("signed-urls.txt").lines() {
        node.get(url).expect_file(1, 9);
    }
    node.get("/a.ts").expect(403);
}

#[test]
fn the_access_log_keeps_its_fields() {
    let origin = Origin::serving(film(10_000));
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let node = Node::with(
        &origin,
        &format!(
            "--threads 1 --access-log {} --access-log-format json",
            log.display()
        ),
    );
    let written = || fs::read_to_string(&log).unwrap_or_default();
    for (index, line) in sample("access.jsonl").lines().enumerate() {
        let released = json(line);
        let mut headers = vec!["Referer: https://tv.example/", "User-Agent: player"];
        if released["range"] != "" {
            headers.push("Range: bytes=0-9");
        }
        node.get_with(released["target"].as_str().unwrap(), &headers);
        node.wait_for_fills();
        eventually("the line is written", || {
            written().matches('\n').count() > index
        });

        let today = json(written().lines().nth(index).unwrap());
        check_shape(&released, &today).unwrap();
        for (name, value) in released.as_object().unwrap() {
            if name != "time" && !name.ends_with("_ms") {
                assert_eq!(today[name], *value, "{name}");
            }
        }
    }
}

#[test]
fn the_simulator_reads_the_access_log() {
    let mut command = spancast("sim trace --policy lru --capacity 10 --json");
    let rows = json(&run(command.arg(sample_path("access.jsonl"))).unwrap());
    assert_eq!(rows[0]["requests"], 4);
    assert_eq!(rows[0]["misses"], 3, "two files and a range");
    assert_eq!(rows[0]["bytes"], 30_010);
}
