//! Files and playlists that have just been written, or are still being written.

use crate::harness::*;

/// As `python -m http.server` serves a file whose last change was at `modified`: with no ETag, and
/// with a 304 for any date.
fn dated_file(exchange: &mut Exchange, modified: &str, size: u64) {
    let date = modified.replace("Last-Modified", "Date");
    if exchange.header("if-modified-since").is_empty() {
        exchange.response(200, &[modified, &date], content(1, 0..size));
    } else {
        exchange.head(304, &[]);
    }
}

#[test]
fn a_file_that_was_just_copied_is_a_hit_on_its_second_request() {
    let origin = Origin::start(|exchange| dated_file(exchange, &dated("Last-Modified", 0), KIB));
    let node = Node::before(&origin);
    node.get("/a").expect_file(1, KIB);
    node.get("/a").expect_file(1, KIB).by("hit");
}

#[test]
fn half_a_file_is_not_kept_although_its_date_stays_the_same() {
    crowd(2, |case| {
        let modified = dated("Last-Modified", 0);
        let origin = Origin::start(move |exchange| {
            let size = if exchange.number == 1 { KIB } else { 3 * KIB };
            dated_file(exchange, &modified, size);
        });
        let node = Node::with(&origin, ["", "--default-ttl 1d"][case]);
        node.get("/a").expect_file(1, KIB);
        eventually("the whole file", || {
            node.get("/a").body == content(1, 0..3 * KIB)
        });
    });
}

#[test]
fn a_range_past_the_stored_end_asks_whether_the_file_has_grown() {
    let recording = |size: u64| film(size).etag(Some(&format!("\"{size}\""))).modified(5);
    let origin = Origin::serving(recording(500));
    let node = Node::with(&origin, "--default-ttl 1d");
    node.range("/a", 0..500).expect_range(1, 0..500, 500);
    node.range("/a", 500..900).expect(416);
    origin.serve(recording(900));
    node.range("/a", 500..900).expect_range(1, 500..900, 900);
    origin.serve(recording(1200));
    node.range("/a", 800..1200).expect_range(1, 800..1200, 1200);
    node.range("/a", 800..1200).by("hit");
    assert_eq!(node.fallbacks("may-have-grown"), 3);
}

#[test]
fn a_peers_short_copy_does_not_hide_that_a_file_has_grown() {
    let origin = Origin::serving(film(500).modified(5));
    let cluster = Cluster::before(&origin);
    let [a, b, c] = cluster.form("--default-ttl 1d --query flood");
    a.get("/a").expect_file(1, 500);
    b.get("/a").expect_file(1, 500);
    origin.serve(film(900).etag(Some("\"longer\"")).modified(5));
    c.range("/a", 500..900).expect_range(1, 500..900, 900);
    b.range("/a", 500..900).expect_range(1, 500..900, 900);
}

#[test]
fn a_range_past_the_end_of_an_old_file_costs_the_origin_nothing() {
    let origin = Origin::serving(film(500).without_lifetime());
    let node = Node::before(&origin);
    node.get("/a");
    node.range("/a", 500..900).expect(416);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_playlist_that_was_still_for_a_year_is_soon_asked_for_again() {
    let cases = [
        ("/live.m3u8", "text/plain", ""),
        ("/live", "application/x-mpegURL", ""),
        (
            "/live",
            "application/dash+xml",
            "--default-ttl 1d --playlist-ttl 1s",
        ),
    ];
    crowd(cases.len(), |case| {
        let (path, kind, flags) = cases[case];
        let origin = Origin::serving(film(300).typed(kind).without_lifetime());
        let node = Node::with(&origin, flags);
        node.get(path).expect_file(1, 300);
        origin.serve(film(300).typed(kind).version(2).modified(0));
        eventually("the new playlist", || {
            node.get(path).body == content(2, 0..300)
        });
    });
}

#[test]
fn an_etag_made_from_the_very_second_of_the_change_joins_and_confirms_nothing() {
    const SIZE: u64 = 2 * MIB;
    let written = |version, date: &str| {
        let file = film(SIZE).secretly(version).without_lifetime();
        file.etag(Some("\"65920080-200000\""))
            .with(&format!("Date: Mon, 01 Jan 2024 {date} GMT"))
    };
    let origin = Origin::serving(written(1, "00:00:00"));
    let node = Node::before(&origin);
    node.range("/part", 0..100);
    node.get("/whole");
    origin.serve(written(2, "00:00:05"));
    node.get("/part").expect_file(2, SIZE);
    node.get_with("/whole", &["Cache-Control: no-cache"])
        .expect_file(2, SIZE);
}
