//! Policies on a live node.

use std::time::Instant;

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

fn simulated_misses(trace: &str, flags: &str) -> usize {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let command = format!("sim trace {} {flags} --json", file.path().display());
    let outcomes: Value = serde_json::from_str(&run(&mut spancast(&command)).unwrap()).unwrap();
    outcomes[0]["misses"].as_u64().unwrap() as usize
}

#[test]
fn a_live_node_stays_within_a_point_of_the_simulator() {
    let keys = keys();
    let trace: String = keys.iter().map(|key| format!("{key}\n")).collect();
    for policy in [
        // No lifetime ends, so the speed of this machine does not matter. The next test compares
        // the lifetimes.
        "rp-crp --rp-lifetime 1h",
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
        let simulated = simulated_misses(&trace, &format!("--capacity {held} --policy {policy}"));
        let live = origin.count();
        assert!(
            live.abs_diff(simulated) < keys.len() / 100,
            "{policy}: {live} misses, and {simulated} simulated"
        );
    }
}

#[test]
fn rp_crp_keeps_a_slice_as_long_on_a_live_node_as_in_the_simulator() {
    const FLAGS: &str = "--policy rp-crp --rp-lifetime 1s";
    // In seconds. One hop more or less moves the lifetime by a third of a second.
    const TOLERANCE: f64 = 0.15;
    let origin = Origin::serving(film(OBJECT_SIZE));
    // A stall can spoil one measurement, but a real difference spoils them all.
    eventually("the live and the simulated lifetime agree", || {
        let node = Node::with(&origin, FLAGS);
        node.get("/a").expect(200);
        node.wait_for_fills();
        node.get("/a").expect(200);
        let hit_at = Instant::now();
        eventually("the slice expires", || node.metric("evictions_total") > 0);
        let lifetime = hit_at.elapsed().as_secs_f64();

        let is_cached_after = |seconds: f64| {
            let trace = format!("time,object\n0,a\n0,a\n{:.3},a\n", seconds.max(0.0));
            simulated_misses(&trace, &format!("--capacity 9 {FLAGS}")) == 1
        };
        is_cached_after(lifetime - TOLERANCE) && !is_cached_after(lifetime + TOLERANCE)
    });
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
