//! Policies on a live node.

use serde_json::Value;

use crate::harness::*;

const OBJECT_SIZE: u64 = 32 << 10;
/// What fits in 8 MiB, with each object's head and bookkeeping.
const OBJECTS_HELD: usize = 236;

/// Popularity that is skewed, and that moves halfway.
fn keys() -> Vec<u64> {
    let mut state = 1_u64;
    let key = |position: u64| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        let uniform = (state >> 11) as f64 / (1_u64 << 53) as f64;
        let rank = (uniform.powi(4) * 2000.0) as u64;
        rank + position / 3000 * 100
    };
    (0..6000).map(key).collect()
}

#[test]
fn a_live_node_stays_within_a_point_of_the_simulator() {
    let keys = keys();
    let trace = tempfile::NamedTempFile::new().unwrap();
    let lines: String = keys.iter().map(|key| format!("{key}\n")).collect();
    std::fs::write(&trace, lines).unwrap();
    for policy in [
        "hc-lru",
        "hc-lru-classic",
        "s3-fifo",
        "sieve",
        "lru",
        "lfu",
        "fifo",
    ] {
        let origin = Origin::serving(film(OBJECT_SIZE));
        let node = Node::with(
            &origin,
            &format!("--memory 8MiB --threads 2 --policy {policy}"),
        );
        // Two connections, so that references reach the policy from both threads.
        let mut viewers = [0, 1].map(|_| Stream::raw(node.address, ""));
        for (position, key) in keys.iter().enumerate() {
            viewers[position % 2]
                .send(&format!("GET /{key} HTTP/1.1\r\nHost: viewer.test\r\n\r\n"));
            viewers[position % 2].response().expect(200);
        }
        let held = node.metric("memory_slices") as usize;
        assert!(held.abs_diff(OBJECTS_HELD) < 10, "{policy} holds {held}");
        let command = format!(
            "sim trace {} --capacity {held} --policy {policy} --json",
            trace.path().display()
        );
        let simulated: Value =
            serde_json::from_str(&run(&mut spancast(&command)).unwrap()).unwrap();
        let simulated = simulated[0]["misses"].as_u64().unwrap() as usize;
        let live = origin.count();
        assert!(
            live.abs_diff(simulated) < keys.len() / 100,
            "{policy}: {live} misses, and {simulated} simulated"
        );
    }
}

#[test]
fn rp_crp_evicts_an_unused_slice_although_it_is_fresh_and_memory_is_free() {
    let origin = Origin::serving(film(OBJECT_SIZE));
    let node = Node::with(&origin, "--policy RP-CRP --rp-lifetime 200ms");
    node.get("/a").expect_file(1, OBJECT_SIZE);
    eventually("the slice expires", || node.metric("evictions_total") == 1);
    node.get("/a")
        .expect_file(1, OBJECT_SIZE)
        .by("fwd=uri-miss");

    let long_lived = Node::with(&origin, "--policy rp-crp --rp-lifetime 1h");
    long_lived.get("/a").expect_file(1, OBJECT_SIZE);
    long_lived.get("/a").by("; hit");
    assert_eq!(long_lived.status()["policy"], "rp-crp");
}

#[test]
fn a_node_refuses_a_policy_that_only_the_simulator_has() {
    let error = run(&mut Node::command("http://127.0.0.1:1", "--policy belady")).unwrap_err();
    assert!(
        error.contains("belady") && error.contains("s3-fifo"),
        "{error}"
    );
}
