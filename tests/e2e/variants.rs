//! One copy for one representation, whatever the request headers and validators look like.

use crate::harness::*;

const CODINGS: [&str; 5] = [
    "X-None: 1",
    "Accept-Encoding: identity;q=1, *;q=0",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Encoding: gzip",
    "Accept-Encoding: identity",
];
const VARY: &str = "Vary: Origin, Accept-Encoding";

/// Serves version 2 as gzip to those who accept that, and version 1 to the others.
fn compressing(file: File) -> Origin {
    Origin::start(move |exchange| {
        let file = file.clone().with(VARY);
        if exchange.header("accept-encoding").contains("gzip") {
            exchange.file(&file.version(2).with("Content-Encoding: gzip"));
        } else {
            exchange.file(&file);
        }
    })
}

#[test]
fn plain_video_is_one_copy_for_every_accept_encoding_across_a_cluster() {
    let origin = Origin::serving(film(2 * MIB).with(VARY));
    let cluster = Cluster::before(&origin);
    let nodes: [Node; 2] = cluster.form("--query flood");
    for (number, coding) in CODINGS.into_iter().enumerate() {
        nodes[number % 2]
            .get_with("/a", &[coding])
            .expect_file(1, 2 * MIB);
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn text_is_one_copy_for_each_coding() {
    let origin = compressing(film(KIB).typed("text/vtt"));
    let node = Node::before(&origin);
    for coding in CODINGS {
        let version = if coding.contains("gzip") { 2 } else { 1 };
        node.get_with("/a", &[coding]).expect_file(version, KIB);
    }
    node.get_with("/a", &["Accept-Encoding: gzip;q=0"])
        .expect_file(1, KIB);
    assert_eq!(origin.count(), 2);
}

#[test]
fn later_bytes_are_asked_for_in_the_coding_of_the_first() {
    let origin = compressing(film(4 * MIB));
    let node = Node::before(&origin);
    node.range("/a", 0..KIB);
    node.get_with("/a", &["Accept-Encoding: gzip"])
        .expect_file(1, 4 * MIB);
    assert_eq!(origin.sent(), 4 * MIB);
}

#[test]
fn a_language_is_shared_by_all_who_put_it_first() {
    let origin = Origin::serving(
        film(9)
            .with("Vary: Accept-Language")
            .with("Content-Language: de"),
    );
    let node = Node::before(&origin);
    let get = |languages: &str| node.get_with("/a", &[&format!("Accept-Language: {languages}")]);
    get("en;q=0.9, fr;q=0.90, nl").by("stored");
    get("NL;q=1.0,fr;q=0.9,en;q=0.9").by("hit");
    get("fr;q=0.5, de").by("hit");
    get("fr, de;q=0.5").by("vary-miss");
    get("fr, de").by("vary-miss");
}

fn weakly_tagged(size: u64) -> File {
    film(size)
        .etag(Some("W/\"a\""))
        .with(&dated("Last-Modified", 9000))
}

#[test]
fn a_weak_etag_beside_a_date_joins_ranges_until_either_changes() {
    const SIZE: u64 = 6 * MIB;
    let file = weakly_tagged(SIZE);
    let origin = Origin::serving(file.clone());
    let node = Node::before(&origin);
    for start in [0, 2, 0, 2].map(|start| start * MIB) {
        let span = start..start + 2 * MIB;
        node.range("/a", span.clone()).expect_range(1, span, SIZE);
    }
    assert_eq!(origin.sent(), 4 * MIB);
    origin.serve(file.secretly(2).etag(Some("W/\"b\"")));
    node.get("/a").expect_broken(1);
}

#[test]
fn a_crowd_that_sends_no_cache_shares_one_body() {
    const SIZE: u64 = 2 * MIB;
    for file in [film(SIZE), film(SIZE).etag(None)] {
        let gate = Gate::default();
        let origin_gate = gate.clone();
        let origin = Origin::start(move |exchange| {
            origin_gate.wait();
            exchange.file(&file);
        });
        let node = Node::with(&origin, "--log-level debug");
        let mut viewers: Vec<_> = (0..8)
            .map(|_| node.open("/a", &["Cache-Control: no-cache"]))
            .collect();
        eventually("seven waiters", || {
            node.process.log().matches("collapsed").count() == 7
        });
        gate.open();
        for viewer in &mut viewers {
            viewer.response().expect_file(1, SIZE);
        }
        assert_eq!(origin.sent(), SIZE);
    }
}

#[test]
fn an_origin_that_ignores_conditions_does_not_send_a_stored_film_again() {
    const SIZE: u64 = 64 * MIB;
    let origin = Origin::start(|exchange| exchange.file(&film(SIZE).etag(None).without_lifetime()));
    let node = Node::before(&origin);
    node.get("/a").expect_file(1, SIZE);
    node.get_with("/a", &["Cache-Control: no-cache"])
        .expect_file(1, SIZE)
        .by("fwd-status=304");
    assert!(origin.sent() < SIZE + SIZE / 2);
}
