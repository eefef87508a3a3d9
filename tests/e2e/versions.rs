//! Files that change at the origin. A viewer gets a single version or a visibly aborted body, and
//! the next request works without a purge.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::harness::*;

const SIZE: u64 = 6 * MIB;
const LONG_AGO: &str = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT";

#[test]
fn a_file_that_changes_under_a_viewer_is_aborted_visibly_and_then_works() {
    let dated = |line| film(SIZE).etag(None).with(line);
    let changes = [
        (film(SIZE), film(SIZE).version(2), SIZE),
        (film(SIZE), film(SIZE + 1).secretly(2), SIZE + 1),
        (film(SIZE), film(100).version(2), 100),
        (film(SIZE), film(SIZE).etag(None).secretly(2), SIZE),
        (film(SIZE), film(SIZE).version(2).without_ranges(), SIZE),
        (
            dated(LONG_AGO),
            dated("Last-Modified: Tue, 02 Jan 2024 00:00:00 GMT").secretly(2),
            SIZE,
        ),
    ];
    for (old, new, size) in changes {
        let origin = Origin::serving(old);
        let node = Node::before(&origin);
        node.range("/a", 0..10);
        node.wait_for_fills();
        origin.serve(new);
        let response = node.get("/a");
        if response.is_whole {
            response.expect_file(2, size);
        } else {
            response.expect_broken(1);
        }
        node.get("/a").expect_file(2, size);
    }
}

#[test]
fn a_change_detected_before_the_first_byte_costs_the_viewer_nothing() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    node.range("/a", 0..10);
    node.range("/b", 0..10);
    origin.serve(film(SIZE).version(2));
    node.range("/a", 3 * MIB..5 * MIB)
        .expect_range(2, 3 * MIB..5 * MIB, SIZE);
    node.range("/a", 0..10).expect_range(2, 0..10, SIZE);
    origin.set(|exchange| exchange.response(404, &[], "gone"));
    node.range("/b", 3 * MIB..5 * MIB).expect(404);
    node.range("/b", 0..10).expect(404);
}

#[test]
fn without_a_strong_validator_two_responses_are_never_joined() {
    for etag in [None, Some("W/\"same\"")] {
        let origin = Origin::serving(film(SIZE).etag(etag));
        let node = Node::before(&origin);
        node.range("/a", 0..10).expect_range(1, 0..10, SIZE);
        node.wait_for_fills();
        node.range("/a", 5..500)
            .expect_range(1, 5..500, SIZE)
            .by("hit");
        origin.serve(film(SIZE).etag(etag).secretly(2));
        node.range("/a", 5..SIZE - 5)
            .expect_range(2, 5..SIZE - 5, SIZE);
        node.get("/a").expect_file(2, SIZE).by("hit");
    }
}

#[test]
fn a_truncated_body_without_a_validator_resumes_only_if_its_bytes_repeat() {
    for second_version in [1, 2] {
        let gate = Gate::default();
        let plain = film(SIZE).etag(None);
        let origin = Origin::serving(plain.clone().held_at(MIB, &gate).cut_after(MIB + 999));
        let node = Node::before(&origin);
        let mut viewer = node.open("/a", &[]);
        viewer.expect_start(0..MIB);
        origin.serve(plain.secretly(second_version));
        gate.open();
        if second_version == 1 {
            viewer.response().expect_file(1, SIZE);
        } else {
            viewer.response().expect_broken(1);
        }
        node.get("/a").expect_file(second_version, SIZE);
    }
}

#[test]
fn a_head_without_a_validator_or_a_byte_is_not_joined_to_another_response() {
    let cases: [(&[&str], u64); 2] = [(&[], 0), (&["Range: bytes=2000000-"], 2_000_000)];
    for (headers, start) in cases {
        let plain = |version| {
            film(SIZE)
                .etag(None)
                .secretly(version)
                .with(&format!("X-Version: {version}"))
        };
        let first = plain(1).cut_after(0);
        let is_first = AtomicBool::new(true);
        let origin = Origin::start(move |exchange| {
            if is_first.swap(false, SeqCst) {
                exchange.file(&first)
            } else {
                exchange.file(&plain(2))
            }
        });
        let response = Node::before(&origin).get_with("/a", headers);
        assert!(response.is_whole && response.body == content(2, start..SIZE));
        assert_eq!(response.header("x-version"), "2");
    }
}

#[test]
fn a_file_without_a_validator_streams_through_a_smaller_cache() {
    let origin = Origin::serving(film(40 * MIB).etag(None));
    let node = Node::with(&origin, "--memory 8MiB");
    for _ in 0..2 {
        node.get("/a").expect_file(1, 40 * MIB);
    }
    assert_eq!(origin.sent(), 80 * MIB);
}

#[test]
fn replicas_that_disagree_on_the_etag_can_be_joined_by_date() {
    let origin = Origin::start(|exchange| {
        let etag = format!("\"replica-{}\"", exchange.number);
        exchange.file(&film(SIZE).etag(Some(&etag)).with(LONG_AGO))
    });
    let node = Node::with(&origin, "--validator last-modified");
    node.range("/a", 2 * MIB..3 * MIB);
    node.get("/a").expect_file(1, SIZE);
    assert_eq!(origin.sent(), SIZE);
}
