//! Revalidation, staleness, variants and privacy. The public caching suite in `make interop` has more.

use crate::harness::*;

/// Stale from the moment it arrives.
fn aged(size: u64, more: &str) -> File {
    film(size)
        .caching(&format!("max-age=100{more}"))
        .with("Age: 101")
}

#[test]
fn one_304_refreshes_every_slice() {
    let origin = Origin::serving(aged(3 * MIB, ""));
    let node = Node::before(&origin);
    assert_eq!(node.get("/a").header("age"), "101");
    origin.serve(film(3 * MIB).with("X-New: yes"));
    assert_eq!(
        node.range("/a", 5..9)
            .by("fwd=stale; fwd-status=304")
            .header("x-new"),
        "yes"
    );
    node.get("/a").expect_file(1, 3 * MIB).by("hit");
    assert_eq!((origin.count(), origin.sent()), (2, 3 * MIB));
}

#[test]
fn a_stale_object_that_has_changed_is_replaced_whole() {
    let origin = Origin::serving(aged(3 * MIB, ""));
    let node = Node::before(&origin);
    node.get("/a");
    origin.serve(film(3 * MIB).version(2));
    node.get_with("/a", &["Range: bytes=0-9", "If-Range: \"v1\""])
        .expect_file(2, 3 * MIB);
}

#[test]
fn stale_while_revalidate_answers_before_the_origin_does() {
    let (origin, gate) = (
        Origin::serving(aged(99, ", stale-while-revalidate=600")),
        Gate::default(),
    );
    let node = Node::before(&origin);
    node.get("/a");
    let held = gate.clone();
    origin.set(move |x| {
        held.wait();
        x.file(&film(99).version(2));
    });
    (0..3).for_each(|_| _ = node.get("/a").expect_file(1, 99).by("stale"));
    gate.open();
    eventually("the new version", || {
        node.get("/a").body == content(2, 0..99)
    });
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_stale_copy_stands_in_for_a_failing_origin_only_by_leave() {
    let origin = Origin::start(|x| {
        x.file(&aged(
            99,
            if x.request.target == "/may" {
                ", stale-if-error=600"
            } else {
                ""
            },
        ))
    });
    let node = Node::before(&origin);
    node.get("/may");
    node.get("/not");
    for (failure, status) in [
        ((|x| x.response(500, &[], "")) as fn(&mut Exchange), 500),
        (Exchange::close, 502),
    ] {
        origin.set(failure);
        node.get("/may").expect_file(1, 99).by("stale-if-error");
        node.get("/not").expect(status);
    }
}

#[test]
fn a_cookie_on_a_304_goes_to_one_viewer() {
    let origin = Origin::serving(aged(99, ""));
    let node = Node::before(&origin);
    node.get("/a");
    origin.serve(film(99).with("Set-Cookie: id=1"));
    assert_eq!(
        node.get("/a").expect_file(1, 99).header("set-cookie"),
        "id=1"
    );
    origin.serve(film(99));
    assert_eq!(node.get("/a").expect_file(1, 99).header("set-cookie"), "");
}

#[test]
fn an_authorised_response_is_not_shared_and_does_not_stop_the_url_being_cached() {
    let origin = Origin::start(|x| x.response(200, &[FRESH], x.header("authorization")));
    let node = Node::before(&origin);
    assert_eq!(
        node.get_with("/a", &["Authorization: mine"])
            .by("authorization")
            .text(),
        "mine"
    );
    assert_eq!(node.get("/a").text(), "");
    node.get("/a").by("hit");
}

#[test]
fn a_url_keeps_its_newest_32_variants() {
    let origin = Origin::start(|x| x.response(200, &[FRESH, "Vary: X-Kind"], x.header("x-kind")));
    let node = Node::before(&origin);
    let get = |kind: u32| node.get_with("/a", &[&format!("X-Kind: {kind}")]);
    (0..33).for_each(|kind| assert_eq!(get(kind).text(), kind.to_string()));
    assert_eq!(get(1).by("hit").text(), "1");
    get(0).by("vary-miss");
}

#[test]
fn a_viewer_may_ask_for_a_check_or_for_the_cache_alone() {
    let origin = Origin::serving(film(3 * MIB));
    let node = Node::before(&origin);
    let only = |range: &str| {
        node.get_with("/a", &["Cache-Control: only-if-cached", range])
            .status
    };
    assert_eq!(only("Range: bytes=0-9"), 504);
    node.range("/a", 0..10);
    node.wait_for_fills();
    assert_eq!(
        (
            only("Range: bytes=0-9"),
            only("Range: bytes=0-"),
            origin.count()
        ),
        (206, 504, 1)
    );
    node.get_with("/a", &["Cache-Control: no-cache", "Range: bytes=0-9"])
        .by("fwd=request; fwd-status=304");
}

#[test]
fn an_unsafe_method_that_succeeds_invalidates_its_url_and_its_location() {
    let origin = Origin::start(|x| match &*x.request.method {
        "GET" => x.file(&film(9)),
        "PUT" => x.response(201, &["Location: /b"], ""),
        _ => x.response(403, &[], ""),
    });
    let node = Node::before(&origin);
    let how =
        || ["/a", "/b", "/c"].map(|path| node.get(path).header("cache-status").contains("hit"));
    how();
    node.send("DELETE /a", &[], "").expect(403);
    assert_eq!(how(), [true; 3]);
    node.send("PUT /a", &[], "new").expect(201);
    assert_eq!(how(), [false, false, true]);
}

#[test]
fn grace_ends_when_the_origin_makes_a_file_private() {
    let origin = Origin::serving(film(9).caching("max-age=0, stale-while-revalidate=600"));
    let node = Node::before(&origin);
    node.get("/a").expect_file(1, 9);
    origin.serve(film(9).version(2).caching("private"));
    eventually("the old copy goes", || {
        node.get("/a").body == content(2, 0..9)
    });
}
