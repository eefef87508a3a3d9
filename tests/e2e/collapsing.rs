//! One fetch for a crowd, and none shared that is private.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::harness::*;

/// Sends a crowd's requests, and only then lets the origin answer.
fn all_at_once(node: &Node, gate: &Gate, lines: impl Fn(usize) -> String) -> Vec<Response> {
    let mut viewers: Vec<_> = (0..20)
        .map(|index| node.open("/a", &[&lines(index)]))
        .collect();
    node.wait_for_viewers(20);
    gate.open();
    viewers.iter_mut().map(Stream::response).collect()
}

fn held(gate: &Gate, handler: impl Fn(&mut Exchange) + Send + Sync + 'static) -> Origin {
    let gate = gate.clone();
    Origin::start(move |x| {
        gate.wait();
        handler(x);
    })
}

#[test]
fn a_crowd_with_different_ranges_costs_each_byte_once() {
    let gate = Gate::default();
    let origin = held(&gate, |x| x.file(&film(5 * MIB)));
    let start = |index: usize| index as u64 % 5 * MIB + 7;
    let responses = all_at_once(&Node::before(&origin), &gate, |index| {
        format!("Range: bytes={}-{}", start(index), start(index) + 9)
    });
    responses.iter().enumerate().for_each(|(index, response)| {
        _ = response.expect_range(1, start(index)..start(index) + 10, 5 * MIB)
    });
    assert!(origin.count() == 5 && origin.sent() <= 5 * MIB);
}

#[test]
fn a_late_viewer_joins_the_running_fill_and_the_first_may_leave() {
    let gate = Gate::default();
    let origin = Origin::serving(film(8 * MIB).held_at(MIB + 5, &gate));
    let node = Node::before(&origin);
    let [mut first, mut late] = [(); 2].map(|()| node.open("/a", &[]));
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
    for lines in [
        ["Cache-Control: private, max-age=9", ""],
        [FRESH, "Set-Cookie: a=b"],
        [FRESH, "Vary: *"],
        ["Cache-Control: no-cache", "ETag: \"a\""],
    ] {
        let (gate, together, arrived) = (Gate::default(), Gate::default(), AtomicU64::new(0));
        let origin = held(&gate, move |x| {
            // All but the first are answered only once all have arrived.
            if arrived.fetch_add(1, SeqCst) == 19 {
                together.open();
            }
            if x.number > 1 {
                together.wait();
            }
            x.response(200, &lines, x.header("x-viewer"));
        });
        let responses = all_at_once(&Node::before(&origin), &gate, |index| {
            format!("X-Viewer: {index}")
        });
        responses.iter().enumerate().for_each(|(index, response)| {
            assert_eq!(response.expect(200).text(), index.to_string())
        });
    }
}

#[test]
fn a_crowd_gets_its_own_variants_at_one_fetch_each() {
    let gate = Gate::default();
    let origin = held(&gate, |x| {
        x.response(200, &[FRESH, "Vary: Origin"], x.header("origin"))
    });
    let responses = all_at_once(&Node::before(&origin), &gate, |index| {
        format!("Origin: {}", index % 3)
    });
    responses
        .iter()
        .enumerate()
        .for_each(|(index, response)| assert_eq!(response.text(), (index % 3).to_string()));
    assert_eq!(origin.count(), 3);
}

#[test]
fn a_crowd_does_not_descend_on_a_failing_origin() {
    let gate = Gate::default();
    let origin = held(&gate, |x| x.response(503, &[], ""));
    all_at_once(&Node::before(&origin), &gate, |_| "A: b".to_owned())
        .iter()
        .for_each(|response| _ = response.expect(503));
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_crowd_on_a_file_with_no_lifetime_is_checked_one_by_one_but_fetched_once() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |x| {
        held.wait();
        x.file(&film(MIB).caching("no-cache"));
    });
    let node = Node::before(&origin);
    let viewers: Vec<_> = (0..10).map(|_| node.open("/a", &[])).collect();
    node.wait_for_viewers(10);
    gate.open();
    viewers
        .into_iter()
        .for_each(|mut viewer| _ = viewer.response().expect_file(1, MIB));
    assert_eq!((origin.count(), origin.sent()), (10, MIB));
}
