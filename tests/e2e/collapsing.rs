//! Request collapsing: concurrent viewers share one fetch, unless the response is private.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::harness::*;

/// Sends 20 requests, each with its own header line, and only then lets the origin respond.
fn all_at_once(node: &Node, gate: &Gate, header: impl Fn(usize) -> String) -> Vec<Response> {
    let mut viewers: Vec<_> = (0..20)
        .map(|index| node.open("/a", &[&header(index)]))
        .collect();
    node.wait_for_viewers(20);
    gate.open();
    viewers.iter_mut().map(Stream::response).collect()
}

/// Starts an origin that waits for `gate` before it handles each request.
fn gated_origin(gate: &Gate, handler: impl Fn(&mut Exchange) + Send + Sync + 'static) -> Origin {
    let gate = gate.clone();
    Origin::start(move |exchange| {
        gate.wait();
        handler(exchange);
    })
}

#[test]
fn concurrent_requests_for_different_ranges_fetch_each_byte_once() {
    let gate = Gate::default();
    let origin = gated_origin(&gate, |exchange| exchange.file(&film(5 * MIB)));
    let start = |index: usize| index as u64 % 5 * MIB + 7;
    let responses = all_at_once(&Node::before(&origin), &gate, |index| {
        format!("Range: bytes={}-{}", start(index), start(index) + 9)
    });
    for (index, response) in responses.iter().enumerate() {
        response.expect_range(1, start(index)..start(index) + 10, 5 * MIB);
    }
    assert!(origin.count() == 5 && origin.sent() <= 5 * MIB);
}

#[test]
fn a_late_viewer_joins_the_running_fill_and_the_first_may_leave() {
    let gate = Gate::default();
    let origin = Origin::serving(film(8 * MIB).held_at(MIB + 5, &gate));
    let node = Node::before(&origin);
    let mut first = node.open("/a", &[]);
    let mut late = node.open("/a", &[]);
    first.expect_start(0..MIB + 5);
    late.expect_start(0..MIB + 5);
    drop(first);
    gate.open();
    late.response().expect_file(1, 8 * MIB);
    assert_eq!((origin.count(), origin.sent()), (1, 8 * MIB));
}

#[test]
fn a_stalled_viewer_does_not_hold_back_another() {
    let origin = Origin::serving(film(64 * MIB));
    let node = Node::before(&origin);
    let mut stalled = node.open("/a", &[]);
    stalled.expect_start(0..10);
    node.get("/a").expect_file(1, 64 * MIB);
    stalled.response().expect_file(1, 64 * MIB);
    assert_eq!(origin.sent(), 64 * MIB);
}

#[test]
fn a_fill_that_nobody_reads_stops() {
    let origin = Origin::serving(film(1 << 40));
    let node = Node::before(&origin);
    node.open("/a", &[]).expect_start(0..MIB);
    node.wait_for_fills();
    assert!(origin.sent() < 64 * MIB);
}

#[test]
fn private_responses_are_fetched_in_parallel_and_never_shared() {
    for headers in [
        ["Cache-Control: private, max-age=9", ""],
        [FRESH, "Set-Cookie: a=b"],
        [FRESH, "Vary: *"],
        ["Cache-Control: no-cache", "ETag: \"a\""],
    ] {
        let gate = Gate::default();
        let all_arrived = Gate::default();
        let arrived = AtomicU64::new(0);
        let origin = gated_origin(&gate, move |exchange| {
            // Every request but the first gets its response only once all have arrived.
            if arrived.fetch_add(1, SeqCst) == 19 {
                all_arrived.open();
            }
            if exchange.number > 1 {
                all_arrived.wait();
            }
            exchange.response(200, &headers, exchange.header("x-viewer"));
        });
        let responses = all_at_once(&Node::before(&origin), &gate, |index| {
            format!("X-Viewer: {index}")
        });
        for (index, response) in responses.iter().enumerate() {
            assert_eq!(response.expect(200).text(), index.to_string());
        }
    }
}

#[test]
fn concurrent_viewers_get_their_own_variants_at_one_fetch_each() {
    let gate = Gate::default();
    let origin = gated_origin(&gate, |exchange| {
        exchange.response(200, &[FRESH, "Vary: Origin"], exchange.header("origin"))
    });
    let responses = all_at_once(&Node::before(&origin), &gate, |index| {
        format!("Origin: {}", index % 3)
    });
    for (index, response) in responses.iter().enumerate() {
        assert_eq!(response.text(), (index % 3).to_string());
    }
    assert_eq!(origin.count(), 3);
}

#[test]
fn collapsed_requests_do_not_stampede_a_failing_origin() {
    let gate = Gate::default();
    let origin = gated_origin(&gate, |exchange| exchange.response(503, &[], ""));
    let responses = all_at_once(&Node::before(&origin), &gate, |_| "A: b".to_owned());
    for response in &responses {
        response.expect(503);
    }
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_no_cache_file_is_revalidated_for_each_concurrent_viewer_but_fetched_once() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        origin_gate.wait();
        exchange.file(&film(MIB).caching("no-cache"));
    });
    let node = Node::before(&origin);
    let viewers: Vec<_> = (0..10).map(|_| node.open("/a", &[])).collect();
    node.wait_for_viewers(10);
    gate.open();
    for mut viewer in viewers {
        viewer.response().expect_file(1, MIB);
    }
    assert_eq!((origin.count(), origin.sent()), (10, MIB));
}
