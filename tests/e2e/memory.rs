//! Resident size stays under `--memory` + 64 MiB + 1.25 MiB for each stalled transfer.

#![cfg(target_os = "linux")]

use crate::harness::*;

#[track_caller]
fn expect_peak_within_bound(node: &Node, memory: u64, stalled: u64) {
    let peak = node.process.peak_resident();
    let bound = memory + 64 * MIB + stalled * 5 * MIB / 4;
    assert!(peak < bound, "{} MiB, over {}", peak / MIB, bound / MIB);
}

fn wait_until_stalled(origin: &Origin) {
    let mut sent = 0;
    eventually("backpressure stops the origin", || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        let before = sent;
        sent = origin.sent();
        sent == before
    });
}

#[test]
fn two_hundred_stalled_viewers_stay_within_the_bound_and_block_nobody() {
    let origin = Origin::start(|exchange| {
        let caching = if exchange.request.target.ends_with(['3', '7']) {
            "no-store"
        } else {
            "max-age=600"
        };
        let size = if exchange.request.target == "/another" {
            9 * MIB
        } else {
            1 << 40
        };
        exchange.file(&film(size).caching(caching))
    });
    let node = Node::with(&origin, "--memory 32MiB --threads 2");
    let mut stalled: Vec<_> = (0..200)
        .map(|number| node.open(&format!("/{number}"), &[]))
        .collect();
    for viewer in &mut stalled {
        viewer.expect_start(0..10);
    }
    wait_until_stalled(&origin);
    node.get("/another").expect_file(1, 9 * MIB);
    expect_peak_within_bound(&node, 32 * MIB, 200);
    stalled[0].expect_start(0..20 * MIB);
}

#[test]
fn stalled_viewers_do_not_switch_the_cache_off() {
    let origin = Origin::start(|x| {
        x.file(&film(if x.request.target.starts_with("/hot") {
            MIB
        } else {
            1 << 40
        }))
    });
    let node = Node::with(&origin, "--memory 16MiB --threads 2");
    let mut stalled: Vec<_> = (0..30)
        .map(|number| node.open(&format!("/{number}"), &[]))
        .collect();
    for viewer in &mut stalled {
        viewer.expect_start(0..10);
    }
    wait_until_stalled(&origin);
    assert!(node.metric("memory_used_bytes") > 24 * MIB);
    for round in 0..3 {
        for number in 0..4 {
            node.get(&format!("/hot/{number}"))
                .by(if round == 0 { "uri-miss" } else { "hit" });
        }
    }
}

#[test]
fn huge_bodies_pass_through_in_little_memory() {
    for caching in ["no-store", "max-age=600"] {
        let origin = Origin::serving(film(300 * MIB).caching(caching));
        let node = Node::with(&origin, "--memory 16MiB --threads 2");
        assert_eq!(node.get("/a").expect(200).body.len() as u64, 300 * MIB);
        expect_peak_within_bound(&node, 16 * MIB, 0);
    }
}

#[test]
fn tiny_objects_count_against_the_memory_limit() {
    let origin = Origin::serving(film(1));
    let node = Node::with(&origin, "--memory 2MiB --threads 2");
    crowd(4, |viewer| {
        let mut stream = Stream::raw(node.address, "");
        for number in 0..1000 {
            stream.send(&format!(
                "GET /{viewer}/{number} HTTP/1.1\r\nHost: a\r\n\r\n"
            ));
            stream.response().expect_file(1, 1);
        }
    });
    node.wait_for_fills();
    assert!(
        node.metric("memory_used_bytes") <= 2 * MIB
            && (200..2000).contains(&node.metric("memory_urls"))
    );
}
