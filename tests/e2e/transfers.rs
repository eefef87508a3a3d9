//! Long transfers: one request to the origin for as long as the viewer reads, and none held open
//! for a viewer who does not.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::Duration;

use crate::harness::*;

/// Well past the read-ahead and all socket buffers.
const LONG: u64 = 96 * MIB;
const FROM_1_MIB: &str = "Range: bytes=1048576-";

/// An origin, and the number of responses that it is sending.
fn counting_workers(file: File) -> (Origin, Arc<AtomicUsize>) {
    let busy = Arc::new(AtomicUsize::new(0));
    let counter = busy.clone();
    let origin = Origin::start(move |exchange| {
        counter.fetch_add(1, SeqCst);
        exchange.file(&file);
        counter.fetch_sub(1, SeqCst);
    });
    (origin, busy)
}

#[test]
fn a_seek_is_one_request_and_so_is_the_rest_of_a_half_cached_film() {
    let origin = Origin::serving(film(LONG));
    let node = Node::before(&origin);
    node.get_with("/a", &[FROM_1_MIB])
        .expect_range(1, MIB..LONG, LONG);
    assert_eq!((origin.count(), origin.sent()), (1, LONG - MIB));

    node.range("/b", 0..MIB);
    node.get("/b").expect_file(1, LONG);
    assert_eq!((origin.count(), origin.sent()), (3, 2 * LONG - MIB));
}

#[test]
fn a_paused_viewer_frees_the_origins_worker_and_then_gets_the_rest() {
    let (origin, busy) = counting_workers(film(LONG));
    let node = Node::before(&origin);
    let mut viewer = node.open("/a", &[]);
    viewer.expect_start(0..KIB);
    eventually("the origin's worker to be free", || busy.load(SeqCst) == 0);
    assert!(origin.sent() < LONG);
    viewer.response().expect_file(1, LONG);
    assert_eq!(origin.count(), 2);
}

#[test]
#[cfg(target_os = "linux")]
fn a_slow_viewer_keeps_its_one_request() {
    let origin = Origin::serving(film(LONG));
    let node = Node::before(&origin);
    let mut viewer = node.open("/a", &[]);
    // At this pace a slice lasts longer than a pause may.
    for step in 1..=50 {
        viewer.read_to(step * 24 * KIB);
        sleep(Duration::from_millis(100));
    }
    viewer.response().expect_file(1, LONG);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_signed_link_outlives_a_pause_and_cached_parts_of_the_film() {
    let origin = Origin::serving(film(LONG));
    let node = Node::before(&origin);
    let link = "/a?expires=1798000000&signature=x";
    node.range(link, 0..30 * MIB);
    node.range(link, 60 * MIB..63 * MIB);
    let mut viewer = node.open(link, &[]);
    viewer.expect_start(0..KIB);
    eventually("the request for the rest", || origin.sent() > 33 * MIB);
    origin.set(|exchange| exchange.response(403, &[], "expired"));
    sleep(Duration::from_secs(4));
    viewer.response().expect_file(1, LONG);
    assert_eq!(origin.count(), 3);
}

#[test]
fn a_viewer_who_leaves_frees_the_worker_even_of_a_signed_link() {
    let (origin, busy) = counting_workers(film(1 << 40));
    let node = Node::before(&origin);
    for path in ["/a", "/b?token=x"] {
        let before = origin.sent();
        node.open(path, &[FROM_1_MIB]).expect_start(MIB..2 * MIB);
        eventually("the origin's worker to be free", || busy.load(SeqCst) == 0);
        assert!(origin.sent() - before < 56 * MIB);
    }
}

#[test]
fn a_transfer_completes_although_the_recording_has_grown() {
    let origin = Origin::serving(film(8 * MIB));
    let node = Node::before(&origin);
    node.range("/a", 0..2 * MIB);
    origin.serve(film(9 * MIB).etag(Some("\"longer\"")));
    node.get("/a").expect_file(1, 8 * MIB);
    assert_eq!(node.fallbacks("restarted"), 1);
    node.get("/a").expect_file(1, 9 * MIB);
}

#[test]
fn a_transfer_completes_although_replicas_differ_in_date() {
    let origin = Origin::start(|exchange| {
        let file = film(8 * MIB).etag(None);
        exchange.file(&file.modified(9000 + 100 * exchange.number as u64));
    });
    let node = Node::before(&origin);
    node.range("/a", MIB..2 * MIB);
    node.get_with("/a", &[FROM_1_MIB])
        .expect_range(1, MIB..8 * MIB, 8 * MIB);
}

#[test]
fn a_transfer_breaks_if_any_byte_that_was_sent_has_changed() {
    const SIZE: u64 = 8 * MIB;
    for changed in [0, 2 * MIB - 1] {
        let origin = Origin::serving(film(SIZE));
        let node = Node::before(&origin);
        node.range("/a", 0..2 * MIB);
        origin.set(move |exchange| {
            let mut bytes = content(1, 0..SIZE);
            bytes[changed as usize] ^= 1;
            exchange.response(200, &[FRESH, "ETag: \"edited\""], bytes);
        });
        node.get("/a").expect_broken(1);
    }
}

#[test]
fn a_viewer_who_named_the_old_version_gets_no_byte_of_the_new_one() {
    let origin = Origin::serving(film(8 * MIB));
    let node = Node::before(&origin);
    node.range("/a", 0..2 * MIB);
    origin.serve(film(9 * MIB).etag(Some("\"longer\"")));
    let response = node.get_with("/a", &["Range: bytes=0-", "If-Range: \"v1\""]);
    response.expect_broken(1);
    assert!(response.body.len() as u64 <= 2 * MIB);
}
